"""From independent weighted draws to a probability or a quantile, in bounded memory."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from scipy import special
from torch import Tensor

from surrogate_rare.estimators.base import Estimate, LimitState, WeightedPoints, log_interval
from surrogate_rare.estimators.sides import NEAR_ONE, from_the_safe_side
from surrogate_rare.randomness import Random
from surrogate_rare.result import Interval, Status

KEPT_FAILURES = 20_000
FEWEST_EFFECTIVE_POINTS = 20


class EitherQuestion(ABC):
    """An estimator that finds a probability, or the level with a `target` one, in the same way."""

    def estimate(self, limit_state: LimitState, *, budget: int, random: Random) -> Estimate:
        return self._run(limit_state, None, budget, random)

    def quantile(
        self, limit_state: LimitState, probability: float, *, budget: int, random: Random
    ) -> Estimate:
        return self._run(limit_state, probability, budget, random)

    @abstractmethod
    def _run(
        self, limit_state: LimitState, target: float | None, budget: int, random: Random
    ) -> Estimate: ...


def binomial_interval(count: int, total: int) -> Interval:
    """Clopper and Pearson's exact interval, which still bounds the probability at a count of 0."""
    low = special.betaincinv(count, total - count + 1, 0.025) if count else 0.0
    high = special.betainccinv(count + 1, total - count, 0.025) if count < total else 1.0
    return float(low), float(high)


def student_interval(probability: float, variation: float, freedom: float) -> Interval:
    """`log_interval` for a variance that is itself estimated, with these degrees of freedom."""
    return log_interval(probability, variation, float(special.stdtrit(max(freedom, 2), 0.975)))


def flagged(estimate: Estimate, warning: str) -> Estimate:
    """The estimate, marked as one that its own method doubts."""
    return replace(estimate, status=Status.UNRELIABLE, warnings=(*estimate.warnings, warning))


def quantile_of(
    sample: WeightedPoints, probability: float, interval_of: Callable[[Tensor], Interval]
) -> Estimate:
    """The level with `probability` below it, and an interval that needs no density.

    `interval_of(inside)` is the interval of the probability of the points marked `inside`.
    """
    level = sample.level_at(probability)
    inside = sample.values <= level
    found, (low, high) = float(sample.weights[inside].sum()), interval_of(inside)
    finest = float(sample.weights[sample.values.argmin()])
    least, most = probability * found / high, probability * found / max(low, 1e-300)
    estimate = Estimate(
        probability=probability,
        interval=(low, high),
        level=level,
        level_interval=(
            sample.level_at(least) if least >= finest else -math.inf,
            sample.level_at(most) if most <= float(sample.weights.sum()) else math.inf,
        ),
        failures=sample[inside],
    )
    if probability < finest:
        return flagged(estimate, "The sampler did not get as far as this probability.")
    if not low <= probability <= high:
        return flagged(
            estimate,
            f"No threshold has this probability: the one returned has about {found:.2g}. "
            "The output is probably tied there.",
        )
    return estimate


class Tally:
    """Takes `size` draws block by block, with log-weights f / h, or none for draws from f.

    Given a `target` probability it keeps the lowest values, and answers with the quantile.
    """

    def __init__(self, size: int, target: float | None = None) -> None:
        self.size, self.target = size, target
        self.n_drawn = self.n_failed = 0
        self._weighted = False
        # One sample, not a piece a block: small leftovers keep freed blocks from being reused.
        self._kept: list[WeightedPoints] = []
        self._stride = 1  # one failure in so many is kept
        self._failing = np.full(3, -np.inf)  # logs of the sums of w, w^2 and w^4
        self._heaviest_failing = -math.inf  # a logarithm too
        self._mass = 0.0
        self._heaviest = 1.0

    def add(self, points: Tensor, values: Tensor, log_weights: Tensor | None = None) -> None:
        self._weighted = log_weights is not None
        logs = torch.zeros_like(values) if log_weights is None else log_weights
        weights, failing = logs.exp(), values < 0
        block = WeightedPoints(points, values, weights / self.size)
        if self.target is not None:
            kept = WeightedPoints.joined([*self._kept, block])
            edge = kept.level_at(8 * self.target + 100 * float(kept.weights[kept.values.argmin()]))
            self._kept = [kept[kept.values <= edge]]
        else:
            rows = failing.nonzero()[-self.n_failed % self._stride :: self._stride, 0]
            kept = WeightedPoints.joined([*self._kept, block[rows]])
            while len(kept) > KEPT_FAILURES:
                kept, self._stride = kept[::2], 2 * self._stride
            self._kept = [kept]
        self._failing = np.logaddexp(self._failing, _power_sums(logs[failing]))
        self._heaviest_failing = max(self._heaviest_failing, _largest(logs[failing]))
        self._mass += float(weights.sum())
        self._heaviest = max(self._heaviest, float(weights.max()))
        self.n_drawn += len(values)
        self.n_failed += int(failing.sum())

    def so_far(self) -> tuple[float, Interval]:
        size = self.n_drawn
        if not self._weighted:
            return self.n_failed / size, binomial_interval(self.n_failed, size)
        # The most that can hide where no draw fell: a few of the heaviest weights, and whatever
        # share of the inputs' law the draws did not account for.
        unseen = self._heaviest * binomial_interval(0, size)[1] + max(0, 1 - self._mass / size)
        if self.n_failed == 0:
            return 0.0, (0.0, min(1.0, unseen))
        probability, interval = self._mean(self._failing, self._heaviest_failing)
        if self.n_failed == size and unseen < 0.5 and 3 * probability - 2 * interval[0] >= 1:
            return 1.0, (1 - unseen, 1.0)  # every draw failed, and together they weigh about 1
        return probability, interval

    def estimate(self) -> Estimate:
        kept = WeightedPoints.joined(self._kept)
        if self.target is None:
            probability, interval = self.so_far()
            failures = kept.scaled_to(probability)
            estimate = Estimate(probability=probability, interval=interval, failures=failures)
            sums = self._failing
        else:
            logs = (kept.weights * self.size).log()
            estimate = quantile_of(kept, self.target, lambda inside: self._interval(logs[inside]))
            sums = _power_sums(logs[kept.values <= kept.level_at(self.target)])
        if not self._weighted or estimate.probability in (0, 1):
            return estimate
        effective = math.exp(2 * sums[0] - sums[1])
        estimate = replace(estimate, details={"effective_sample_size": effective})
        if effective >= FEWEST_EFFECTIVE_POINTS:
            return estimate
        return flagged(
            estimate,
            f"The weights are degenerate: the estimate rests on about {effective:.0f} effective "
            "points, so part of the failure domain is hardly sampled and the truth may lie above "
            "the interval. Raise the budget, or try 'subset'.",
        )

    def _interval(self, log_weights: Tensor) -> Interval:
        if not self._weighted:
            return binomial_interval(len(log_weights), self.n_drawn)
        return self._mean(_power_sums(log_weights), _largest(log_weights))[1]

    def _mean(self, log_sums: np.ndarray, log_heaviest: float) -> tuple[float, Interval]:
        first, second, fourth = log_sums.tolist()
        probability = min(1.0, math.exp(first) / self.n_drawn)
        variance = max(math.exp(second - 2 * first) - 1 / self.n_drawn, self.n_drawn**-2)
        # When a few large weights make the variance, it has few degrees of freedom.
        freedom = math.exp(2 * second - fourth)
        low, high = student_interval(probability, math.sqrt(variance), freedom)
        # A sample that lacks the rare large weights is low in mean and variance alike. So the
        # upper end is that of a sample with one more of the heaviest, as an exact count's is.
        share = math.exp(log_heaviest - first)
        variation = math.sqrt(variance + share**2) / (1 + share)
        high = max(high, student_interval(probability * (1 + share), variation, freedom)[1])
        return probability, (low, high)


def counted(values: Tensor, target: float | None) -> Estimate:
    """From limit-state values that are already there, drawn from the inputs' own law."""
    if target and target > NEAR_ONE:
        return from_the_safe_side(counted(-values, 1 - target))
    tally = Tally(len(values), target)
    tally.add(values[:, None], values)
    return tally.estimate()


def _largest(log_weights: Tensor) -> float:
    return float(log_weights.max()) if len(log_weights) else -math.inf


def _power_sums(log_weights: Tensor) -> np.ndarray:
    return np.array([float((power * log_weights).logsumexp(0)) for power in (1, 2, 4)])
