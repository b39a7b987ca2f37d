"""What the figures of studies share."""

from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from ..drawing import COLOURS, MARKERS, RED, literal
from .points import has_problems
from .summary import Metric, PointSummary

_MOST_LEGEND_ENTRIES = 12  # more would crowd out the plot
LABELS: dict[Metric, str] = {
    "packets": "packets in a run",
    "bytes": "bytes in a run",
    "cost": "cost",
    "max_error": "largest prediction error",
}


def column(points: list[PointSummary], part: Literal["mean", "ci95"], metric: Metric) -> np.ndarray:
    return np.array([point[part][metric] for point in points], dtype=float)


def draw_curve(
    axes: Axes,
    x: Any,
    points: list[PointSummary],
    metric: Metric,
    index: int,
    label: str,
    top: float = np.inf,
    **style: Any,
) -> None:
    """Means with 95% intervals; a cross marks a setting with failed runs or solves, lost control or broken limits."""
    means = column(points, "mean", metric)
    style |= {"color": COLOURS[index % len(COLOURS)], "marker": MARKERS[index % len(MARKERS)], "markersize": 4}
    half = np.nan_to_num(column(points, "ci95", metric)) * (means <= top)  # no stray bars from off the axis
    bars = axes.errorbar(x, means, half, linewidth=1.3, elinewidth=0.8, label=literal(f" {label}"), **style)
    bars.lines[2][0].set_alpha(0.45)
    marked = np.array([has_problems(point) for point in points])
    if marked.any():
        axes.plot(np.array(x)[marked], means[marked], "x", color=RED, markersize=9, label=" runs in trouble")


def logarithmic(axes: Axes, which: str, values: np.ndarray) -> None:
    """A log scale with plain numbers, where the values span enough for one."""
    values = values[np.isfinite(values)]
    if values.size and values.min() > 0 and values.max() > 8 * values.min():
        getattr(axes, f"set_{which}scale")("log")
        axis = getattr(axes, f"{which}axis")
        widest = 300 if values.max() < 1e4 else 30  # the range up to which the labels of 2 and 5 have room
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if values.max() < widest * values.min() else (1,)))
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(NullFormatter())


def draw_legend(figure: Figure, axes: Axes) -> None:
    entries = {label: handle for handle, label in zip(*axes.get_legend_handles_labels(), strict=True) if label.strip()}
    if 0 < len(entries) <= _MOST_LEGEND_ENTRIES:
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=min(len(entries), 5), frameon=False)
