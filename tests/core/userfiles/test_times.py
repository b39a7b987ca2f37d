from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

import etmpc
from etmpc.core.model.disturbances import Recorded

OFFSETS = [0, 1, 2, 5]
NEW_YEAR = datetime(2025, 12, 31, 23, 59, 58, tzinfo=UTC)


def load(text, **settings):
    Path("w.csv").write_text(text, encoding="utf-8")
    return etmpc.load("cart", {"disturbance": {"kind": "file", "file": "w.csv"} | settings})


def log(*times, header="time"):
    return f"{header},w\n" + "".join(f"{time},0.00{row + 1}\n" for row, time in enumerate(times))


def seconds(text):
    scenario = load(text)
    return (Recorded(scenario).starts * scenario.tick_seconds).tolist()


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("timestamp,w", "{epoch:.0f},{w}"),
        ("timestamp,w", "{epoch:.0f}000,{w}"),
        ("time (ns),w", "{epoch:.0f}123456789,{w}"),
        ("epoch,w", "{epoch:.0f}.37,{w}"),
        ("timestamp,w", "{t:%Y-%m-%dT%H:%M:%SZ},{w}"),
        ("time (UTC),w", "{t:%Y-%m-%d %H:%M:%S}.250+01:00,{w}"),
        ("time,w", "{t:%Y%m%dT%H%M%S},{w}"),
        ("time w", "{t:%Y-%m-%d %H:%M:%S} {w}"),
        ("Zeit;w", "{t:%d.%m.%Y %H:%M:%S},5;{w}"),
        ("time,w", "{t:%d/%m/%Y %H:%M:%S},{w}"),
        ("time,w", '"{t.month}/{t.day}/{t:%Y, %I:%M:%S %p}",{w}'),
        ("time,w", "{t:%d-%b-%Y %H:%M:%S},{w}"),
        ("date,time,w", "{t:%d/%m/%Y,%H:%M:%S},{w}"),
        ("time,w", "{t:%H:%M:%S},{w}"),
        ("time,w", "{t:%M:%S}.0,{w}"),
        ("time (mm:ss),w", "{t:%M:%S},{w}"),
        ("", "{t:%H:%M:%S},{w}"),
    ],
)
def test_a_log_counts_from_its_first_row(header, row):
    times = [NEW_YEAR + timedelta(seconds=offset) for offset in OFFSETS]
    text = "\n".join([header, *(row.format(t=t, epoch=t.timestamp(), w=f"0.00{n + 1}") for n, t in enumerate(times))])
    assert Recorded(load(text))(0, 600).tolist() == Recorded(load(log(*OFFSETS)))(0, 600).tolist()


def test_fractions_of_epoch_seconds_fall_on_their_tick():
    text = "t,w\n" + "".join(f"1772359200.{tick:02},{tick}e-5\n" for tick in range(7, 100))
    assert (Recorded(load(text))(0, 93).ravel() * 1e5).round().tolist() == list(range(7, 100))


def test_an_offset_from_utc_may_change():
    assert seconds(log("2026-03-29T01:59:59+01:00", "2026-03-29T03:00:00+02:00")) == pytest.approx([0, 1])


def test_the_order_of_day_and_month_is_never_guessed_in_silence():
    one_day = load(log("01/03/2026 10:00:00", "01/03/2026 10:00:20"))
    assert not any("dates" in note for note in one_day.notes)
    for order, next_day in (("day", "02/03/2026"), ("month", "01/04/2026")):
        text = log("01/03/2026 23:59:59", f"{next_day} 00:00:01")
        assert seconds(text) == pytest.approx([0, 2])
        assert f"read {order} first" in load(text).notes[0]
    daily = "01/03/2026", "02/03/2026"
    with pytest.raises(etmpc.InputError, match="day first or month first"):
        load(log(*daily))
    assert seconds(log(*daily, header="time (dd/mm/yyyy)")) == pytest.approx([0, 86400])
    assert seconds(log(*daily, header="time (mm/dd/yyyy)")) == pytest.approx([0, 31 * 86400])


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (("10:00", "10:01"), "hours and minutes, or minutes and seconds"),
        (("10:00:05", "10:00:04"), "line 3: the time does not increase"),
        (("10:00:05", "10:61:00"), "line 3, column 'time'"),
        (("2026-02-28 10:00", "2026-02-30 10:00"), "line 3: there is no such date"),
        (("2026-03-01T10:00:00Z", "2026-03-01T10:00:01"), "line 3, column 'time'"),
        ((0, "2026-03-01T10:00:00Z"), "line 2.*need no row for t = 0"),
    ],
)
def test_times_that_cannot_be_trusted_are_refused(times, message):
    with pytest.raises(etmpc.InputError, match=message):
        load(log(*times))


def test_hold_still_spaces_rows_whose_dates_are_not_named_as_the_time():
    text = log("2026-03-01", "2026-03-02", header="day")
    assert Recorded(load(text, hold=0.02))(0, 3).ravel().tolist() == [0.001, 0.001, 0.002]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,0\n1772359200,0.001\n", "delete the row for t = 0"),
        ("0,0.001\n1772359200000,0.002\n", "delete the row for t = 0"),
        ("0,0\n1,0\n500,0.001\n", "zero throughout"),
        ("0,0\n0.012,0.001\n0.014,0\n", "zero throughout"),
    ],
)
def test_a_recording_that_never_acts_is_reported(rows, message):
    assert any("never acts" in note and message in note for note in load("t,w\n" + rows).notes)
    assert not any("never acts" in note for note in load("t,w\n0,0\n5,0.001\n").notes)
