"""Where a run's rows go: nowhere (a study), into memory (Python), or straight into a folder."""

import contextlib
import time
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import msgspec

from ...arrays import Array
from ...disk import write_error, write_file, writing
from ...errors import EtmpcError
from ...network.messages import Receipt, Relayed
from ..files import SUMMARY, Row, encoding_for, json_bytes, write_json
from .summary import Summary

_RESERVE = "reserve.partial"
_SPARE = 2**14  # bytes that the reserve holds beyond the last summary, for the error and the last events
_BYTES_A_SECOND = 40_000  # a summary of this size delays the next checkpoint by a second


class Sink:
    """The interface of all sinks. By itself it keeps nothing."""

    keeps_trajectory = keeps_events = shows_plans = False

    def begin(self, columns: dict[str, list[str]]) -> None:
        """Names the columns of the tables `trajectory`, `events` and `packets`."""

    def rows(self, block: Array) -> None:
        """Rows of the trajectory."""

    def row(self, table: str, values: list[Any]) -> None:
        """A row of one of the other tables."""

    def traffic(self, receipts: list[Receipt], plans: list[Relayed]) -> None:
        """Packets as soon as the plant hears of them, and with `shows_plans` the plans that reach the actuator."""

    def checkpoint(self, summary: Callable[[], Summary]) -> None:
        """A moment at which the run so far could be saved."""

    def close(self, summary: Summary) -> None:
        pass


class MemorySink(Sink):
    keeps_trajectory = keeps_events = True
    summary: Summary  # once it is closed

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

    def close(self, summary: Summary) -> None:
        self.summary = summary


class FolderSink(Sink):
    """Streams the tables and renews summary.json now and then, so that even a killed plant leaves its run.

    After a failed write it raises once and takes no more, so the last summary stays, and claims no row that is not
    there. A reserve file keeps the room that is needed to mark that summary as failed on a full disk.
    """

    keeps_trajectory = keeps_events = True

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._files: dict[str, IO[bytes]] = {}
        self._next_checkpoint = 0.0
        self._reserved = 0
        self._failed = False

    def begin(self, columns: dict[str, list[str]]) -> None:
        self._next_checkpoint = time.perf_counter() + 0.1
        self._reserve(_SPARE)
        for table, names in columns.items():
            self._write(f"{table}.csv", header_line(names))

    def rows(self, block: Array) -> None:
        self._write("trajectory.csv", trajectory_lines(block))

    def row(self, table: str, values: list[Any]) -> None:
        self._write(f"{table}.csv", table_line(values))

    def checkpoint(self, summary: Callable[[], Summary]) -> None:
        began = time.perf_counter()
        if began >= self._next_checkpoint and not self._failed:
            self._flush()
            data = json_bytes(summary())
            self._reserve(len(data) + _SPARE)
            try:
                write_file(self._folder / SUMMARY, data, insist=False)
            except EtmpcError:
                self._failed = True
                raise
            now = time.perf_counter()
            # In real time each write costs deadlines, and more as the summary grows. Its duration counts for little,
            # since a busy machine or a pause would pass for a slow disk.
            for_size, for_duration = len(data) / _BYTES_A_SECOND, 5 * (now - began)
            self._next_checkpoint = now + min(0.25 + max(for_size, for_duration), 60)

    def close(self, summary: Summary) -> None:
        try:
            self._flush()
        finally:
            for file in self._files.values():
                with contextlib.suppress(OSError):  # the flush has reported it
                    file.close()
            tidy(self._folder)
        if not self._failed:
            write_json(self._folder / SUMMARY, summary)

    def _reserve(self, size: int) -> None:
        if size > self._reserved:
            self._write(_RESERVE, bytes(size - self._reserved), flush=True)
            self._reserved = size

    def _flush(self) -> None:
        for name in self._files:
            self._write(name, b"", flush=True)

    def _write(self, name: str, data: bytes, *, flush: bool = False) -> None:
        if self._failed:
            return
        try:
            if name not in self._files:
                self._files[name] = (self._folder / name).open("wb")
            self._files[name].write(data)
            if flush:
                self._files[name].flush()
        except OSError as error:
            self._failed = True
            raise write_error(self._folder / (SUMMARY if name == _RESERVE else name), error) from None


def header_line(names: list[str]) -> bytes:
    return (",".join(names) + "\n").encode(encoding_for(names))


def trajectory_lines(block: Array) -> bytes:
    """A JSON encoder writes the shortest digits that read back exactly, several times faster than repr."""
    return msgspec.json.encode(block.tolist())[2:-2].replace(b"],[", b"\n") + b"\n"


def table_line(values: list[Any]) -> bytes:
    return (",".join("" if value is None else str(value) for value in values) + "\n").encode()


def tidy(folder: Path) -> None:
    """Free the reserve, and cut off the half line that a killed writer or a full disk leaves at the end of a table."""
    with contextlib.suppress(OSError):
        (folder / _RESERVE).unlink()
    for table in ("trajectory", "events", "packets"):
        path = folder / f"{table}.csv"
        if path.is_file():
            with writing(path), path.open("rb+") as file:
                start = file.seek(max(0, path.stat().st_size - 2**16))
                if not (tail := file.read()).endswith(b"\n"):
                    file.truncate(start + tail.rfind(b"\n") + 1)
