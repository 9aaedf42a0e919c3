"""A final sample that is as fine as the tolerance needs, whichever estimator began it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch

from surrogate_rare.estimators.base import Estimate, LimitState, relative_width
from surrogate_rare.estimators.importance.scouted import SMALLEST_BUDGET, ScoutedSampling
from surrogate_rare.randomness import Random

LANDMARKS = 64


@dataclass(frozen=True)
class ToppedUp:
    """If `estimator` misses the coefficient of `variation`, importance sampling goes on from it.

    Splitting would need a hundred times the points to get there by itself.
    """

    estimator: Any
    variation: float

    def estimate(self, limit_state: LimitState, *, budget: int, random: Random) -> Estimate:
        return self._run(
            lambda each, on, size: each.estimate(on, budget=size, random=random),
            limit_state, budget, random,
        )  # fmt: skip

    def quantile(
        self, limit_state: LimitState, probability: float, *, budget: int, random: Random
    ) -> Estimate:
        return self._run(
            lambda each, on, size: each.quantile(on, probability, budget=size, random=random),
            limit_state, budget, random,
        )  # fmt: skip

    def _run(
        self,
        ask: Callable[[Any, LimitState, int], Estimate],
        limit_state: LimitState,
        budget: int,
        random: Random,
    ) -> Estimate:
        first = ask(self.estimator, limit_state, budget)
        width = relative_width(first.probability, first.interval)
        if first.status or not first.failures or width <= 2.5 * self.variation:
            return first
        marks = [first.failures.points[random.resample(first.failures.weights, LANDMARKS)]]
        marks += [] if limit_state.landmarks is None else [limit_state.landmarks]
        guided = replace(limit_state, landmarks=torch.cat(marks))
        finer = ask(ScoutedSampling(variation=self.variation), guided, max(budget, SMALLEST_BUDGET))
        is_narrower = relative_width(finer.probability, finer.interval) < width
        # Importance sampling that has lost a mode is narrow and low.
        is_whole = finer.probability * (1 + 2 * width) >= first.probability
        return finer if is_narrower and is_whole and not finer.status else first
