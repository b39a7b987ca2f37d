"""A table's time column, as seconds from the start."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError, suggest
from ..schema.sections import TIME_UNITS
from .cells import Indices
from .stamps import NANOSECONDS, StampFormat, day_numbers, format_of, is_clock, is_date, is_stamp, read_stamps
from .table import Table

_TIME = re.compile(r"(t|time|timestamp)([_ /]\w+|\s*[(\[].*)?", re.IGNORECASE)
_LIKE_TIME = re.compile(r"(epoch|unix|date)[_ ]?(time|timestamp)?([_ /]\w+|\s*[(\[].*)?", re.IGNORECASE)
_EPOCH = (9e8, 4.2e9)  # seconds since 1970 in the years 1998 to 2103
_DAY = 86400
_ORDERS = {"day first": (0, 1, 2), "month first": (1, 0, 2), "year first": (2, 1, 0)}  # of day, month and year


class Times(NamedTuple):
    seconds: Array  # increasing; the first is at most 0
    notes: list[str]


def time_columns(table: Table, taken: Collection[str] = (), *, by_name_only: bool = False) -> list[int]:
    """The column of times, or those of the date and of the clock; none if the table has no times.

    A column whose name is in `taken` holds something else.
    """
    free = [index for index in range(table.width) if table.name(index) not in taken]
    found = [index for index in free if _TIME.fullmatch(table.name(index))]
    if not found and not by_name_only:
        found = [index for index in free if is_stamp(table.top(index)[0]) or _LIKE_TIME.fullmatch(table.name(index))]
    dates, clocks = ([index for index in free if test(table.top(index)[0])] for test in (is_date, is_clock))
    if found and dates and clocks and found[0] in dates + clocks:
        return [found[0] if found[0] in columns else columns[0] for columns in (dates, clocks)]
    return found[:1]


def seconds_from_start(table: Table, columns: list[int], usual_unit: str) -> Times:
    """Read the `time_columns`. Plain numbers are in `usual_unit` unless the header names one.

    Epoch times, dates and clock times count from the first row.
    """
    if any(map(is_stamp, table.top(columns[0])[:2])):
        return _from_stamps(table, columns)
    return Times(_from_numbers(table, columns[0], usual_unit), [])


def _from_numbers(table: Table, index: int, usual_unit: str) -> Array:
    times, unit = table.column(index), table.unit(index)
    if unit and re.search("unix|epoch|utc", unit):
        unit = next((word for word in re.findall(r"\w+", unit) if word in TIME_UNITS), None)
    if unit and unit not in TIME_UNITS:
        raise InputError(f"the time column's unit {unit!r} is unknown; {suggest(unit, TIME_UNITS)}")
    scales = [TIME_UNITS[name] for name in ([unit] if unit else ("s", "ms", "us", "ns"))]
    if epoch := [scale for scale in scales if _EPOCH[0] <= times[0] * scale <= _EPOCH[1]]:
        times = np.round((times - times[0]) * epoch[0], 6)  # a float holds such a time to a quarter of a microsecond
    else:
        times *= TIME_UNITS[unit or usual_unit]
    _check_increasing(table, times)
    if times[0] > 0:
        raise InputError(
            f"the first row is at t = {times[0]:g} s, but the run starts at 0. Subtract the first time from all, or "
            "write dates or epoch times. Only if the recording is to begin that late in the run, add a row for t = 0"
        )
    return times


def _check_increasing(table: Table, times: Array) -> None:
    if (backwards := times[1:] <= times[:-1]).any():
        raise InputError(f"line {table.line(int(backwards.argmax()) + 1)}: the time does not increase")


def _from_stamps(table: Table, columns: list[int]) -> Times:
    form, date, clock = _stamps(table, columns[0])
    if len(columns) > 1:
        _, _, clock = _stamps(table, columns[1])
    clock -= clock[0]
    if form.dated:
        return _from_dates(table, columns[0], form, date, clock)
    turn = _DAY * NANOSECONDS  # after which the clock starts again from zero
    if form.in_minutes:
        turn //= 24
    elif form.two_parts and "h:m" not in (name := table.name(columns[0]).lower()):
        if "m:s" not in name:
            raise InputError(
                f"{table.place(table.line(0), columns[0])}: {table.top(columns[0])[0]!r} could be hours and minutes, "
                "or minutes and seconds; name the column 'time (hh:mm)' or 'time (mm:ss)'"
            )
        clock, turn = clock // 60, turn // 24
    clock[1:] += turn * np.cumsum(np.diff(clock) < -turn // 2)  # a smaller step back is a fault, not midnight
    seconds = clock / NANOSECONDS
    _check_increasing(table, seconds)
    return Times(seconds, [])


def _stamps(table: Table, index: int) -> tuple[StampFormat, Indices, Indices]:
    """A column's format, its dates as in `Stamps`, and its clock times in nanoseconds."""
    example = next(filter(is_stamp, table.top(index)))
    form = format_of(example)
    assert form
    dates, clocks = [], []
    for cells in table.cells(index):
        date, clock, valid = read_stamps(cells, form)
        if not valid.all():
            row = int(valid.argmin())
            raise InputError(
                f"{table.place(cells.lines[row], index)}: {cells.text(row)!r} is not a valid time in the form of "
                f"{example!r}. Such times count from the first row, and need no row for t = 0"
            )
        dates.append(date.astype(np.int16))
        clocks.append(clock)
    return form, np.concatenate(dates, axis=1), np.concatenate(clocks)


def _orders(name: str, form: StampFormat) -> list[str]:
    """The orders in which the three numbers of a date may stand, given the name of its column."""
    if form.ordered:
        return ["day first"]
    if told := re.search(r"\b(dd?|mm?|yy)[-/.](dd?|mm?)[-/.](yy|dd?)", name.lower()):
        return [order for order in _ORDERS if order[0] == told[1][0]]
    orders = ["day first"]
    if not form.dotted:
        orders.append("month first")
    if form.short_year:
        orders.append("year first")
    return orders


def _from_dates(table: Table, index: int, form: StampFormat, date: Indices, clock: Indices) -> Times:
    """Try each order of day, month and year. If valid orders disagree, take the only one without a day's gap."""
    changes = np.flatnonzero(np.concatenate(([True], (date[:, 1:] != date[:, :-1]).any(axis=0))))
    readings: dict[str, Array] = {}
    faults: list[tuple[int, str]] = []
    for order in _orders(table.name(index), form):
        day, month, year = date[:, changes].astype(np.int64)[list(_ORDERS[order])]
        days, wrong = day_numbers(day, month, year)
        midnights = np.repeat(_DAY * (days - days[0]), np.diff(changes, append=len(clock)))
        whole = midnights + clock // NANOSECONDS
        seconds = whole + clock % NANOSECONDS / NANOSECONDS
        if wrong is not None:
            faults.append((changes[wrong], "there is no such date"))
        elif (backwards := seconds[1:] <= seconds[:-1]).any():
            faults.append((int(backwards.argmax()) + 1, "the time does not increase"))
        elif not any(np.array_equal(seconds, other) for other in readings.values()):
            readings[order] = seconds
    if not readings:
        row, fault = max(faults)
        raise InputError(f"line {table.line(row)}: {fault}")
    if len(readings) == 1:
        return Times(readings.popitem()[1], [])
    advice = "name the column 'time (dd/mm/yyyy)' or 'time (mm/dd/yyyy)', or write dates as 2026-12-31"
    steady = [order for order, seconds in readings.items() if np.diff(seconds).max() < _DAY]
    if len(steady) != 1:
        raise InputError(
            f"{table.place(table.line(0), index)}: dates such as {table.top(index)[0]!r} could be written "
            f"{' or '.join(readings)}; {advice}"
        )
    note = f"The dates are read {steady[0]}, since any other order leaves a gap of weeks. To settle it, {advice}."
    return Times(readings[steady[0]], [note])
