"""The figure of a channel's capacity."""

from typing import cast

import numpy as np
from matplotlib.figure import Figure

from ..drawing import BLUE, GREY, FigureMaker, literal, style_axes
from .data import StudyData
from .summary import CapacitySummary

_BAR = 0.38


def capacity_figure(result: StudyData, make: FigureMaker = Figure) -> Figure:
    summary = cast(CapacitySummary, result.summary)
    controllers = summary["controllers"].values()
    figure = make(figsize=(9, 3.6), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(controllers))
    style_axes(axes, f"loops that fit, each within {100 * summary['within']:g}% of the baseline's cost")
    for offset, counts, colour, label in (
        (-_BAR / 2, [each["loops"] for each in controllers], BLUE, "as the scenario has them"),
        (_BAR / 2, [each["under_common_disturbance"] for each in controllers], GREY, "all hit by one disturbance"),
    ):
        axes.bar_label(axes.barh(places + offset, counts, _BAR, color=colour, label=label), padding=3)
    axes.set_yticks(places, list(summary["controllers"]))
    axes.invert_yaxis()
    axes.set_xlim(0, 1.08 * max(*summary["capacity"].values(), 1))
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.grid(visible=False, axis="y")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    figure.suptitle(literal(f"{summary['name'][:60]} on {summary['channel']}"))
    return figure
