"""Search for a trigger's threshold or a period: bracket the highest value that is good enough, then bisect.

Both steps are taken on the value's logarithm. The search keeps no state and runs nothing: it is shown the trials so far
and names the next value, so that a study can advance many searches in one batch of runs.
"""

import math
from typing import NamedTuple

_WIDEST = 1e6  # the ratio of the highest value to the lowest, so that the search always ends
_SAME_PACKETS = 1.04  # two values whose packets differ by less are not worth one between them
_SAME_FIRING = 1.1  # and two steps down that fire no more often than this have changed nothing


class Trial(NamedTuple):
    """What the search needs to know of the runs at one value."""

    is_good: bool  # so that a higher value is worth a try
    packets: float
    fired: float  # how often the value decided on a sample
    may_fire: bool = True  # false if no value could, as where the prediction is exact
    is_busiest: bool = False  # no lower value is worth a try


def level_step(watches: str) -> float:
    """A factor on the level that about halves the packets. An integral grows faster with the gap than an error does."""
    return 2.5 if watches == "error" else 4.0


def next_value(trials: dict[float, Trial], step: float, *, close: float, misses: int = 1) -> float | None:
    """The value to try next, or None when the search is over. `step` is the factor by which the bracket widens.

    It is over once `misses` values above the highest good one are not good, the first within a factor of `close`.
    """
    values = sorted(trials)
    good = max((value for value in values if trials[value].is_good), default=None)
    may_widen = values[-1] < _WIDEST * values[0]
    if good is None:
        return _rounded(values[0] / step) if may_widen and not _is_exhausted(trials, step) else None
    above = [value for value in values if value > good]
    if may_widen and len(above) < misses and trials[values[-1]].fired:
        return _rounded(values[-1] * step)
    if not above or above[0] <= close * good:
        return None
    if trials[above[0]].packets <= trials[good].packets <= _SAME_PACKETS * trials[above[0]].packets:
        return None
    return _rounded(math.sqrt(good * above[0]))


def _is_exhausted(trials: dict[float, Trial], step: float) -> bool:
    """Whether a lower value would change nothing, as under bursts, between which nothing fires."""
    lowest = min(trials)
    if trials[lowest].is_busiest or not trials[lowest].may_fire:
        return True
    two_steps_up = min((value for value in trials if value > 0.99 * step**2 * lowest), default=None)
    return two_steps_up is not None and 0 < trials[lowest].fired <= _SAME_FIRING * trials[two_steps_up].fired


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
