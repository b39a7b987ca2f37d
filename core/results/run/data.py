"""The files and tables of one run, in memory or in a folder."""

import itertools
import os
import tomllib
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ..files import SUMMARY, Json, Row, read_json, read_rows
from .sinks import MemorySink

Columns = dict[str, Array]


@dataclass(repr=False)
class RunData:
    """`summary` is summary.json and `design` is design.json. The tables are read when first used."""

    summary: Json
    design: Json
    scenario_text: str
    folder: Path | None = None
    _memory: MemorySink | None = field(default=None)

    @classmethod
    def read(cls, folder: str | os.PathLike[str]) -> Self:
        folder = Path(folder)
        summary, design = read_json(folder / SUMMARY), read_json(folder / "design.json")
        return cls(summary, design, read_scenario_text(folder), folder)

    def __repr__(self) -> str:
        return "<RunResult {name!r}: {status}, {events} events, cost {cost:.6g}>".format_map(self.summary)

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The resolved scenario as plain tables."""
        return tomllib.loads(self.scenario_text)

    @cached_property
    def trajectory(self) -> Columns:
        """The columns of trajectory.csv."""
        return self.outline(None)

    @cached_property
    def events(self) -> list[Row]:
        return self._table("events")

    @cached_property
    def packets(self) -> list[Row]:
        """By event. The file has those of lost datagrams last."""
        return sorted(self._table("packets"), key=lambda packet: packet.get("event") or 0)

    @property
    def t(self) -> Array:
        return self.trajectory["t"]

    @property
    def x(self) -> Array:
        """The states: a row for each tick."""
        return np.column_stack([self.trajectory[name] for name in self.settings["plant"]["states"]])

    @property
    def u(self) -> Array:
        """The inputs: a row for each tick."""
        return np.column_stack([self.trajectory[name] for name in self.settings["plant"]["inputs"]])

    def outline(self, most_rows: int | None) -> Columns:
        """The trajectory, thinned while it is read to about `most_rows` rows if it is longer."""
        ticks = round(self.summary["time_reached"] / self.settings["run"]["step"])
        stride = max(ticks // most_rows, 1) if most_rows else 1
        names, rows = ["t"], np.empty((0, 1))
        if self._memory:
            names = self._memory.columns["trajectory"]
            rows = np.concatenate([np.empty((0, len(names))), *self._memory.blocks])[::stride]
        elif self.folder and (path := self.folder / "trajectory.csv").exists():
            with path.open(encoding="utf-8-sig") as file:
                names = file.readline().strip().split(",")
                lines = (line for line in itertools.islice(file, 0, None, stride) if line.endswith("\n"))
                first = list(itertools.islice(lines, 1))
                try:
                    rows = (
                        np.loadtxt(itertools.chain(first, lines), delimiter=",", ndmin=2)
                        if first
                        else np.empty((0, len(names)))
                    )
                except ValueError as error:
                    raise InputError(f"{path} is damaged: {error}") from None
        if self.summary["status"] == "completed" and len(rows) != ticks // stride + 1:
            raise InputError(f"{self.folder} is damaged: trajectory.csv does not have the run's {ticks + 1:,} rows")
        return dict(zip(names, rows.T, strict=True))

    def detach(self) -> Self:
        """Read everything, so that the folder may go."""
        _ = self.trajectory, self.events, self.packets
        self._memory = MemorySink()
        self._memory.begin({"trajectory": list(self.trajectory)})
        self._memory.rows(np.column_stack(list(self.trajectory.values())))
        self.folder = None
        return self

    def _table(self, name: str) -> list[Row]:
        if self._memory:
            return self._memory.tables[name]
        rows = read_rows(self.folder / f"{name}.csv") if self.folder else []
        if self.summary["status"] == "completed" and len(rows) < self.summary["events"]:
            raise InputError(f"{self.folder} is damaged: {name}.csv is missing or cut short")
        return rows


def read_scenario_text(folder: Path) -> str:
    try:
        return (folder / "scenario.toml").read_text(encoding="utf-8")
    except (OSError, UnicodeError) as error:
        raise InputError(f"{folder} is not a whole result folder: {error}") from None
