"""A result in words and tables. The terminal and the report page show the same digest."""

from typing import Any, NamedTuple

from ..schema.sections import LINKS
from .run.summary import LOST_CONTROL, MISSED_TARGET

Json = dict[str, Any]


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    note: str = ""
    brief: bool = True  # also shown in the terminal


class Digest(NamedTuple):
    verdict: list[str]
    warnings: list[str]
    tables: list[Table]
    alarming: bool = False  # the verdict is one of bad control


def number(value: Any, digits: int = 4) -> str:
    if value is None:
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return "[" + ", ".join(number(inner, digits) for inner in value) + "]"
    if isinstance(value, int) or (isinstance(value, float) and 10 ** min(digits, 3) - 1 <= abs(value) < 1e9):
        return f"{value:,.0f}"
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def expectation(design: Json) -> list[str]:
    """A line, if the design chose the level. Older folders have none."""
    if not (found := design.get("rehearsal")):
        return []
    packets = f"{found['packets']:.0%}" if found["packets"] >= 0.01 else "under 1%"
    return [
        f"The design expects about {found['cost']:.2f} times the cost of periodic MPC, on {packets} of its packets."
    ]


def design_tables(design: Json, *, brief: bool) -> list[Table]:
    has_terminal_set = design.get("constraint") != "none"
    of_the_set = ("kappa", "epsilon", "alpha", "contraction") * has_terminal_set
    keys = [f"controller.{name}" for name in ("constraint", *of_the_set, "margin")]
    rows = [
        [key, number(value, 6), "designed" if key in design["designed"] else "given"]
        for key in (*keys, "trigger.level", "trigger.retry")
        if (value := design.get(key.split(".")[1])) not in (None, "linear")
    ]
    rows += [["largest valid ε", number(design["epsilon_max"], 6), ""]] * has_terminal_set
    rows += [[name, number(design[name], 5), ""] for name in "KP" if len(design["P"]) <= 4]
    tables = [Table("Design", ["parameter", "value", ""], rows, brief=brief)]
    for key, title in (
        ("sharp", "Sharp certificate"),
        ("paper", "The paper's certificate, as printed"),
    ) * has_terminal_set:
        certificate = design[key]
        rows = [
            [c["name"], _side(c["lhs"]), _side(c["rhs"]), "holds" if c["holds"] else f"FAILS: {c['remedy']}"]
            for c in certificate["conditions"]
        ]
        figures = {"largest disturbance": certificate["max_disturbance"], "least gap": certificate["min_interval"]}
        listed = ", ".join(f"{name} {_side(value)}" for name, value in (figures | certificate["constants"]).items())
        note = f"For the bound {number(certificate['disturbance'])}: {listed}."
        if not certificate["holds"]:
            note += " While a condition fails, these figures guarantee nothing."
        note += _settling(certificate.get("settling"))
        title += ": holds on an ideal link" if certificate["holds"] else ": does not hold"
        tables.append(Table(title, ["condition", "left", "≤ right", ""], rows, note, brief))
    return tables


def _settling(found: Json | None) -> str:
    if not found:
        return ""
    if "radius" in found:
        return f" With optimal plans, ‖x‖_P ≤ {number(found['radius'])} from t = {number(found.get('time', 0))} on."
    if needed := found.get("needs_error"):
        return f" To promise a smaller set in which the state ends, the largest error must be below {number(needed)}."
    return " To promise a smaller set in which the state ends, ε must be nearer to the largest valid one."


def _side(value: float | None) -> str:
    return "∞" if value is None or value == float("inf") else number(value)


def run_digest(summary: Json, design: Json) -> Digest:
    packets, solver, unit = summary["packets"], summary["solver"], summary["time_unit"]
    sent, size = (sum(link[key] for link in packets.values()) for key in ("sent", "bytes"))
    verdict = [
        f"{summary['name']}: {summary['events']} events and {sent:,} packets ({size:,} bytes) in "
        f"{summary['time_reached']:g} {unit}, at a cost of {number(summary['cost'], 6)}.",
        *expectation(design),
        summary["certificate"]["verdict"],
    ]
    alarms = [line for line in summary["warnings"] if line.startswith((LOST_CONTROL, MISSED_TARGET))]
    verdict = alarms + verdict
    if summary["status"] != "completed":
        verdict.insert(0, f"INCOMPLETE ({summary['status']}): {summary['error']}")
    columns = ["sent", "delivered", "dropped", "in_flight", "bytes"]
    overhead = summary["overhead"]
    apart = f"Apart from these: {number(overhead['session'])} session and {number(overhead['wiring'])} wiring messages."
    if wire := summary.get("wire_bytes"):  # older folders have none
        apart += f" With ZeroMQ, TCP/IP and joining: about {wire['plain']:,} bytes, or {wire['curve']:,} with keys."
    links = [[link, *(number(packets[link][key]) for key in columns)] for link in LINKS]
    figures = [
        ["gaps", f"shortest {number(summary['min_interval'])} {unit}, mean {number(summary['mean_interval'])} {unit}"],
        ["final state", number(summary["final_state"][:8], 4) + " …" * (len(summary["final_state"]) > 8)],
        [
            "solves",
            f"{solver['solves']} ({solver['failures']} failed, {solver['fallbacks']} by the fallback), "
            f"median {number(1e3 * (solver['median_seconds'] or 0), 2)} ms",
        ],
    ]
    if errors := summary.get("tracking_error"):
        figures.append(["RMS error", ", ".join(f"{name} {number(error, 3)}" for name, error in errors.items())])
    if summary["latency"]["max"]:
        latency = ", ".join(f"{key} {number(value)} {unit}" for key, value in summary["latency"].items())
        figures.append(
            ["sample to actuation", f"{latency}; {number(summary['delay_compensation'])} {unit} compensated"]
        )
    if clock := summary["realtime"]:
        figures.append(
            ["missed deadlines", f"{clock['missed_deadlines']}; at worst {1e3 * clock['max_lateness']:.1f} ms late"]
        )
    checks = [
        [c["name"], number(c["promised"]), number(c["observed"]), number(c["kept"])]
        for c in summary["certificate"]["checks"]
    ]
    tables = [
        Table("Packets", ["link", *(name.replace("_", " ") for name in columns)], links, apart),
        Table("Control", [], figures),
        Table("Promises", ["", "promised", "observed", "kept"], checks),
        *design_tables(design, brief=False),
    ]
    others = [line for line in dict.fromkeys(summary["warnings"] + design["notes"]) if line not in alarms]
    return Digest(verdict, others, tables, alarming=bool(alarms))
