"""A verification in words."""

from ...design.result import at_least
from ..digest import Json, Table, number
from .points import label_of, points_table

_CAUSES = {
    "failed": "failed",
    "lost_control": "lost control",
    "missed_target": "missed the target",
    "broke_limits": "broke a limit",
}
_MOST_STATES = 12  # in the table of excursions


def shown_columns(states: int, constraints: int) -> list[int]:
    """Those that the envelope keeps, of the states and then the constraints."""
    return [*range(min(states, 8)), *range(states, states + min(constraints, 4))]


def verdict_of(summary: Json) -> str:
    count, parts = summary["violations"], summary["distribution"]
    found = f"{count:,} violation{'s' * (count > 1)}" if count else "No violation"
    chance = f"the chance of one is at most {at_least(100 * summary['upper_bound'])}% with 95% confidence"
    settings = len(summary["violations_by_setting"])
    where = f" at the worst of {settings} settings ({label_of(summary)})" * (settings > 1)
    found += f" in {summary['runs']:,} run{'s' * (summary['runs'] > 1)}{where}"
    if not parts:
        return f"{found}. Nothing in the scenario is random, so that bounds no chance; give a --range."
    *others, last = parts
    return f"{found}: {chance}, for {', '.join(others) + ' and ' * bool(others)}{last}."


def verify_digest(summary: Json) -> tuple[list[str], list[Table]]:
    lines, worst = [f"{summary['name']}: {summary['verdict']}"], summary["worst"]
    if summary["violations"]:
        causes = ", ".join(f"{count} {_CAUSES[cause]}" for cause, count in summary["causes"].items())
        lines.append(f"Of these, {causes}. The first has the seed {summary['violating_seeds'][0]}; runs.csv has all.")
    spread = summary.get("spread", {})  # older folders have none
    if spread.get("cost"):
        cost, distance = spread["cost"], spread["max_distance"]
        lines.append(
            f"The cost is {number(cost['median'])} in the median, and at most {number(cost['max'])} (seed "
            f"{cost['seed']}). The largest excursion from the target is {number(distance['median'], 3)} in the median, "
            f"and at most {number(distance['max'], 3)} (seed {distance['seed']})."
        )
    if worst:
        outcome = _CAUSES.get(worst["violation"], "kept control and its limits")
        cost = "" if worst["cost"] is None else f", at a cost of {number(worst['cost'])}"
        lines.append(
            f"Apart from that count: under the worst of {worst['tried']} disturbances within the bound, the run "
            f"{outcome}{cost}. In the result folder, 'etmpc run worst' repeats it."
        )
    return lines, [*_spread_tables(summary), points_table(summary, brief=True)]


def _spread_tables(summary: Json) -> list[Table]:
    if not (excursions := summary.get("largest_excursions")):
        return []
    figures = {"cost": summary["spread"]["cost"], "largest excursion": summary["spread"]["max_distance"]}
    figures |= {f"largest offset of {name}": excursions[name] for name in list(excursions)[:_MOST_STATES]}
    rows = [
        [name, *(number(figure.get(key)) for key in ("min", "median", "p95", "max")), str(figure["seed"])]
        for name, figure in figures.items()
    ]
    note = "The excursion is the distance from the target, in the norm of the cost to go."
    return [Table("Spread over the runs", ["", "least", "median", "95% below", "most", "its seed"], rows, note)]
