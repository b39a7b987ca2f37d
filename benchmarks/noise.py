"""Does the integral trigger beat the pointwise one on noisy states? python benchmarks/noise.py [PLANT …]

It prints the table of docs/measurements.md: the packets that each trigger needs, on raw and on filtered states, for
1.25 times the cost of a periodic controller at each plan interval on the raw states. Nothing is timed.
"""

import os
import sys

os.environ |= {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}

import numpy as np

import etmpc
from etmpc.controller.planner import Planner
from etmpc.core.design.tuning.trigger_level import at_level
from etmpc.launch.study.compare.savings import needed
from etmpc.launch.study.rows import is_sound
from etmpc.launch.study.trials import trial

MARGIN = 1.25
HORIZONS = 8
SEEDS = 5
RESAMPLES = 400
BOUNDS = {"cart": 0.05, "pendulum": 0.5}
SHARES = (0.1, 0.5)  # each state's noise, as a share of its RMS offset under periodic control without noise
RUNG = {"integral": 2.0, "pointwise": 2**0.5}
MOST_RUNGS = 24


def at_rest(name):
    """The bundled plant at its operating point under held pushes, with no terminal set to interfere."""
    scenario = etmpc.load(name)
    T = scenario.controller.horizon
    return etmpc.load(
        name,
        {f"controller.{key}": None for key in ("kappa", "epsilon", "alpha", "contraction")}
        | {"plant.x0": scenario.plant.x_eq, "controller.constraint": "none"}
        | {"disturbance": {"kind": "uniform", "bound": BOUNDS[name], "hold": T / 10}, "run.duration": HORIZONS * T}
        | {"trigger": {"kind": "periodic", "level": 1.0}},
    )


def runs(design):
    """Packets and cost for each seed. A run that is a violation costs infinity."""
    planner = Planner(design.scenario, design.tuning)
    rows = [trial(design, seed, planner) for seed in range(SEEDS)]
    sound = [is_sound(row) for row in rows]
    return np.array(
        [(row["packets"], row["cost"]) if ok else (1e9, np.inf) for row, ok in zip(rows, sound, strict=True)]
    )


def ladder(design, level, periodic):
    """Down from a level that hardly fires, until the cost is safely met or the packets pass the periodic ones."""
    (most, yardstick), rungs = periodic.mean(axis=0), []
    while len(rungs) < MOST_RUNGS:
        rungs.append(runs(at_level(design, level, designs_margin=False)))
        packets, cost = rungs[-1].mean(axis=0)
        if cost < 0.96 * MARGIN * yardstick or (np.isfinite(cost) and packets > 1.5 * most):
            break
        level /= RUNG[design.scenario.trigger.kind]
    return np.array(rungs)


def cells(ladders, periodic):
    """Each trigger's packets, then their ratio with its 95% interval over the seeds."""

    def packets(seeds):
        target = MARGIN * periodic[seeds, 1].mean()
        return [needed(*rungs[:, seeds].mean(axis=1).T, target) or np.nan for rungs in ladders]

    found = packets(np.arange(SEEDS))
    ratios = [np.divide(*packets(draw)) for draw in np.random.default_rng(0).integers(SEEDS, size=(RESAMPLES, SEEDS))]
    ratio = "–" if np.isnan(found).any() else f"{found[0] / found[1]:.2f}"
    if np.isfinite(ratios).mean() >= 0.95:
        ratio += " ({:.2f} to {:.2f})".format(*np.nanpercentile(ratios, [2.5, 97.5]))
    return [*("not reached" if np.isnan(count) else f"{count:.0f}" for count in found), ratio]


def measure(name):
    scenario = at_rest(name)
    quiet = etmpc.run(scenario, in_process=True)
    spread = np.sqrt(np.mean((quiet.x - scenario.plant.x_eq) ** 2, axis=0))
    top = 4 * float(np.sqrt(spread**2 @ np.diag(quiet.design["P"])))
    tops = {"integral": top * scenario.controller.horizon / 4, "pointwise": top}
    for share in SHARES:
        sensors = [{"sensor": {"noise": share * spread, "filter": filters}} for filters in (False, True)]
        periodic = runs(etmpc.design(scenario, sensors[0]))
        row = [name, f"{share:g}", f"{periodic[:, 0].mean():.0f}"]
        for sensor in sensors:
            designs = {kind: etmpc.design(scenario, sensor | {"trigger.kind": kind}) for kind in RUNG}
            row += cells([ladder(designs[kind], tops[kind], periodic) for kind in RUNG], periodic)
        print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(BOUNDS):
        sys.exit(f"unknown plant {unknown.pop()!r}; choose from {', '.join(BOUNDS)}")
    print("| plant | noise | periodic | raw: integral | pointwise | ratio | filtered: integral | pointwise | ratio |")
    print("| --- " * 9 + "|")
    for plant in sys.argv[1:] or BOUNDS:
        measure(plant)
