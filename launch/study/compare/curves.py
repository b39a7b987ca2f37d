"""A comparison's curves: one scheme and one trigger each, over the trigger's own parameter."""

import math
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any, NamedTuple

from msgspec.structs import replace

from ....core.design.result import Design
from ....core.results.files import Row
from ....core.schema.scenario import Scenario
from ....core.schema.sections import PRESETS
from ..engine import Point, point
from ..runner import Runner, by_content
from .savings import is_sound, meets

PAPER: dict[str, Any] = dict.fromkeys(f"scheme.{key}" for key in ("preset", *PRESETS["paper"]))
LEAN = PAPER | {"scheme.preset": "lean"}


class Setting(NamedTuple):
    """One value of a curve's parameter, with its runs."""

    curve: "Curve"
    value: float
    point: Point
    rows: list[Row]

    @property
    def packets(self) -> float:
        return fmean(row.get("packets", math.inf) for row in self.rows)

    @property
    def cost(self) -> float:
        """A run that counts as a violation meets no target."""
        return fmean(row["cost"] if is_sound(row) else math.inf for row in self.rows)

    @property
    def traffic(self) -> tuple[float, float]:
        """To sort by: of two settings with the same packets, the one that controls better comes first."""
        return self.packets, self.cost


@dataclass(eq=False)
class Curve:
    name: str
    shared: Scenario  # with the controller that all curves have
    keys: dict[str, Any]  # the trigger's kind and the scheme
    tried: dict[float, Setting] = field(default_factory=dict)

    @property
    def periodic(self) -> bool:
        return bool(self.keys["trigger.kind"] == "periodic")

    @property
    def watches(self) -> str:
        return "integral" if self.keys["trigger.kind"] == "integral" else "error"

    @property
    def parameter(self) -> str:
        return "trigger.period" if self.periodic else "trigger.level"

    @property
    def settings(self) -> list[Setting]:
        """From the busiest to the idlest."""
        return [self.tried[value] for value in sorted(self.tried)]

    def design(self, value: float) -> Design:
        """Just as a file with these keys would have it."""
        return point(self.shared, self.keys | {self.parameter: value}).design

    def point(self, value: float) -> Point:
        return Point({"trigger.kind": self.name, self.parameter: value}, self.design(value))

    def meeting(self, target: float) -> list[Setting]:
        return [setting for setting in self.settings if meets(setting.cost, target)]

    def cheapest(self, target: float) -> Setting | None:
        return min(self.meeting(target), key=lambda setting: setting.traffic, default=None)

    def turned_back(self, switch: str) -> "Curve":
        """This lean curve with one switch as the paper has it."""
        what = {"plan_copy": "a copy", "estimate": "no estimate", "timeout": "a time-out", "encoding": "exact plans"}
        keys = self.keys | {f"scheme.{switch}": PRESETS["paper"][switch]}
        return Curve(f"{self.name} with {what[switch]}", self.shared, keys)


def tightened(untightened: Point, margins: list[float]) -> Point:
    """Only a certified setting tightens the state limits, and all by the same. Here all must solve one problem."""
    settings, design = untightened
    return Point(settings, replace(design, tuning=replace(design.tuning, margins=margins)))


class Bench(NamedTuple):
    """Where settings are added to curves, under the conditions of those that are there."""

    run: Runner
    seeds: range
    margins: list[float]

    def add(self, wanted: list[tuple[Curve, float]]) -> None:
        points = [tightened(curve.point(value), self.margins) for curve, value in wanted]
        found = self.run([by_content(design, self.seeds) for _, design in points])
        for (curve, value), made, rows in zip(wanted, points, found, strict=True):
            curve.tried[value] = Setting(curve, value, made, rows)
