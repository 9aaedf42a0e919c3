"""The probability of passing the problem's threshold."""

from dataclasses import replace

import numpy as np

from surrogate_rare.active_learning.belief.dataset import Dataset
from surrogate_rare.active_learning.belief.fit import Fit
from surrogate_rare.active_learning.interval.final import final_probability
from surrogate_rare.active_learning.questions.base import Question, too_little_to_learn
from surrogate_rare.active_learning.step import Step
from surrogate_rare.estimators.base import Estimate
from surrogate_rare.estimators.plain.monte_carlo import binomial_interval
from surrogate_rare.result import Status
from surrogate_rare.tensors import to_numpy


class Probability(Question):
    def level(self, runs: Dataset, fit: Fit) -> float:
        assert runs.training.level is not None
        return runs.training.level

    def estimate(self, step: Step) -> Estimate:
        found = final_probability(step) if step.is_fitted else _by_counting(step.runs)
        is_exact = step.runs.is_exhaustive and step.runs.space.is_independent
        return _summed(found, step.runs) if is_exact else found


def _summed(found: Estimate, runs: Dataset) -> Estimate:
    """Every point has run, so the chances of those that failed add up to the answer."""
    assert runs.threshold is not None
    states, rows = runs.space.states, np.unique(to_numpy(runs.points), True, axis=0)[1]
    places = states.of(runs.points[rows.tolist()]).items()
    chances = np.prod([states.laws[axis].chances[to_numpy(at)] for axis, at in places], axis=0)
    values = to_numpy(runs.values)[rows]
    failed, crashed = chances[values < runs.threshold].sum(), chances[np.isnan(values)].sum()
    low = min(float(failed + crashed * (runs.crash_means == "failure")), 1.0)
    high = min(float(failed + crashed * (runs.crash_means != "safe")), 1.0)
    status = Status.CONVERGED if low == high else Status.STOPPED
    probability = low if runs.mirrored else high  # for the user, an unexplained crash is a failure
    return replace(found, probability=probability, interval=(low, high), status=status, warnings=())


def _by_counting(runs: Dataset) -> Estimate:
    """With no outputs to tell apart, all that is left is how many of the runs failed."""
    data = runs.training
    assert data.level is not None
    failures, size = int((data.values < data.level).sum()), len(data.values)
    if runs.crash_means != "safe":
        crashes = int(runs.crashed.sum())
        failures, size = failures + crashes, size + crashes
    enough = size >= 3 and not runs.crashed.any()
    return Estimate(
        probability=failures / size if size else 0.0,
        interval=binomial_interval(failures, size) if enough else (0.0, 1.0),
        warnings=(too_little_to_learn(runs),),
    )
