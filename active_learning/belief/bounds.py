"""Runs that gave only a bound, for a learner that would take them for crashes."""

from dataclasses import dataclass, replace

from surrogate_rare.active_learning.belief.dataset import Dataset
from surrogate_rare.active_learning.belief.fit import Learner, Wrapper
from surrogate_rare.active_learning.belief.system.runs import SystemRuns
from surrogate_rare.problem import Problem
from surrogate_rare.settling import settled
from surrogate_rare.simulators.runs import Runs
from surrogate_rare.tensors import to_tensor


@dataclass(frozen=True)
class BoundsAware(Wrapper):
    """Unless the surrogate `knows_bounds`, it sees a plateau at each, on the right side."""

    learner: Learner
    problem: Problem
    quantile: bool
    knows_bounds: bool

    def read(self, runs: Runs) -> Dataset:
        filled, sides = settled(runs, self.problem, quantile=self.quantile)
        data = self.learner.read(filled)
        if sides is None or not self.knows_bounds:
            return data
        limits = self.problem.event.limits(runs.layout)
        oriented = to_tensor(limits.oriented(sides.astype(float)), data.points.device)
        if isinstance(data, SystemRuns):
            return replace(data, table_sides=oriented)
        return replace(data, sides=oriented[:, 0])
