"""The probability of passing the problem's threshold."""

from surrogate_rare.active_learning.belief.dataset import Dataset
from surrogate_rare.active_learning.belief.fit import Fit
from surrogate_rare.active_learning.interval.final import final_probability
from surrogate_rare.active_learning.questions.base import Question, too_little_to_learn
from surrogate_rare.active_learning.step import Step
from surrogate_rare.estimators.base import Estimate
from surrogate_rare.estimators.plain.monte_carlo import binomial_interval


class Probability(Question):
    def level(self, runs: Dataset, fit: Fit) -> float:
        assert runs.training.level is not None
        return runs.training.level

    def estimate(self, step: Step) -> Estimate:
        return final_probability(step) if step.is_fitted else _by_counting(step.runs)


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
