"""The figure of a comparison."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..digest import number
from ..drawing import COLOURS, GREY, FigureMaker, literal, tidy
from .data import StudyData
from .drawing import LABELS, Point, column, draw_curve, draw_legend, logarithmic


def compare_figure(result: StudyData, make: FigureMaker = Figure) -> Figure:
    """A colour for each trigger: solid where it is lean or aided, and dashed where it is not."""
    summary, found = result.summary, result.summary.get("recommendation") or {}  # older folders have none
    turned_back = {switch["curve"] for switch in found.get("switches", {}).values()}
    curves: dict[str, list[Point]] = {}
    for point in result.points:
        if (name := point["settings"]["trigger.kind"]) not in turned_back:
            curves.setdefault(name, []).append(point)
    with_needs = bool(found.get("curves"))
    figure = make(figsize=(9.6, 7.4 if with_needs else 4.2), layout="constrained")
    panels = [("packets", "cost"), ("bytes", "cost")][: 1 + with_needs] + [("packets", "max_error")]
    grid = list(figure.subplots(1 + with_needs, 2).flat)
    triggers = list(dict.fromkeys(map(_trigger_of, curves)))
    if with_needs:
        _needs(grid.pop(2), found, triggers)
    for axes, (traffic, metric) in zip(grid, panels, strict=True):
        tidy(axes, LABELS[traffic], LABELS[metric])
        drawn = [point for points in curves.values() for point in points]
        logarithmic(axes, "x", column(drawn, "mean", traffic))
        _performance_axis(axes, metric, column(drawn, "mean", metric), found)
        top = np.inf if axes.get_autoscaley_on() else axes.get_ylim()[1]
        for name in sorted(curves, key=lambda name: triggers.index(_trigger_of(name))):
            points = sorted(curves[name], key=lambda point: list(point["settings"].values())[1])
            pale = {"linestyle": "--", "fillstyle": "none", "alpha": 0.6} if found and name in triggers else {}
            index = triggers.index(_trigger_of(name))
            draw_curve(axes, column(points, "mean", traffic), points, metric, index, name, top, **pale)
        marked, label = (found["use"], "recommended") if found else (summary["side_by_side"][0], "the scenario's level")
        if marked and (mean := result.points[marked["point"]]["mean"])[metric] is not None:
            axes.plot(mean[traffic], mean[metric], "ko", fillstyle="none", markersize=12, label=f" {label}", zorder=5)
            axes.plot(mean[traffic], mean[metric], "k.", markersize=3, zorder=5)  # it may be on no curve that is drawn
    draw_legend(figure, grid[0])
    figure.suptitle(literal(f"{summary['name'][:60]}: each trigger over its own parameter; lower left is better"))
    return figure


def _trigger_of(curve: str) -> str:
    return curve.removeprefix("lean ").removeprefix("aided ")


def _performance_axis(axes: Axes, metric: str, means: np.ndarray, found: dict[str, Any]) -> None:
    """A loop that has failed would flatten the rest, so high costs are off the axis."""
    if metric == "cost" and found.get("reference_cost"):
        target = (1 + found["within"]) * found["reference_cost"]
        axes.axhline(target, color=GREY, linewidth=0.9, linestyle=":", label=" the target cost")
        low, high = np.nanmin(means), min(np.nanmax(means), 1.6 * target)
        room = 0.06 * (max(high, target) - low) or 0.01 * target
        axes.set_ylim(low - room, max(high, target) + room)
    elif metric == "cost" and np.isfinite(means).any() and np.nanmax(means) > 4 * np.nanmin(means) > 0:
        axes.set_ylim(0.85 * np.nanmin(means), 3 * np.nanmin(means))
    else:
        logarithmic(axes, "y", means)


def _needs(axes: Axes, found: dict[str, Any], triggers: list[str]) -> None:
    """A bar for each curve, and below the best lean trigger's, one for each of its switches turned back."""
    bars = []
    for name, needs in sorted(found["curves"].items(), key=lambda item: item[1]["packets"] or np.inf):
        colour = COLOURS[triggers.index(_trigger_of(name))]
        bars.append((name, needs["packets"], colour, 0.45 if name in triggers else 1.0))
        if name == found["switches_of"]:
            bars += [(s["curve"].replace(name, "…"), s["packets"], GREY, 0.35) for s in found["switches"].values()]
    tidy(axes, "packets needed for the target cost")
    for place, (_, packets, colour, alpha) in enumerate(bars):
        bar = axes.barh(place, packets or 0, color=colour, alpha=alpha)
        axes.bar_label(bar, [number(packets, 3) if packets else "does not get there"], padding=3, fontsize=9)
    axes.set_yticks(range(len(bars)), [literal(name[:28]) for name, *_ in bars], fontsize=9)
    axes.grid(visible=False, axis="y")
    axes.margins(x=0.14)
    axes.invert_yaxis()
