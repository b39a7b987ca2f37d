"""How many loops fit on a channel: python benchmarks/capacity.py [--runs N] [PLANT, DISTURBANCE or CHANNEL …]

It prints a table of docs/measurements.md. The plants and disturbances are those of savings.py, in shorter runs.
It counts loops and times nothing, so the machine need not be idle.
"""

import argparse
import itertools
import math
import statistics
from concurrent.futures import ProcessPoolExecutor

from savings import BOUNDS, disturbances

import etmpc

HORIZONS = 8
CHOICES = ("pendulum", "quadrotor"), ("held", "steps", "burst"), ("802.15.4", "can", "aloha")
CONTROLLERS = ("periodic", "aided periodic", "lean")


def case(plant, name, kind, runs):
    base = etmpc.load(plant)
    settings = {
        "plant.x0": base.plant.x_eq,
        "run.duration": HORIZONS * base.controller.horizon,
        "disturbance": disturbances(base.controller.horizon)[name] | {"bound": BOUNDS[plant]},
        "channel.kind": kind,
    }
    return etmpc.capacity(base, settings, runs=runs, jobs=1).summary["controllers"]


def ratio(found, other):
    lean, theirs = found["lean"]["loops"], found[other]["loops"]
    return lean / theirs if theirs else math.inf if lean else 1.0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*")
    parser.add_argument("--runs", type=int, default=1)
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    plants, names, kinds = ([name for name in names if name in arguments.only] or names for names in CHOICES)
    cases = [(plant, name, kind) for kind, plant, name in itertools.product(kinds, plants, names)]
    header = ["channel", "plant", "disturbance", *CONTROLLERS, "lean over periodic", "over aided", "hit at once"]
    print("| " + " | ".join(header) + " |\n" + "| --- " * len(header) + "|")
    results = {}
    with ProcessPoolExecutor(arguments.jobs) as pool:
        futures = {each: pool.submit(case, *each, arguments.runs) for each in cases}
        for (plant, name, kind), future in futures.items():
            found = results[plant, name, kind] = future.result()
            cells = [kind, plant, name, *(str(found[each]["loops"]) for each in CONTROLLERS)]
            cells += [f"{ratio(found, other):.1f}" for other in CONTROLLERS[:2]]
            cells.append(", ".join(str(found[each]["under_common_disturbance"]) for each in CONTROLLERS))
            print("| " + " | ".join(cells) + " |", flush=True)
    for label, chosen in (("802.15.4 and CAN", ("802.15.4", "can")), ("ALOHA", ("aloha",))):
        if own := [found for (*_, kind), found in results.items() if kind in chosen]:
            medians = [statistics.median(ratio(found, other) for found in own) for other in CONTROLLERS[:2]]
            print(
                "\n{}: in the median, lean fits {:.2f} times periodic's loops, and {:.2f} times aided's".format(
                    label, *medians
                )
            )


if __name__ == "__main__":
    main()
