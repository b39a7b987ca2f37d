"""The files and tables of a sweep, a comparison, a verification or the paper's study."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from ..files import SUMMARY, Json, Row, read_json, read_rows
from ..run.data import read_scenario_text
from .points import FLAGS


@dataclass(repr=False)
class StudyData:
    """`summary` is summary.json, and `runs` is runs.csv: a dict for each run, ready for `pandas.DataFrame`."""

    summary: Json
    runs: list[Row]
    scenario_text: str
    folder: Path | None = None

    @classmethod
    def read(cls, folder: str | os.PathLike[str]) -> Self:
        folder = Path(folder)
        return cls(read_json(folder / SUMMARY), read_rows(folder / "runs.csv"), read_scenario_text(folder), folder)

    def __repr__(self) -> str:
        return "<StudyResult: {kind} of {name!r}, {} runs>".format(len(self.runs), **self.summary)

    @property
    def points(self) -> list[Json]:
        """For each setting: `settings`, `runs`, `failed`, `mean` and `ci95`."""
        points: list[Json] = self.summary["points"]
        return points

    @property
    def table(self) -> list[Row]:
        """points.csv: the points as flat rows."""
        keys = dict.fromkeys(key for point in self.points for key in point["settings"])
        return [
            {key: point["settings"].get(key) for key in keys}
            | {key: point[key] for key in ("runs", "failed", *FLAGS, "certified") if key in point}
            | {f"{key}_{part}": point[part][key] for key in point["mean"] for part in ("mean", "ci95")}
            for point in self.points
        ]
