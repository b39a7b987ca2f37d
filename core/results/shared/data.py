"""The files and tables of several loops on one channel."""

import os
import tomllib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from ...errors import InputError
from ...schema.scenario import loop_kinds_of
from ..files import SUMMARY, Json, Row, read_json, read_rows
from ..run.data import read_scenario_text
from ..run.result import RunResult
from .sinks import FRAMES, loop_folder


@dataclass(repr=False)
class SharedData:
    """`summary` is summary.json. `loops` has a result for each loop, and `worst` is that of `worst_loop`."""

    summary: Json
    design: Json
    scenario_text: str
    loops: list[RunResult]
    folder: Path | None = None

    @classmethod
    def read(cls, folder: str | os.PathLike[str]) -> Self:
        folder = Path(folder)
        summary, design, text = (
            read_json(folder / SUMMARY),
            read_json(folder / "design.json"),
            read_scenario_text(folder),
        )
        try:
            listed = tomllib.loads(text)["channel"]["loops"]
            designs, texts = [design, *design.get("others", [])], [text]
            if isinstance(listed, list):
                texts = [read_scenario_text((folder / name).parent) for name in dict.fromkeys(listed)]
            loops = [
                RunResult(own, designs[kind], texts[kind], loop_folder(folder, number))
                for number, (own, kind) in enumerate(zip(summary["loops"], loop_kinds_of(listed), strict=False))
            ]
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise InputError(f"{folder} is damaged: its files lack or garble {error}") from None
        return cls(summary, design, text, loops, folder)

    def __repr__(self) -> str:
        return "<SharedResult {name!r}: {status}, {} loops, cost {cost:.6g}>".format(len(self.loops), **self.summary)

    @property
    def worst(self) -> RunResult | None:
        return self.loops[self.summary["worst_loop"]] if self.loops else None

    @cached_property
    def frames(self) -> list[Row]:
        """channel.csv: each time that a loop held the channel."""
        return read_rows(self.folder / FRAMES) if self.folder else []

    @cached_property
    def settings(self) -> dict[str, Any]:
        return tomllib.loads(self.scenario_text)

    def detach(self) -> Self:
        """Read everything, so that the folder may go."""
        _ = self.frames
        for loop in self.loops:
            loop.detach()
        self.folder = None
        return self
