"""The bytes of the packed encoding, in the 24 cases of savings.py: python benchmarks/packing.py [--seeds N]

For each case it prints a lean plan's mean size in both encodings, from two runs that must cost the same. It also
prints the bytes that lean and aided periodic control need for 1.25 times the baseline's cost, both with packed packets.
"""

import argparse
import statistics
from concurrent.futures import ProcessPoolExecutor

from savings import BOUNDS, MARGIN, SCHEMES, SchemeCurve, disturbances, shared_design

import etmpc
from etmpc.launch.study.compare.savings import needed

PACKED = {"scheme.encoding": "packed"}


def plan_sizes(shared):
    """At the level that the design chooses."""
    lean = etmpc.design(shared, SCHEMES["lean"] | {"trigger.level": None}).scenario
    compact, packed = (etmpc.run(lean, keys, in_process=True).summary for keys in ({}, PACKED))
    if compact["cost"] != packed["cost"]:
        raise SystemExit(f"the costs differ: {compact['cost']} and {packed['cost']}")
    return [
        plans["bytes"] / plans["sent"] for plans in (run["packets"]["plan_to_actuator"] for run in (compact, packed))
    ]


def case(plant, name, seeds):
    shared, seeds = shared_design(plant, name, in_field=False), 1 if name in ("steady", "sine") else seeds
    baseline = SchemeCurve(shared, SCHEMES["periodic"], seeds).at(shared.interval_ticks, seeds)
    totals = []
    for scheme in ("aided", "lean"):
        means = SchemeCurve(shared, SCHEMES[scheme] | PACKED, seeds).around(baseline).mean(axis=1)
        totals.append(needed(means[:, 1], means[:, 2].clip(max=1e300), MARGIN * baseline[:, 2].mean()))
    return *plan_sizes(shared), *totals


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    cases, rows = [(plant, name, arguments.seeds) for plant in BOUNDS for name in disturbances(1)], []
    print(
        "| plant | disturbance | a compact plan | a packed one | aided periodic in all | lean |\n" + "| --- " * 6 + "|"
    )
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for (plant, name, _), row in zip(cases, pool.map(case, *zip(*cases, strict=True)), strict=True):
            rows.append(row)
            print(f"| {plant} | {name} | " + " | ".join(f"{value:.0f}" for value in row) + " |", flush=True)
    for label, first in (("a packed plan over a compact one", 0), ("lean's bytes over aided periodic's", 2)):
        ratios = [row[first + 1] / row[first] for row in rows]
        print(f"{label}: {min(ratios):.2f} to {max(ratios):.2f}, median {statistics.median(ratios):.2f}")


if __name__ == "__main__":
    main()
