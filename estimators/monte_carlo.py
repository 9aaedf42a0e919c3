"""Crude Monte Carlo."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from scipy import stats

from surrogate_rare.estimators.base import Estimate, LimitState, WeightedPoints
from surrogate_rare.randomness import Random
from surrogate_rare.result import Interval, Step

BLOCK_VALUES = 1_000_000  # numbers drawn at a time, which bounds memory
KEPT_FAILURES = 20_000


def block_sizes(total: int, dimension: int) -> Iterator[int]:
    rows = max(1, BLOCK_VALUES // dimension)
    return (min(rows, total - start) for start in range(0, total, rows))


def binomial_interval(count: int, total: int) -> Interval:
    """Clopper and Pearson's exact interval, which still bounds the probability at a count of 0."""
    low = stats.beta.ppf(0.025, count, total - count + 1) if count else 0.0
    high = stats.beta.isf(0.025, count + 1, total - count) if count < total else 1.0
    return float(low), float(high)


@dataclass(frozen=True, kw_only=True)
class MonteCarlo:
    """Independent draws. A 10 % interval takes about 400 / probability of them."""

    def estimate(self, limit_state: LimitState, *, budget: int, random: Random) -> Estimate:
        count, total, kept = 0, 0, []
        for size in block_sizes(budget, limit_state.dimension):
            points = random.normal(size, limit_state.dimension)
            values = limit_state(points)
            failures = WeightedPoints(points, values, torch.ones_like(values))[values < 0]
            if count < KEPT_FAILURES:
                kept.append(failures)
            count, total = count + len(failures), total + size
            limit_state.report(Step(total, count / total, binomial_interval(count, total)))
        return Estimate(
            probability=count / total,
            interval=binomial_interval(count, total),
            failures=WeightedPoints.joined(kept)[:KEPT_FAILURES].scaled_to(count / total),
        )
