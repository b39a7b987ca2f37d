from pathlib import Path

import pytest

import etmpc
from etmpc.core.model.disturbances import Recorded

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
        (b"", "no rows of numbers"),
    ],
)
def test_what_is_ambiguous_is_named(data, message):
    with pytest.raises(etmpc.InputError, match=f"disturbance.file: w.csv: .*{message}"):
        first_values(data)
