"""The running totals of a run, from which its summary is made."""

import numpy as np

from ..core.arrays import Array
from ..core.design.outcome import Design
from ..core.model.tracking import Targets
from ..core.network.messages import Tally
from ..core.results.sinks import Sink
from .course import Course
from .instruments import Tracking
from .ledger import Ledger
from .limits import Breaches
from .pace import WallClock
from .regions import Distances


class Record:
    def __init__(self, design: Design, sink: Sink) -> None:
        self.design = design
        self.scenario = scenario = design.scenario
        self.ledger = Ledger(scenario, sink)
        self.tallies: dict[str, Tally] = {}
        self.clock: WallClock | None = None
        self.tick = 0
        self.x = np.array(scenario.plant.x0)
        self.cost = 0.0
        self.max_error = self.max_disturbance = self.integration_error = 0.0
        self.distances = Distances(design)
        self.out_of_plan = 0
        self.targets, self.tracking = Targets(scenario), Tracking(scenario)
        self.course = Course(scenario, design.gauge, self.targets.one(0).x)
        self.rows = 0  # of the trajectory
        extents = np.sqrt(np.diag(np.linalg.inv(design.tuning.P)))
        self.breaches = Breaches(scenario, design.gauge.size * extents)

    @property
    def final_distance(self) -> float:
        return self.design.gauge.distance(self.x - self.targets.one(self.tick).x)

    def distances_from_target(self) -> Array:
        """At the course's snapshots."""
        snapshots = self.course.snapshots
        return self.design.gauge.distances(snapshots.states - snapshots.targets)
