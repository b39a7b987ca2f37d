"""A study in words and tables."""

from ..digest import Digest, Json, Table, design_tables, number
from .compare_digest import compare_digest
from .points import estimate, label_of, points_table, troubled, troubles
from .verify_digest import verify_digest


def _sweep_digest(summary: Json) -> tuple[list[str], list[Table]]:
    points = summary["points"]
    failed = sum(point["failed"] for point in points)
    verdict = [f"{summary['name']}: {len(points)} setting(s) with {summary['runs']} runs each; {failed} runs failed."]
    sound = [point for point in points if not troubled(point)]
    if len(sound) > 1 and all(point["mean"] == sound[0]["mean"] for point in points):
        verdict.append("All settings give the same result. Is the varied key one that this scenario's kinds use?")
    elif len(sound) > 1:
        among = " among the settings without trouble" * (len(sound) < len(points))
        for key, word in (("packets", "Fewest packets"), ("cost", "Lowest cost")):
            best = min(sound, key=lambda point: point["mean"][key])
            packets, cost = (number(best["mean"][name]) for name in ("packets", "cost"))
            verdict.append(f"{word}{among}: {label_of(best)}, with {packets} packets and a cost of {cost}.")
    return verdict, [points_table(summary, brief=True)]


def _paper_digest(summary: Json) -> tuple[list[str], list[Table]]:
    feasible, printed = summary["feasible"], summary["printed"]
    rows = [
        [
            row["quantity"],
            number(row["printed"]),
            estimate(row["ours"], row["ci95"]),
            f"{row['ours'] / row['printed'] - 1:+.1%}",
        ]
        for row in printed
    ]
    failing = sum(not condition["holds"] for condition in summary["design"]["paper"]["conditions"])
    verdict = [
        f"Samples per run over {summary['runs']} seeds: {number(printed[0]['ours'], 3)} for the integral trigger "
        f"(printed: {printed[0]['printed']}) and {number(printed[1]['ours'], 3)} for the pointwise one "
        f"(printed: {printed[1]['printed']}). "
        "That is at equal numbers δ = σ, which have different units; 'etmpc compare' gives a fair comparison.",
        f"Of {feasible['points']:,} starts, the linear constraint admits {feasible['linear']:,} and the hyperbolic one "
        f"{feasible['hyperbolic']:,} (printed: 'enlarged').",
        f"The paper's parameters fail {failing} of its own conditions.",
    ]
    table = Table("Printed and computed", ["quantity", "printed", "ours", "difference"], rows)
    return verdict, [table, points_table(summary, brief=False)]


def study_digest(summary: Json) -> Digest:
    kinds = {"sweep": _sweep_digest, "compare": compare_digest, "paper": _paper_digest, "verify": verify_digest}
    verdict, tables = kinds[summary["kind"]](summary)
    design = design_tables(summary["design"], brief=False)
    if summary.get("vary"):
        design[0] = design[0]._replace(title=f"Design for {label_of(summary['points'][0])}")
    warnings = troubles(summary["points"]) + summary["design"]["notes"]
    if not summary.get("errors_comparable", True):
        warnings.append(
            "On an imperfect link the triggers' prediction errors do not compare: a waiting sensor records none, and a "
            "periodic one does not know what was lost. So savings are stated at equal cost only."
        )
    return Digest(verdict, warnings, tables + design, alarming=bool(summary.get("violations")))
