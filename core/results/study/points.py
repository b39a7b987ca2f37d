"""A study's settings in words and as a table."""

from ..digest import TextTable, number
from .summary import Flag, KeyValues, Metric, PointSummary

FLAGS: dict[Flag, str] = {
    "lost_control": "lost control or never got a plan",
    "missed_target": "missed their target",
    "broke_limits": "broke a state limit",
    "broke_promises": "broke a promise of their certificate",
    "with_solver_failures": "had failed solves",
}
METRICS: dict[Metric, str] = {
    "events": "events",
    "samples_per_run": "samples per run",
    "packets": "packets",
    "bytes": "bytes",
    "cost": "cost",
    "max_error": "largest error",
}
_MOST_FAILURE_LINES = 5  # more would bury the result


def with_interval(mean: float | None, half_width: float | None) -> str:
    return f"{number(mean)} ± {number(half_width, 2)}" if half_width else number(mean)


def points_table(points: list[PointSummary], *, in_terminal: bool) -> TextTable:
    keys = list(dict.fromkeys(key for point in points for key in point["settings"]))
    rows = [
        [
            *(number(point["settings"].get(key), 6) for key in keys),
            f"{point['failed']}/{point['runs']}",
            *(with_interval(point["mean"][key], point["ci95"][key]) for key in METRICS),
            number(point["certified"]),
        ]
        for point in points
    ]
    note = "Means over the completed runs, ± the half-width of a 95% interval."
    return TextTable("All settings", [*keys, "failed", *METRICS.values(), "certified"], rows, note, in_terminal)


def label_of(settings: KeyValues) -> str:
    return ", ".join(f"{key} = {number(value, 6)}" for key, value in settings.items()) or "the scenario"


def problems(points: list[PointSummary]) -> list[str]:
    """A line for each setting with failed runs, then one for each flag that any run has."""
    lines = []
    for point in points:
        if point["failed"]:
            line = f"{point['failed']} of {point['runs']} runs failed. {point['first_error']}"
            lines.append(f"{label_of(point['settings'])}: {line}" if point["settings"] else line)
    if len(lines) > _MOST_FAILURE_LINES:
        kept = _MOST_FAILURE_LINES - 1
        lines[kept:] = [f"… and {len(lines) - kept} more settings with failed runs."]
    for flag, what in FLAGS.items():
        if flagged := [point for point in points if point.get(flag)]:
            place = f", at {label_of(flagged[0]['settings'])}" if flagged[0]["settings"] else ""
            if len(flagged) > 1:
                place += f" and {len(flagged) - 1} more settings"
            count = sum(point[flag] for point in flagged)
            lines.append(f"{count} completed runs {what}{place}. They are in the means.")
    return lines


def has_problems(point: PointSummary) -> bool:
    return bool(point["failed"]) or any(point.get(flag) for flag in FLAGS)
