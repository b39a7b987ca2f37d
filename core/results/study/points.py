"""A study's settings in words and as a table."""

from ..digest import Json, Table, number

FLAGS = {
    "lost_control": "lost control or never got a plan",
    "missed_target": "missed their target",
    "broke_limits": "broke a state limit",
    "broke_promises": "broke a promise of their certificate",
    "with_solver_failures": "had failed solves",
}
METRICS = {
    "events": "events",
    "samples_per_run": "samples per run",
    "packets": "packets",
    "bytes": "bytes",
    "cost": "cost",
    "max_error": "largest error",
}


def estimate(mean: float | None, half: float | None) -> str:
    return number(mean) + (f" ± {number(half, 2)}" if half else "")


def points_table(summary: Json, *, brief: bool) -> Table:
    points = summary["points"]
    keys = list(dict.fromkeys(key for point in points for key in point["settings"]))
    rows = [
        [
            *(number(point["settings"].get(key), 6) for key in keys),
            f"{point['failed']}/{point['runs']}",
            *(estimate(point["mean"][key], point["ci95"][key]) for key in METRICS),
            number(point["certified"]),
        ]
        for point in points
    ]
    note = "Means over the completed runs, ± the half-width of a 95% interval."
    return Table("All settings", [*keys, "failed", *METRICS.values(), "certified"], rows, note, brief)


def label_of(point: Json) -> str:
    return ", ".join(f"{key} = {number(value, 6)}" for key, value in point["settings"].items()) or "the scenario"


def troubles(points: list[Json]) -> list[str]:
    lines = [
        f"{label_of(p)}: " * bool(p["settings"]) + f"{p['failed']} of {p['runs']} runs failed. {p['first_error']}"
        for p in points
        if p["failed"]
    ]
    if len(lines) > 5:
        lines[4:] = [f"… and {len(lines) - 4} more settings with failed runs."]
    for flag, what in FLAGS.items():
        if hit := [point for point in points if point.get(flag)]:
            where = label_of(hit[0]) + (f" and {len(hit) - 1} more settings" if len(hit) > 1 else "")
            place = f", at {where}" if hit[0]["settings"] else ""
            lines.append(f"{sum(point[flag] for point in hit)} completed runs {what}{place}. They are in the means.")
    return lines


def troubled(point: Json) -> bool:
    return any(point.get(key) for key in ("failed", *FLAGS))
