"""Where a run's rows go: nowhere (a study), into memory (Python), or straight into a folder."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import msgspec

from ..arrays import Array
from .files import SUMMARY, Row, encoding_for, write_json

Summary = dict[str, Any]


class Sink:
    """Keeps nothing."""

    keeps_trajectory = False

    def begin(self, columns: dict[str, list[str]]) -> None:
        """Names the columns of the tables `trajectory`, `events` and `packets`."""

    def rows(self, block: Array) -> None:
        """Rows of the trajectory."""

    def row(self, table: str, values: list[Any]) -> None:
        """A row of one of the other tables."""

    def checkpoint(self, summary: Callable[[], Summary]) -> None:
        """A moment at which the run so far could be saved."""

    def close(self, summary: Summary) -> None:
        pass


class MemorySink(Sink):
    keeps_trajectory = True

    def __init__(self) -> None:
        self.columns: dict[str, list[str]] = {"trajectory": ["t"]}
        self.blocks: list[Array] = []
        self.tables: dict[str, list[Row]] = {"events": [], "packets": []}

    def begin(self, columns: dict[str, list[str]]) -> None:
        self.columns = columns

    def rows(self, block: Array) -> None:
        self.blocks.append(block)

    def row(self, table: str, values: list[Any]) -> None:
        self.tables[table].append(dict(zip(self.columns[table], values, strict=True)))


class FolderSink(Sink):
    """Streams the tables and renews summary.json now and then, so that even a killed plant leaves its run."""

    keeps_trajectory = True

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._files: dict[str, IO[bytes]] = {}
        self._next_checkpoint = 0.0

    def begin(self, columns: dict[str, list[str]]) -> None:
        self._next_checkpoint = time.monotonic() + 0.1
        for table, names in columns.items():
            self._files[table] = (self._folder / f"{table}.csv").open("wb")
            self._files[table].write((",".join(names) + "\n").encode(encoding_for(names)))

    def rows(self, block: Array) -> None:
        # A JSON encoder writes the shortest digits that read back exactly, several times faster than repr.
        self._files["trajectory"].write(msgspec.json.encode(block.tolist())[2:-2].replace(b"],[", b"\n") + b"\n")

    def row(self, table: str, values: list[Any]) -> None:
        self._files[table].write((",".join("" if value is None else str(value) for value in values) + "\n").encode())

    def checkpoint(self, summary: Callable[[], Summary]) -> None:
        began = time.monotonic()
        if began >= self._next_checkpoint:
            for file in self._files.values():
                file.flush()
            write_json(self._folder / SUMMARY, summary())
            now = time.monotonic()
            self._next_checkpoint = now + max(0.25, 50 * (now - began))  # the summary grows with the run

    def close(self, summary: Summary) -> None:
        for file in self._files.values():
            file.close()
        write_json(self._folder / SUMMARY, summary)


def drop_torn_rows(folder: Path) -> None:
    """Cut off the half line that a killed writer may have left at the end of each table."""
    for table in ("trajectory", "events", "packets"):
        path = folder / f"{table}.csv"
        if path.exists():
            with path.open("rb+") as file:
                start = file.seek(max(0, path.stat().st_size - 2**16))
                file.truncate(start + file.read().rfind(b"\n") + 1)
