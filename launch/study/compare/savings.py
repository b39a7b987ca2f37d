"""Savings at equal performance, read off each trigger's curve of traffic against cost or error."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ....core.arrays import Array
from ....core.results.files import Row
from ..trials import violation_of

RESAMPLES = 400
COST_MARGINS = (0.01, 0.05, 0.2)
_COLUMNS = ("packets", "bytes", "cost", "max_error")
Rows = dict[str, list[list[Row]]]  # for each trigger and each of its settings, a row for each seed
Means = dict[str, Array]  # for each trigger, a row for each setting, with _COLUMNS


def meets(performance: Any, target: float) -> Any:
    return performance <= target * (1 + 1e-12)


def needed(traffic: Array, performance: Array, target: float) -> float | None:
    """The least traffic on a curve that performs at least as well as `target`; None if no setting does.

    Between the cheapest setting that meets the target and the best cheaper one, it interpolates log-log.
    """
    met = meets(performance, target)
    if not met.any():
        return None
    good = np.flatnonzero(met)[traffic[met].argmin()]
    cheaper = np.flatnonzero(traffic < traffic[good])
    if not cheaper.size or performance[good] <= 0:
        return float(traffic[good])
    bad = cheaper[performance[cheaper].argmin()]
    share = np.log(performance[bad] / target) / np.log(performance[bad] / performance[good])
    return float(traffic[bad] * (traffic[good] / traffic[bad]) ** min(share, 1))


def is_sound(row: Row) -> bool:
    return violation_of(row) is None


def _draws(seeds: int) -> list[np.ndarray]:
    """All seeds, and then each resample. The same are drawn for all triggers, so the intervals are of paired runs."""
    return [np.arange(seeds), *np.random.default_rng(0).integers(seeds, size=(RESAMPLES if seeds > 1 else 0, seeds))]


def _means(rows: Rows, draws: list[np.ndarray]) -> list[Means]:
    """A setting with one unsound run is on no curve."""

    def figures(runs: list[Row]) -> list[list[float]]:
        sound = all(map(is_sound, runs))
        return [[row[key] if sound else np.nan for key in _COLUMNS] for row in runs]

    data = {kind: np.array([figures(runs) for runs in settings], dtype=float) for kind, settings in rows.items()}
    return [{kind: values[:, draw].mean(axis=1) for kind, values in data.items()} for draw in draws]


class AtTarget:
    """The packets or bytes that curves need for a cost within a share of the `reference` costs, one for each seed."""

    def __init__(self, rows: Rows, reference: list[float], within: float) -> None:
        draws = _draws(len(reference))
        self._means = _means(rows, draws)
        self._targets = [(1 + within) * float(np.take(reference, draw).mean()) for draw in draws]

    def traffic(self, resource: str, kind: str, setting: int | None = None, draw: int = 0) -> float | None:
        """That of one setting as it was run, or else the curve's where it crosses the target."""
        means = self._means[draw][kind]
        traffic, cost = (means[:, _COLUMNS.index(key)] for key in (resource, "cost"))
        return needed(traffic, cost, self._targets[draw]) if setting is None else float(traffic[setting])

    def saved(self, resource: str, kind: str, others: list[str], setting: int | None = None) -> dict[str, Any]:
        """The share saved against the best of the `others`."""

        def share(draw: int) -> float | None:
            ours = self.traffic(resource, kind, setting, draw)
            theirs = min(filter(None, (self.traffic(resource, other, None, draw) for other in others)), default=None)
            return 1 - ours / theirs if ours and theirs else None

        mean, *resampled = map(share, range(len(self._means)))
        return {"mean": mean, "ci95": None if mean is None else _interval(resampled)}


class Curves:
    """The savings of the paper's integral trigger."""

    def __init__(self, rows: Rows, own: int) -> None:
        self._own = own  # the integral trigger's setting in the scenario
        self._means, *self._resampled = _means(rows, _draws(len(rows["integral"][0])))

    def savings(self, *, with_error: bool) -> list[dict[str, Any]]:
        """At the scenario's own cost and error, and at costs near those of the fastest periodic controller."""
        cost, error = _COLUMNS.index("cost"), _COLUMNS.index("max_error")
        targets: list[tuple[str, int, Callable[[Means], float]]] = [
            ("the cost at the scenario's level", cost, lambda means: means["integral"][self._own, cost]),
            ("the largest error at the scenario's level", error, lambda means: means["integral"][self._own, error]),
        ]
        targets = targets[: 1 + with_error]
        for margin in COST_MARGINS:
            label = f"a cost within {margin:.0%} of the fastest periodic"
            targets.append((label, cost, lambda means, m=margin: (1 + m) * means["periodic"][0, cost]))  # type: ignore[misc]
        return [self._saving(*target) for target in targets if np.isfinite(target[2](self._means))]

    def _saving(self, label: str, metric: int, target: Callable[[Means], float]) -> dict[str, Any]:
        def traffic(means: Means, column: int) -> dict[str, float | None]:
            return {kind: needed(rows[:, column], rows[:, metric], target(means)) for kind, rows in means.items()}

        entry: dict[str, Any] = {"target": label, "metric": _COLUMNS[metric], "value": float(target(self._means))}
        for column, resource in enumerate(("packets", "bytes")):
            entry[resource] = traffic(self._means, column)
            resampled = [_saved(traffic(means, column)) for means in self._resampled]
            entry[f"{resource}_saved"] = {
                kind: {
                    "mean": saved,
                    "ci95": _interval([draw[kind] for draw in resampled]) if saved is not None else None,
                }
                for kind, saved in _saved(entry[resource]).items()
            }
        return entry


def _saved(traffic: dict[str, float | None]) -> dict[str, float | None]:
    """The integral trigger's saving against each other one, as a share of the other's traffic."""
    ours = traffic["integral"]
    return {kind: 1 - ours / other if ours and other else None for kind, other in traffic.items() if kind != "integral"}


def _interval(draws: list[float | None]) -> list[float] | None:
    """None unless nearly every resample reaches the target."""
    known = [draw for draw in draws if draw is not None]
    return np.percentile(known, [2.5, 97.5]).tolist() if known and len(known) >= 0.95 * len(draws) else None
