"""The envelope of a verification's runs, against the limits."""

import math
import tomllib
from typing import cast

import numpy as np
from matplotlib.figure import Figure

from ..drawing import BLUE, ORANGE, RED, FigureMaker, literal, style_axes
from .data import StudyData
from .summary import VerifySummary
from .verify_digest import shown_columns


def envelope_figure(result: StudyData, make: FigureMaker = Figure) -> Figure:
    summary, settings = cast(VerifySummary, result.summary), tomllib.loads(result.scenario_text)
    plant, run = settings["plant"], settings["run"]
    bands = [(f"all {summary['runs']:,} runs", BLUE, np.array(summary["envelope"], dtype=float))]
    if summary["worst"]:
        bands.append(("the worst disturbance", ORANGE, np.array(summary["worst"]["envelope"], dtype=float)))
    _, spans, shown = bands[0][2].shape
    columns = list(zip(plant["states"], plant["x_min"], plant["x_max"], strict=True))
    columns += [(f"room in {name}", 0, math.inf) for name in plant.get("constraints", {})]
    columns = [columns[index] for index in shown_columns(len(plant["states"]), len(columns) - len(plant["states"]))]
    times = (np.arange(spans) + 0.5) / spans * run["duration"]
    figure = make(figsize=(9, 1.2 + 1.5 * shown), layout="constrained")
    panels = figure.subplots(shown, sharex=True, squeeze=False)[:, 0]
    for index, (axes, (name, *limits)) in enumerate(zip(panels, columns, strict=True)):
        style_axes(axes, f"time ({run['time_unit']})" if index == shown - 1 else "", name)
        for label, colour, band in bands:
            axes.fill_between(times, *band[:, :, index], facecolor=colour, edgecolor=colour, alpha=0.5, label=label)
        low, high = axes.get_ylim()
        for limit in limits:  # those within four heights of the panel
            if math.isfinite(limit) and 5 * low - 4 * high <= limit <= 5 * high - 4 * low:
                axes.axhline(limit, color=RED, linewidth=0.9, linestyle="--", label="limit")
    drawn = {part.get_label(): part for axes in panels for part in axes.get_legend_handles_labels()[0]}
    figure.legend(handles=list(drawn.values()), loc="outside lower center", ncols=3, frameon=False)
    figure.suptitle(
        literal(f"{summary['name'][:60]}: {summary['violations']:,} of {summary['runs']:,} runs in violation")
    )
    return figure
