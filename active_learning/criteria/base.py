"""What a criterion is given, and what it must return."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from torch import Tensor

from surrogate_rare.active_learning.belief.base import Belief
from surrogate_rare.active_learning.interval.assessment import Region
from surrogate_rare.randomness import Random
from surrogate_rare.surrogates.base import TrainingData


@dataclass(frozen=True)
class Context:
    """The state of a study, in standard normal space.

    Attributes:
        model: The surrogate's margin, with `predict` and `covariance`; failure is below 0.
        region: Weighted points for integrals over the inputs' law, wherever failure is plausible.
        evaluated: The points already run or under way, (n, d).
        spread: The factor by which the interval widens the surrogate's standard deviation.
        runs: The finished runs with their values.
    """

    model: Belief
    region: Region
    evaluated: Tensor
    spread: float
    random: Random
    runs: TrainingData | None = None


@runtime_checkable
class Criterion(Protocol):
    """One that calls `covariance` sets `needs_covariance = True`, so that a surrogate without one
    is refused before any run."""

    def score(self, points: Tensor, context: Context) -> Tensor:
        """(n, d) -> (n,). The highest is run next."""
        ...
