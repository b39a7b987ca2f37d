"""Solve times and optimal costs, on the same states for all three."""

import numpy as np
from cases import export, line, timed
from plain import PlainMpc
from with_do_mpc import DoMpc

import etmpc
from etmpc.controller.planner import Planner

MEDIAN_TARGETS = {"cart": "≥ 10", "pendulum": "≥ 5", "quadrotor": "≥ 5"}
# The pendulum's bundled force limit is never reached, so its scattered starts use a tighter one.
TIGHTER = {"pendulum": {"plant.u_min": [-10.0], "plant.u_max": [10.0]}}
BOXES = {"cart": [0.7, 0.7], "pendulum": [1.5, 0.6, 1.5, 1.5], "quadrotor": [2, 2, 0.8, 2, 2, 4]}
# Upside down and spinning fast, the quadrotor's problem has several local minima: a flip one way or the other.
TUMBLING = [2, 2, 4, 2, 2, 50]
SEEDS = 8
STARTS = 60


class Race:
    """Runs the three solvers in turn on each state, and keeps their times and their costs' errors."""

    def __init__(self, design, case):
        self.design, self.case = design, case
        self.do_mpc, self.plain, self.reference = DoMpc(case), PlainMpc(case), PlainMpc(case, tight=True)
        self._clear()
        self.sequence([(0, case.x0)])  # builds what is built on first use
        self._clear()

    def _clear(self):
        self.times, self.errors = [], []
        self.lost = self.fallbacks = self.at_limit = self.at_terminal = 0

    def sequence(self, samples):
        """One closed loop's samples, each solver warm-starting in its own way. Infeasible starts are skipped."""
        case, planner = self.case, Planner(self.design.scenario, self.design.tuning)
        planner.prepare()
        for solver in (self.do_mpc, self.plain, self.reference):
            solver.reset(samples[0][1])
        for tick, x in samples:
            inputs, reference = self.reference.solve(tick, x)
            if reference is None:
                continue
            ours, answer = timed(planner.plan, tick + 1, x)  # at tick 0 a failure would raise
            theirs, _ = timed(self.do_mpc.solve, tick, x)
            plain, (_, plain_cost) = timed(self.plain.solve, tick, x)
            self.times.append((ours, theirs, plain))
            costs = (answer.cost or None, self.do_mpc.cost(), plain_cost)
            self.errors.append([np.nan if cost is None else cost / reference - 1 for cost in costs])
            self.lost += answer.status == "candidate"
            self.fallbacks += answer.status == "fallback"
            self.at_limit += np.minimum(inputs - case.u_min, case.u_max - inputs).min() < 1e-6
            self.at_terminal += case.errors(self.reference.stages[-1, case.m :], case.x_eq) > 0.9999 * case.radii[-1]


def _closed_loop(name, folder):
    design, case, _ = export(name, folder)
    race = Race(design, case)
    for seed in range(SEEDS):
        result = etmpc.run(design.scenario, {"run.seed": seed}, in_process=True)
        ticks = [design.scenario.to_ticks(time) for time in result.summary["event_times"]]
        race.sequence([(tick, result.x[tick]) for tick in ticks])
    return race


def _scattered(name, folder, box):
    """Cold starts drawn uniformly from a box; those that the reference finds infeasible are drawn again."""
    design, case, _ = export(name, folder, TIGHTER.get(name, {}))
    race, random = Race(design, case), np.random.default_rng(0)
    while len(race.times) < STARTS:
        x = random.uniform(-1, 1, case.n) * box
        if case.errors(x, case.x_eq) <= case.radii[0]:
            race.sequence([(0, x)])
    return race


def _milliseconds(times):
    return "etmpc {:.2f} ms, do-mpc {:.1f} ms, plain {:.1f} ms".format(*(1e3 * times))


def measure(folder):
    for name, target in MEDIAN_TARGETS.items():
        loop, cold = _closed_loop(name, folder), _scattered(name, folder, BOXES[name])
        median = np.median(loop.times, axis=0)
        line(
            f"{name}: median of {len(loop.times)} closed-loop solves",
            _milliseconds(median),
            median[1] / median[0],
            target,
        )
        tail = np.percentile(loop.times + cold.times, 95, axis=0)
        line(f"{name}: 95th percentile, with {STARTS} cold starts added", _milliseconds(tail), tail[1] / tail[0], "≥ 2")
        tail = np.percentile(cold.times, 95, axis=0)
        hard = f"{cold.at_limit} at an input limit, {cold.at_terminal} at the terminal constraint"
        line(f"{name}: the same of the cold starts alone ({hard})", _milliseconds(tail), tail[1] / tail[0])
        errors = np.nanmax(np.abs(loop.errors + cold.errors), axis=0)
        found = "etmpc {:.0e}, do-mpc {:.0e}, plain {:.0e}".format(*errors)
        line(f"{name}: largest relative difference from IPOPT's tight cost", found, errors[0], "≤ 1e-5")
        lost = loop.lost + cold.lost
        line(
            f"{name}: starts that IPOPT solves and etmpc loses",
            f"{loop.fallbacks + cold.fallbacks} fallbacks",
            lost,
            "≤ 0",
        )
    race = _scattered("quadrotor", folder, TUMBLING)
    tail, ours = np.percentile(race.times, 95, axis=0), np.array(race.errors)[:, 0]
    line(f"quadrotor, tumbling: 95th percentile of {STARTS} cold starts", _milliseconds(tail), tail[1] / tail[0], "≥ 2")
    found = f"{(ours < -1e-5).sum()} better, {(ours > 1e-5).sum()} worse, {race.lost} lost; {race.fallbacks} fallbacks"
    line("quadrotor, tumbling: starts that end elsewhere than IPOPT's", found, (~(np.abs(ours) <= 1e-5)).sum(), "≤ 0")
