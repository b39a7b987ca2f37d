"""Measured delay traces."""

import re
from functools import lru_cache

from ..arrays import Array
from ..errors import InputError, suggest
from ..scenario.schema import TIME_UNITS, Link
from ..scenario.table import Table, read_table


@lru_cache(maxsize=8)
def read_trace(data: bytes, link: Link) -> Array:
    """One-way delays in seconds."""
    table = read_table(data)
    index = _delay_column(table, link.trace_column)
    unit = link.trace_unit or table.unit(index)
    if unit is None:
        raise InputError(f"the header gives no unit; set network.trace_unit to one of {', '.join(TIME_UNITS)}")
    if unit not in TIME_UNITS:
        raise InputError(f"{unit!r} is no unit of time (network.trace_unit); {suggest(unit, TIME_UNITS)}")
    delays = table.column(index) * TIME_UNITS[unit]
    if delays.min() < 0 or delays.max() > 1e6:
        row = int(delays.argmin() if delays.min() < 0 else delays.argmax())
        raise InputError(f"line {table.rows[row][0]}: {delays[row]:g} s cannot be a delay")
    if (link.trace_start or 0) >= len(delays):
        raise InputError(f"network.trace_start is {link.trace_start}, but the trace has {len(delays)} rows")
    return delays / 2 if link.trace_round_trip else delays


def _delay_column(table: Table, chosen: str | int | None) -> int:
    if isinstance(chosen, str):
        return table.require(chosen)
    if chosen is not None:
        if chosen > table.width:
            raise InputError(f"network.trace_column is {chosen}, but the file has {table.width} columns")
        return chosen - 1
    likely = [index for index, name in enumerate(table.names) if re.search("delay|latency|rtt", name, re.IGNORECASE)]
    if table.width == 1 or len(likely) == 1:
        return likely[0] if likely else 0
    raise InputError(f"set network.trace_column to the column of delays: {', '.join(table.names) or 'count from 1'}")
