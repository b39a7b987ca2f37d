"""A comparison in words and tables: first what to use, then how the paper's integral trigger fares."""

from ..digest import Json, Table, number
from .points import METRICS, estimate, points_table


def _share(saved: Json) -> str:
    if saved["mean"] is None:
        return "–"
    low, high = saved["ci95"] or (0, 0)
    return f"{saved['mean']:+z.0%}" + (f" ({low:+z.0%} to {high:+z.0%})" if high - low > 1e-9 else "")


def _outcome(saving: Json, kind: str) -> str:
    saved, packets = saving["packets_saved"][kind], saving["packets"]
    if saved["mean"] is None:
        if packets["integral"] is None:
            return f"does not get there, and {kind} does" if packets[kind] else f"does not get there, nor does {kind}"
        return f"gets there with {packets['integral']:.0f} packets, and no {kind} setting tried does"
    low, high = saved["ci95"] or (saved["mean"], saved["mean"])
    counts = f"{packets['integral']:.0f} packets against {packets[kind]:.0f}"
    if low <= 0 <= high or abs(saved["mean"]) < 0.005:
        return f"does not win against {kind}: no clear difference ({counts})"
    if saved["mean"] < 0:
        return f"does not win against {kind}: it needs {-saved['mean']:.0%} more ({counts})"
    return f"saves {saved['mean']:.0%} against {kind} ({counts})"


def _setting(settings: Json) -> str:
    name = "period" if "trigger.period" in settings else "level"
    return f"{name} {number(settings[f'trigger.{name}'], 6)}"


def _described(curve: str) -> str:
    if curve in ("periodic", "aided periodic"):
        return f"the {'plain ' * (curve == 'periodic')}{curve} controller"
    name, joint, switch = curve.partition(" with ")
    owner = "" if name.startswith("lean ") or name.endswith("(own)") else "paper's "
    return f"the {owner}{name} trigger{joint}{switch}"


def _fewer(saved: Json, resource: str) -> str:
    low, high = saved["ci95"] or (saved["mean"], saved["mean"])
    if low <= 0 <= high or abs(saved["mean"]) < 0.005:
        return f"about as many {resource} as"
    size = f"{saved['mean']:.1%}" if saved["mean"] > 0.99 else f"{abs(saved['mean']):.0%}"
    return f"{size} {'fewer' if saved['mean'] > 0 else 'more'} {resource} than"


def headline(found: Json) -> str:
    """One sentence, from the summary's `recommendation`."""
    use, curves, best = found["use"], found["curves"], found["best_periodic"]
    target = f"a cost within {100 * found['within']:g}% of the fastest periodic controller's"
    if not use:
        reached = any(curve["packets"] for curve in curves.values())
        if found["reference_cost"] is None or (reached and not found["checks"]):
            return "Nothing can be recommended: the fastest periodic controller failed or controlled badly."
        where = "kept to that on fresh seeds" if reached else "gets there without a failed run or a broken limit"
        return f"Nothing can be recommended for {target}: no setting {where}."
    advice = f"For {target}, use {_described(use['curve'])} at {_setting(use['settings'])}: it sends"
    packets = number(use["packets"], 3)
    wiring = ", provided that the sensor is wired to the actuator" if use["needs_wiring"] else ""
    packets_with_wiring = f"{packets} packets{wiring}"
    if "trigger.period" in use["settings"]:
        rivals = {name: c["packets"] for name, c in curves.items() if c["packets"] and not name.endswith("periodic")}
        if not (rival := min(rivals, key=rivals.__getitem__, default=None)):
            return f"{advice} {packets_with_wiring}, and no trigger gets there."
        needs = number(rivals[rival], 3)
        if rivals[rival] < use["packets"]:
            doubt = "but none of its settings with fewer packets held up"
            return f"{advice} {packets_with_wiring}; {_described(rival)} might do with {needs}, {doubt}."
        best_trigger = f"the best, {_described(rival)}, needs {needs}"
        return f"{advice} {packets_with_wiring}, and no trigger needs fewer ({best_trigger})."
    if best is None:
        return f"{advice} {packets_with_wiring}, and no periodic controller gets there."
    which = "plain" if best == "periodic" else "aided"
    counts = f"{packets} against {number(curves[best]['packets'], 3)} for the {which} one"
    fewer = _fewer(use["packets_saved"], "packets")
    return f"{advice} {fewer} the best periodic controller ({counts}){wiring}."


def _besides(found: Json) -> list[str]:
    use, copy = found["use"], found["switches"].get("plan_copy")
    if not use or "trigger.period" in use["settings"] or not found["best_periodic"]:
        return []
    fewer = _fewer(use["bytes_saved"], "bytes").replace(" bytes", "")
    line = f"It sends {number(use['bytes'], 3)} bytes, {fewer} the periodic controller that needs fewest."
    if use["curve"] not in found["curves"]:  # a switch is turned back
        packets, size = (number(found["curves"][found["switches_of"]][key], 3) for key in ("packets", "bytes"))
        line += f" With all four switches on, it needs {packets} packets and {size} bytes."
    if use["needs_wiring"] and copy and not use["settings"].get("scheme.plan_copy"):
        fewer = copy["packets"] and f"needs {_fewer(copy['packets_saved'], 'packets')} the best periodic controller"
        line += f" With a copy, {_described(found['switches_of'])} {fewer or 'does not get there'}."
    return [line]


def _checked(checks: list[Json]) -> list[str]:
    def outcome(check: Json) -> str:
        if check["unsound"]:
            return f"failed, controlled badly or broke a limit in {check['unsound']} of the runs"
        if not check["reference_cost"]:
            return f"cost {number(check['cost'])}"
        return f"cost {check['cost'] / check['reference_cost']:.3f} times the fastest periodic controller's"

    if not checks:
        return []
    first, last, seeds = checks[0], checks[-1], checks[0]["seeds"]
    on = f"seed {seeds[0]}" if len(seeds) == 1 else f"seeds {seeds[0]} to {seeds[-1]}"
    lines = [f"On {on}, which the search did not use,"]
    if last["passed"]:
        lines.append(f"it {outcome(last)}, with {number(last['packets'], 3)} packets.")
    if not first["passed"]:
        lines.append("The" if last["passed"] else "the")
        lines.append(
            f"first choice, {first['curve']} at {_setting(first['settings'])}, {outcome(first)}, and was dropped"
        )
        more = len(checks) - 1 - last["passed"]
        lines[-1] += f", as {'was' if more == 1 else 'were'} {more} more." if more else "."
    return [" ".join(lines)]


def _needs_tables(found: Json, points: list[Json]) -> list[Table]:
    failed = {check["point"] for check in found["checks"] if not check["passed"]}

    def row(name: str, needs: Json) -> list[str]:
        setting = "none gets there" if needs["point"] is None else _setting(points[needs["point"]]["settings"])
        if needs["point"] in failed:
            setting += " (failed its check)"
        traffic = [number(needs[key], 3) for key in ("packets", "bytes")]
        return [name, setting, *traffic, _share(needs["packets_saved"]), _share(needs["bytes_saved"])]

    header = ["", "cheapest setting", "packets", "bytes", "packets saved", "bytes saved"]
    ranked = sorted(found["curves"].items(), key=lambda item: item[1]["packets"] or float("inf"))
    note = (
        "Traffic is read off each curve where it crosses that cost, so it may lie below that of the setting. Savings "
        "are against the better periodic controller; a negative one is a loss. In brackets: the 95% interval."
    )
    if failed:
        note += " A setting that failed its check missed the cost, or had a violation, on fresh seeds."
    title = f"Needed for a cost of {number((1 + found['within']) * (found['reference_cost'] or 0))}"
    tables = [Table(title, header, [row(*item) for item in ranked], note)] if ranked else []
    if lean := found["switches_of"]:
        rows = [row("all four on", found["curves"][lean])]
        rows += [row(needs["curve"].removeprefix(f"{lean} "), needs) for needs in found["switches"].values()]
        note = "A switch is recommended turned back only where that saves over 5% of the packets, beyond the interval."
        tables.append(Table(f"The same for {_described(lean)}, with one switch turned back", header, rows, note))
    return tables


def compare_digest(summary: Json) -> tuple[list[str], list[Table]]:
    verdict, tables = _integral_digest(summary)
    if not (found := summary.get("recommendation")):  # older folders have none
        return verdict, tables
    in_paper = [f"In the paper's scheme, f{line[1:]}" for line in verdict if "scenario's level" in line]
    tables = [table._replace(title=f"The paper's scheme: {table.title.lower()}") for table in tables[:-1]] + tables[-1:]
    return (
        [headline(found), *_besides(found), *_checked(found["checks"]), *in_paper],
        _needs_tables(found, summary["points"]) + [table._replace(brief=False) for table in tables],
    )


def _integral_digest(summary: Json) -> tuple[list[str], list[Table]]:
    points, savings = summary["points"], summary["savings"]
    verdict = [
        f"For {saving['target']}, the integral trigger "
        + "; it ".join(_outcome(saving, kind) for kind in saving["packets_saved"])
        + "."
        for saving in savings
        if "scenario" in saving["target"] or "5%" in saving["target"]
    ] or ["No saving can be stated: the reference settings had failed runs."]
    tables = []
    for resource in ("packets", "bytes") if savings else ():
        kinds, others = list(savings[0][resource]), list(savings[0]["packets_saved"])
        rows = [
            [
                s["target"],
                *(number(s[resource][kind], 3) for kind in kinds),
                *(_share(s[f"{resource}_saved"][kind]) for kind in others),
            ]
            for s in savings
        ]
        note = (
            "Each trigger at its own cheapest setting that meets the target; the periodic one may slow down until "
            "it plays out its whole plan. A negative saving is a loss. In brackets: the 95% interval, by resampling "
            "the seeds."
        )
        header = ["target", *kinds, *(f"saved against {kind}" for kind in others)]
        tables.append(
            Table(f"{resource.capitalize()} needed for equal performance", header, rows, note * (resource == "packets"))
        )
    keys = [key for key in METRICS if key != "samples_per_run"]
    rows = []
    for index, entry in enumerate(summary["side_by_side"]):
        point = points[entry["point"]]
        kind, setting = point["settings"].items()
        name = f"{kind[1]}, {setting[0].split('.')[1]} {number(setting[1], 3)}"
        rows.append([name, *(estimate(point["mean"][key], point["ci95"][key]) for key in keys)])
        if index:
            rows.append(
                [
                    "   minus integral, paired",
                    *(estimate(entry["difference"][key], entry["ci95"][key]) for key in keys),
                ]
            )
    note = "The scenario's level, the other triggers at the nearest number of packets, and the fastest periodic one."
    tables.append(Table("Side by side", ["trigger", *(METRICS[key] for key in keys)], rows, note))
    return verdict, [*tables, points_table(summary, brief=False)]
