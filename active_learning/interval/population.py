"""AK-MCS's fixed Monte Carlo population."""

from dataclasses import dataclass

import torch
from torch import Tensor

from surrogate_rare.active_learning.criteria.base import Context, Criterion
from surrogate_rare.active_learning.selection.candidates import shortlist
from surrogate_rare.errors import require_count
from surrogate_rare.estimators.base import Estimate, LimitState
from surrogate_rare.estimators.plain.monte_carlo import block_sizes
from surrogate_rare.estimators.weighing import Tally, flagged
from surrogate_rare.randomness import Random

FEWEST_FAILURES = 20


@dataclass(frozen=True)
class Population:
    """Monte Carlo on the same points at every step, which the final estimate extends.

    It also serves as the candidates. `size` is the part that the surrogate is refined on; a method
    that has it as its estimator sets that to its `samples`.
    """

    size: int = 100_000

    def __post_init__(self) -> None:
        require_count("size", self.size)

    def points(self, dimension: int, random: Random) -> Tensor:
        """In standard normal space. A larger population begins with the smaller one."""
        return torch.stack([axis.normal(int(self.size)) for axis in _axes(dimension, random)], 1)

    def candidates(self, criterion: Criterion, context: Context) -> Tensor:
        points = self.points(context.evaluated.shape[1], context.random)
        return shortlist(criterion, points, context)

    def estimate(self, limit_state: LimitState, *, budget: int, random: Random) -> Estimate:
        return self._run(limit_state, Tally(budget), random)

    def quantile(
        self, limit_state: LimitState, probability: float, *, budget: int, random: Random
    ) -> Estimate:
        return self._run(limit_state, Tally(budget, probability), random)

    def _run(self, limit_state: LimitState, tally: Tally, random: Random) -> Estimate:
        axes = _axes(limit_state.dimension, random)
        for size in block_sizes(tally.size, limit_state.dimension):
            points = torch.stack([axis.normal(size) for axis in axes], dim=1)
            tally.add(points, limit_state(points))
        estimate = tally.estimate()
        if (failures := estimate.probability * self.size) >= FEWEST_FAILURES:
            return estimate
        return flagged(
            estimate,
            f"The population of {self.size:,} points is too small for this probability: about "
            f"{failures:.0f} of them fail. Raise samples, or use 'ak-ss' or 'auto'.",
        )


def _axes(dimension: int, random: Random) -> list[Random]:
    """A stream for each input, so that the loop's extra input leaves the others as they are."""
    return [random.root().stream("population", axis) for axis in range(dimension)]
