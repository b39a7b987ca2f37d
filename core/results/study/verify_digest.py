"""A verification in words."""

from ...design.result import at_least
from ..digest import Digest, TextTable, number
from .points import label_of, points_table, problems
from .summary import Spread, VerifySummary, ViolationCount

_CAUSES = {
    "failed": "failed",
    "lost_control": "lost control",
    "missed_target": "missed the target",
    "broke_limits": "broke a limit",
}
_MOST_STATES = 12  # in the table of excursions


def shown_columns(states: int, constraints: int) -> list[int]:
    """The columns that the envelope keeps, of the states and then the constraints: as many as fit one figure."""
    return [*range(min(states, 8)), *range(states, states + min(constraints, 4))]


def verdict_of(count: ViolationCount, runs: int) -> str:
    found = _counted(count["violations"], "violation") if count["violations"] else "No violation"
    found += f" in {_counted(runs, 'run')}"
    if (settings := len(count["violations_by_setting"])) > 1:
        found += f" at the worst of {settings} settings ({label_of(count['settings'])})"
    if not count["distribution"]:
        return f"{found}. Nothing in the scenario is random, so that bounds no chance; give a --range."
    *others, last = count["distribution"]
    random_parts = f"{', '.join(others)} and {last}" if others else last
    chance = f"the chance of one is at most {at_least(100 * count['upper_bound'])}% with 95% confidence"
    return f"{found}: {chance}, for {random_parts}."


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}s" if count > 1 else f"{count} {noun}"


def verify_digest(summary: VerifySummary) -> Digest:
    lines, worst = [f"{summary['name']}: {summary['verdict']}"], summary["worst"]
    if summary["violations"]:
        causes = ", ".join(f"{count} {_CAUSES[cause]}" for cause, count in summary["causes"].items())
        lines.append(f"Of these, {causes}. The first has the seed {summary['violating_seeds'][0]}; runs.csv has all.")
    spread = summary.get("spread", {})  # older folders have none
    if (cost := spread.get("cost")) and (distance := spread["max_distance"]):
        lines.append(
            f"The cost is {number(cost['median'])} in the median, and at most {number(cost['max'])} (seed "
            f"{cost['seed']}). The largest excursion from the target is {number(distance['median'], 3)} in the median, "
            f"and at most {number(distance['max'], 3)} (seed {distance['seed']})."
        )
    if worst:
        outcome = _CAUSES[worst["violation"]] if worst["violation"] else "kept control and its limits"
        at_cost = "" if worst["cost"] is None else f", at a cost of {number(worst['cost'])}"
        lines.append(
            f"Apart from that count: under the worst of {worst['tried']} disturbances within the bound, the run "
            f"{outcome}{at_cost}. In the result folder, 'etmpc run worst' repeats it."
        )
    tables = [*_spread_tables(summary), points_table(summary["points"], in_terminal=True)]
    return Digest(lines, problems(summary["points"]), tables, alarming=bool(summary["violations"]))


def _spread_tables(summary: VerifySummary) -> list[TextTable]:
    if not (excursions := summary.get("largest_excursions")):
        return []
    figures: dict[str, Spread | None] = {
        "cost": summary["spread"]["cost"],
        "largest excursion": summary["spread"]["max_distance"],
    }
    figures |= {f"largest offset of {name}": excursions[name] for name in list(excursions)[:_MOST_STATES]}
    rows = [
        [name, *(number(figure.get(key)) for key in ("min", "median", "p95", "max")), str(figure["seed"])]
        for name, figure in figures.items()
        if figure
    ]
    note = "The excursion is the distance from the target, in the norm of the cost to go."
    return [TextTable("Spread over the runs", ["", "least", "median", "95% below", "most", "its seed"], rows, note)]
