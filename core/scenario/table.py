"""Read columns of numbers from CSV and similar text, as spreadsheets and loggers write it."""

import csv
import math
import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..arrays import Array
from ..errors import InputError, suggest
from .schema import TIME_UNITS
from .text import decode

_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_COMMENT = re.compile(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]))")  # but not a spreadsheet's #DIV/0!
_UNIT = re.compile(r"\s*[(\[]([^)\]]*)[)\]]\s*$")

Row = tuple[int, list[str]]  # line number, cells


@dataclass(frozen=True)
class Table:
    names: list[str]  # empty without a header
    rows: list[Row]

    @property
    def width(self) -> int:
        return len(self.names or self.rows[0][1])

    def find(self, name: str) -> int | None:
        """The column of that name; failing an exact match, case and a bracketed unit are ignored."""
        for form in (str, _bare, lambda text: _bare(text).lower()):
            matches = [index for index, found in enumerate(self.names) if form(found) == form(name)]
            if len(matches) > 1:
                raise InputError(f"{len(matches)} columns are named {name!r}")
            if matches:
                return matches[0]
        return None

    def require(self, name: str) -> int:
        index = self.find(name)
        if index is None:
            raise InputError(f"there is no column {name!r}; {suggest(name, self.names)}")
        return index

    def unit(self, index: int) -> str | None:
        """The unit that the header gives in brackets, as in `delay(ms)`, or at its end, as in `delay_ms`."""
        name = self.names[index].lower() if self.names else ""
        match = _UNIT.search(name) or re.search(r"[_ /](ms|us|ns|s|min)$", name)
        return match[1].strip() if match else None

    def column(self, index: int) -> Array:
        label = repr(self.names[index]) if self.names else str(index + 1)
        cells = [(line, row[index] if index < len(row) else "") for line, row in self.rows]
        for line, cell in cells:
            if not _NUMBER.fullmatch(cell) or not math.isfinite(float(cell.replace(",", "."))):
                raise InputError(f"line {line}, column {label}: {cell!r} is not a finite number")
        commas = [(line, cell) for line, cell in cells if "," in cell]
        grouped = commas and all(_MAYBE_THOUSANDS.fullmatch(cell) for _, cell in commas)
        if commas and (any("." in cell for _, cell in cells) or (grouped and len(commas) < len(cells))):
            line, cell = commas[0]
            raise InputError(
                f"line {line}, column {label}: the comma in {cell!r} could mark decimals or thousands; "
                "write the whole column with one decimal mark and no thousands separators"
            )
        return np.array([float(cell.replace(",", ".")) for _, cell in cells])


def _bare(name: str) -> str:
    return _UNIT.sub("", name)


@lru_cache(maxsize=4)
def read_table(data: bytes) -> Table:
    """Find the separator, and skip title lines, comments and empty rows."""
    text = decode(data).replace("\u2212", "-").replace("\xa0", " ")
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t,;|"') and not line.lstrip().lower().startswith("sep=")
    ]
    comments = [(number, line.lstrip("#% ")) for number, line in lines if _COMMENT.match(line)]
    lines = [(number, line) for number, line in lines if not _COMMENT.match(line)]
    separator = _separator([line for _, line in lines])
    rows = [(number, _cells(line, separator)) for number, line in lines]
    first = next((index for index, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if first is None:
        raise InputError("the file has no rows of numbers")
    width = len(rows[first][1])
    while first and len(rows[first - 1][1]) == width > 2 and any(map(_NUMBER.fullmatch, rows[first - 1][1])):
        first -= 1  # a row of data with a bad cell must not pass for a header
    body = rows[first:]
    above = [cells for _, cells in rows[:first] if len(cells) >= min(width, 2)]  # a title has one cell
    commented = [_cells(line, separator) for number, line in comments if number < body[0][0]]
    table = Table(_names(above or [cells for cells in commented if len(cells) == width]), body)
    for number, cells in body:
        if len(cells) > table.width:
            raise InputError(
                f"line {number} has {len(cells)} cells, but the table has {table.width} columns; "
                "with decimal commas, separate the columns by semicolons"
            )
    return table


def _names(headers: list[list[str]]) -> list[str]:
    """The last header row, or the one before it if the last gives units."""
    if len(headers) < 2 or not any(cell in (*TIME_UNITS, "-") or _UNIT.fullmatch(cell) for cell in headers[-1]):
        return headers[-1] if headers else []
    units = [cell.strip("()[]") for cell in headers[-1]] + [""] * len(headers[-2])
    return [name if unit in ("", "-") else f"{name} ({unit})" for name, unit in zip(headers[-2], units, strict=False)]


def _separator(lines: list[str]) -> str | None:
    """None stands for white space."""
    data = [re.sub(r'"[^"]*"', "0", line) for line in lines[len(lines) // 2 :][:50]]
    for separator in ";\t|":
        if data and all(separator in line for line in data):
            return separator
    if not any("," in line for line in data):
        return None
    if all(_NUMBER.fullmatch(word) for line in data for word in line.split()):
        # Either decimal commas, or whole numbers in two columns: only a header can tell.
        header = [line for line in lines[:50] if not _is_data(_cells(line, None))]
        if any(len(line.split()) > 1 for line in data) or (header and "," not in header[-1]):
            return None
        if not header:
            raise InputError(f"{data[0]!r} could be one number with a decimal comma, or two; add a header row")
    return ","


def _cells(line: str, separator: str | None) -> list[str]:
    if separator is None:
        line = re.sub(r"\s+(?=[(\[])", "", line)
        cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    else:
        try:
            cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
        except csv.Error as error:
            raise InputError(f"the file is not a table: {error}") from None
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_data(cells: list[str]) -> bool:
    numbers = sum(bool(_NUMBER.fullmatch(cell)) or cell.lower() in ("nan", "inf", "-inf") for cell in cells)
    return bool(cells) and 2 * numbers >= len(cells)
