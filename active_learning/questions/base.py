"""What the loop asks of its question."""

from dataclasses import dataclass

from surrogate_rare.active_learning.belief.dataset import Dataset
from surrogate_rare.active_learning.belief.fit import Fit
from surrogate_rare.active_learning.interval.sampling import Sampling
from surrogate_rare.active_learning.step import Step
from surrogate_rare.estimators.base import Estimate


@dataclass
class Question:
    """`sampling` draws the inputs from their law, and so aims the runs of the next fit."""

    sampling: Sampling

    def level(self, runs: Dataset, fit: Fit) -> float:
        """Where failure begins."""
        raise NotImplementedError

    def value(self, level: float) -> float | None:
        """The output at that level, if that is what the user asks for."""
        return None

    def is_settled(self, step: Step, done: bool) -> bool:
        """The last word on the stop, given whether the loop is `done` with the present aim."""
        return done

    def estimate(self, step: Step) -> Estimate:
        """The answer, also from a step without a fit."""
        raise NotImplementedError


def too_little_to_learn(runs: Dataset) -> str:
    size = len(runs.training.values)
    if size < 3:
        return "There are too few runs with an output to say anything yet."
    return (
        f"All {size} runs gave the same output, so the interval rests on their number alone. "
        "Check that the model uses its inputs; an output that varies would guide the search."
    )
