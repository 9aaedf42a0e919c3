"""AK-MCS's fixed Monte Carlo population."""

from dataclasses import dataclass

import torch

from surrogate_rare.estimators.base import Estimate, LimitState
from surrogate_rare.estimators.plain.monte_carlo import block_sizes
from surrogate_rare.estimators.weighing import Tally, flagged
from surrogate_rare.randomness import Random

FEWEST_FAILURES = 20


@dataclass(frozen=True)
class Population:
    """Monte Carlo on the same points at every step, which the final estimate extends.

    `size` is the part that the surrogate is refined on; the method sets it to its `samples`.
    """

    size: int = 100_000

    def estimate(self, limit_state: LimitState, *, budget: int, random: Random) -> Estimate:
        return self._run(limit_state, Tally(budget), random)

    def quantile(
        self, limit_state: LimitState, probability: float, *, budget: int, random: Random
    ) -> Estimate:
        return self._run(limit_state, Tally(budget, probability), random)

    def _run(self, limit_state: LimitState, tally: Tally, random: Random) -> Estimate:
        # A stream for each input, so that the loop's extra input leaves the others as they are.
        axes = [random.root().stream("population", axis) for axis in range(limit_state.dimension)]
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
