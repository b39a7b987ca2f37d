from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import etmpc
from etmpc.core.model.disturbances import Recorded
from etmpc.core.userfiles import text
from etmpc.core.userfiles.table import Table

CLEAN = "t,w\n0,0.25\n0.02,-0.5\n0.03,1\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def first_values(data, **settings):
    Path("w.csv").write_bytes(data)
    scenario = etmpc.load("cart", {"disturbance": {"kind": "file", "file": "w.csv"} | settings})
    return Recorded(scenario)(0, 5).ravel().tolist()


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode(),
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        GERMAN.encode(),
        ("sep=;\nMessung über 3 s;\n;\n" + GERMAN.replace("\n", "\n;\n")).encode("cp1252"),
        ("Run 7, on the bench\n\n" + CLEAN.replace("-", "−")).encode(),
        b'"w (N)", "Time (ms)", note\n"0,25", 0, a\n"-0,5", 20, b\n"1,0", 30, c\n',
        b"t,w\nms,-\n0,0.25\n20,-0.5\n30,1\n",
        b"time_ms,w\n0,0.25\n20,-0.5\n30,1\n",
        b"# t w\n0 0.25\n0.02 -0.5\n0.03 1\n",
        b"w\n0,25\n0,25\n-0,5\n1\n",
        b"t,w\n0,0.25,7,8\n0.02,-0.5,7,8\n0.03,1,7,8\n",
        b"t;w\n0;0,25\n0,02;-0,5;a gust\n0,03;1\n",
        b"t w\n0 0.25 9\n0.02 -0.5 9\n0.03 1 9\n",
        b"t (ms), w\n0, 0.25\n20, -0.5\n30, 1\n",
        b"Time_msec,w\n0,0.25\n20,-0.5\n30,1\n",
        b"0.25\n0.25\n-5e-1\n1\n",
    ],
)
def test_the_same_recording_however_it_was_saved(data):
    assert first_values(data) == [0.25, 0.25, -0.5, 1, 1]


def test_rows_without_times_last_for_hold():
    assert first_values(b"w\n1\n2\n3\n", hold=0.02) == [1, 1, 2, 2, 3]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"t,w\n0,1\n1,\n", "line 3, column 'w'"),
        (b"t,w\n0,1\n1,nan\n", "line 3, column 'w'"),
        (b"t,w\n0,1\n2,1\n1,1\n", "line 4: the time does not increase"),
        (b"t,w\n0,0,5\n1,0,25\n", "semicolons"),
        (b"0,5\n0,25\n", "decimal comma"),
        (b"t;w\n0;1,234\n1;2.5\n", "decimals or thousands"),
        (b"t,a,b\n0,1,2\n", "no column 'w'"),
        (b"t,w\n0,1\n#DIV/0!,2\n", "line 3, column 't'"),
        (b"clock,w\n0,1\n2,2\n", "known as the time"),
        (b"t,w\n5,1\n", "starts at 0"),
        (b"t,w\n0,1\n1,0,25\n2,1\n", "line 3 has 3 cells"),
        (b"t,w\n0,0,5\n0.5,0,25\n", "semicolons"),
        (b"t,w\n0,0.5\n1,1,234.5\n2,0.5\n", "line 3 has 3 cells"),
        (b"t w\n0 5\n1 1 234\n2 5\n", "line 3 has 3 cells"),
        (b"t w\n0 0.0 5\n1 0.5 6\n", "may only number the rows"),
        (b"PK\3\4\0\0xl/workbook.xml", "workbook.*save the sheet as CSV"),
        (bytes.fromhex("d0cf11e0a1b11ae1") + bytes(500), "workbook.*save the sheet as CSV"),
        (b"w\n#DIV/0!\n1\n", "line 2, column 'w'"),
        (b"t,w\n10:00:00,about 1\n10:00:01,1\n", "line 2, column 'w'"),
        (b"w,t\n#DIV/0!,10:00:00\n1,10:00:01\n", "line 2, column 'w'"),
        (b"", "no rows of numbers"),
    ],
)
def test_what_is_ambiguous_is_named(data, message):
    with pytest.raises(etmpc.InputError, match=f"disturbance.file: w.csv: .*{message}"):
        first_values(data)


NUMERALS = st.from_regex(r"[-+]?([0-9]{1,9}(\.[0-9]{0,9})?|\.[0-9]{1,9})(e-?[0-9]{1,2})?", fullmatch=True)


@given(st.lists(NUMERALS, min_size=1, max_size=4))
def test_numbers_are_rounded_as_python_rounds_them(cells):
    assert Table("\n".join(cells).encode()).column(0).tolist() == [float(cell) for cell in cells]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_where_a_file_is_cut_into_blocks_changes_nothing(monkeypatch, encoding, end):
    lines = ["Größe", "", "note;w", "a;1,5", "# 7;7", '"b;ü"; -2 ', " ; ", '5" pipe;3', "c;x"]
    for size in range(5, 12):
        monkeypatch.setattr(text, "_BLOCK_BYTES", size)
        table = Table(end.join(lines[:-1]).encode(encoding))
        assert (table.column(1).tolist(), table.line(2)) == ([1.5, -2, 3], 8)
        with pytest.raises(etmpc.InputError, match="line 9, column 'w': 'x'"):
            Table(end.join(lines).encode(encoding)).column(1)
