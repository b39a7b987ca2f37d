"""The essentials of a digest as plain text."""

import shutil
import textwrap
from typing import TextIO

from ...core.errors import printable
from ...core.results.digest import Digest, TextTable

# A longer cell, such as a matrix, runs on instead of widening its column.
_WIDEST_LABEL, _WIDEST_CELL = 70, 36


def show(digest: Digest, output: TextIO) -> None:
    blocks = [digest.verdict + [f"Note: {line}" for line in digest.warnings]]
    blocks += [_lines(table) for table in digest.tables if table.in_terminal]
    for block in blocks:
        for line in block:
            print(printable(line), file=output)
        print(file=output)


def _lines(table: TextTable) -> list[str]:
    rows = [table.header, *table.rows] if table.header else table.rows
    widths = [
        max((len(cell) for cell in column if len(cell) <= (_WIDEST_CELL if index else _WIDEST_LABEL)), default=0)
        for index, column in enumerate(zip(*rows, strict=True))
    ]
    lines = [
        "  " + "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows
    ]
    note = textwrap.wrap(table.note, min(shutil.get_terminal_size((120, 24)).columns, 120) - 2)
    return [table.title, *lines, *(f"  {line}" for line in note)]
