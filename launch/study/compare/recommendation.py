"""What to use: the setting with the fewest packets for a target cost, checked on seeds that the search did not use."""

import math
from statistics import fmean
from typing import Any, NamedTuple

from ....core.design.result import Design
from ....core.results.files import Row
from ....core.schema.scheme import scheme_of
from ....core.schema.sections import PRESETS
from ..runner import by_content
from ..trials import violation_of
from .curve_search import Aim, climb, narrow, step_down
from .curves import Bench, Curve, Setting
from .savings import AtTarget, is_sound, meets

_CLEAR = 0.05  # the least share of the packets for which a switch is worth turning back


class Check(NamedTuple):
    setting: Setting
    design: Design
    findings: dict[str, Any]


def reference_cost(rows: list[Row]) -> float | None:
    """A reference that breaks a limit meets no target itself, but still sets one for the others."""
    if any(violation_of(row) not in (None, "broke_limits") for row in rows):
        return None
    return fmean(row["cost"] for row in rows)


class Recommendation:
    """`released` are the paper's triggers and the plain periodic controller, with their whole ladders run."""

    def __init__(self, bench: Bench, released: dict[str, Curve], within: float) -> None:
        self._bench, self._within = bench, within
        self._plain = released["periodic"]
        self._reference = self._plain.settings[0]
        self._cost = reference_cost(self._reference.rows)
        self._target = (1 + within) * (self._cost or 0)
        self._curves = list(released.values())
        self._lean: Curve | None = None
        self._switches: dict[str, Curve] = {}
        self._checks: list[Check] = []

    @property
    def curves(self) -> list[Curve]:
        return [*self._curves, *self._switches.values()]

    @property
    def chosen(self) -> Check | None:
        return next((check for check in self._checks if check.findings["passed"]), None)

    def search(self, lean: dict[Curve, float], aided: Curve) -> None:
        """`lean` has the level at which to start each lean trigger."""
        target, plain, released = self._target, self._plain, self._curves
        self._curves = [*released, *lean, aided]
        if self._cost is None:
            self._bench.add([*lean.items(), (aided, self._reference.value)])
            return
        aim = Aim(target, (2 * self._cost + target) / 3, 1.2 * target, 1.5 * self._reference.packets, halvings=3)
        narrow(self._bench, [plain], aim)
        climb(self._bench, lean | {aided: (plain.cheapest(target) or self._reference).value}, aim)
        if fewest := self._fewest(self._curves):
            close = [
                curve for curve in released if (own := curve.cheapest(target)) and own.packets < 2 * fewest.packets
            ]
            narrow(self._bench, close, aim)
        # Where no lean setting meets the target, a switch may be what stands in the way of the nearest one.
        nearest = min((each for curve in lean for each in curve.settings), key=lambda s: (s.cost, s.packets))
        self._turn_back(self._fewest(list(lean)) or nearest, aim)
        self._check()

    def _fewest(self, curves: list[Curve]) -> Setting | None:
        return next(iter(self._ranked(curves)), None)

    def _ranked(self, curves: list[Curve]) -> list[Setting]:
        return sorted((each for curve in curves for each in curve.meeting(self._target)), key=lambda s: s.traffic)

    def _turn_back(self, best: Setting, aim: Aim) -> None:
        self._lean = best.curve
        self._switches = {switch: best.curve.turned_back(switch) for switch in PRESETS["paper"]}
        starts = dict.fromkeys(self._switches.values(), best.value)
        climb(self._bench, starts, aim._replace(low=aim.target, high=aim.target, halvings=1))

    def _at_target(self) -> AtTarget:
        rows = {curve.name: [setting.rows for setting in curve.settings] for curve in self.curves}
        return AtTarget(rows, [row["cost"] for row in self._reference.rows], self._within)

    def _clear_gains(self) -> list[Curve]:
        """The switches that are better turned back. Any other would win by the luck of its levels alone."""
        if self._lean is None:
            return []
        if not self._lean.meeting(self._target):
            return list(self._switches.values())
        at, lean = self._at_target(), self._lean.name
        saved = {curve: at.saved("packets", curve.name, [lean]) for curve in self._switches.values()}
        return [curve for curve, s in saved.items() if (s["mean"] or 0) > _CLEAR and (s["ci95"] or [1])[0] > 0]

    def _check(self) -> None:
        """The loops here are those of the files that would be written, so without the shared tightening."""
        run, searched, _ = self._bench
        seeds = range(searched.stop, searched.stop + len(searched))
        (rows,) = run([by_content(self._plain.design(self._reference.value), seeds)])
        if (reference := reference_cost(rows)) is None:
            return
        curves, failed = self._curves + self._clear_gains(), set[tuple[Curve, float]]()
        while left := [each for each in self._ranked(curves) if (each.curve, each.value) not in failed]:
            setting = left[0]
            design = setting.curve.design(setting.value)
            (rows,) = run([by_content(design, seeds)])
            unsound = sum(not is_sound(row) for row in rows)
            means = {key: None if unsound else fmean(row[key] for row in rows) for key in ("cost", "packets", "bytes")}
            passed = meets(math.inf if means["cost"] is None else means["cost"], (1 + self._within) * reference)
            findings = {"seeds": list(seeds), "reference_cost": reference, "unsound": unsound, "passed": bool(passed)}
            self._checks.append(Check(setting, design, findings | means))
            if passed:
                return
            failed.add((setting.curve, setting.value))
            step_down(self._bench, setting)

    def to_dict(self, order: list[Setting]) -> dict[str, Any]:
        """`order` has the settings as the summary's `points` has them."""
        index = {(setting.curve, setting.value): number for number, setting in enumerate(order)}

        def named(setting: Setting) -> dict[str, Any]:
            curve = setting.curve
            keys = curve.keys | {curve.parameter: setting.value}
            settings = {key: value for key, value in keys.items() if value is not None}
            return {"curve": curve.name, "point": index[curve, setting.value], "settings": settings}

        found: dict[str, Any] = {"within": self._within, "reference_cost": self._cost}
        found |= {"use": None, "best_periodic": None, "curves": {}, "switches_of": None, "switches": {}}
        found["checks"] = [named(check.setting) | check.findings for check in self._checks]
        if self._cost is None:
            return found
        at, periodic = self._at_target(), [curve.name for curve in self._curves if curve.periodic]

        def savings(name: str, setting: int | None = None) -> dict[str, Any]:
            return {key: at.traffic(key, name, setting) for key in ("packets", "bytes")} | {
                f"{key}_saved": at.saved(key, name, periodic, setting) for key in ("packets", "bytes")
            }

        def needs(curve: Curve) -> dict[str, Any]:
            cheapest = curve.cheapest(self._target)
            return savings(curve.name) | {"point": cheapest and index[curve, cheapest.value]}

        found["curves"] = {curve.name: needs(curve) for curve in self._curves}
        reached = {name: packets for name in periodic if (packets := found["curves"][name]["packets"])}
        found["best_periodic"] = min(reached, key=reached.__getitem__, default=None)
        found["switches_of"] = self._lean and self._lean.name
        found["switches"] = {switch: {"curve": curve.name} | needs(curve) for switch, curve in self._switches.items()}
        if self.chosen:
            setting, design, _ = self.chosen
            place = sorted(setting.curve.tried).index(setting.value)
            wired = {"cost": setting.cost, "needs_wiring": scheme_of(design.scenario).needs_wiring}
            found["use"] = named(setting) | savings(setting.curve.name, place) | wired
        return found
