"""How far the surrogate's failure probability could be from the true one."""

from dataclasses import dataclass

import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.base import Belief
from surrogate_rare.estimators.base import Estimate, Estimator, LimitState, relative_width
from surrogate_rare.estimators.half_spaces import HalfSpaces
from surrogate_rare.randomness import Random
from surrogate_rare.result import Interval
from surrogate_rare.tensors import normal_cdf

MOST_POINTS = 8000
TILT = 1.3  # the region is sampled more widely than the interval needs, to keep its weights even
NODES = 256
DRAWS = 600


@dataclass(frozen=True)
class Region:
    """Weighted points that stand for the inputs' law wherever failure is plausible."""

    points: Tensor
    weights: Tensor

    def nodes(self, importance: Tensor, size: int, random: Random) -> tuple[Tensor, Tensor]:
        """Rows and new weights of a smaller sample, drawn by weight times `importance`."""
        chances = self.weights * importance
        rows, counts = random.resample(chances, size).unique_consecutive(return_counts=True)
        return rows, counts * chances.sum() / (size * importance[rows])

    def likely_failures(self, belief: Belief, size: int, random: Random) -> Tensor:
        """Draws from the inputs' law where `belief` predicts failure; none if that is nowhere."""
        if not len(self.points):
            return self.points
        weights = self.weights * (belief.mean(self.points) < 0)
        if not float(weights.sum()) > 0:
            return self.points[:0]
        return self.points[random.resample(weights, size)]


@dataclass(frozen=True)
class Assessment:
    """The surrogate's probability, and the 95 % range of the true one, sampling error aside.

    `belief` is the one among those assessed that leaves the most in doubt. `sampling_error` is the
    share by which this sample of the surrogate may be off as a whole. Under noise, `belief` is that
    about a run, so `failures` says which of the region's points fail by this reading. If it
    `is_measured` by trials, they are all its points, weighted by their chance of failing, and
    `correction` is the factor by which that changes the surrogate's own probability.
    """

    probability: float
    interval: Interval
    region: Region
    belief: Belief
    spread: float
    sampling_error: float = 0.0
    failures: Region | None = None
    is_measured: bool = False
    correction: float = 1.0

    @property
    def width(self) -> float:
        return relative_width(self.probability, self.interval)


@dataclass(frozen=True, kw_only=True)
class Sampler:
    """An `estimator` with its `budget`, and what helps it to find where failure is."""

    estimator: Estimator
    budget: int
    landmarks: Tensor
    modes: HalfSpaces | None = None
    random: Random

    def plausible(self, beliefs: list[Belief], spread: float) -> tuple[Region, Estimate]:
        """Sample `mean + spread * std * xi < 0`, with xi one more standard normal input."""

        def lowest(extended: Tensor) -> Tensor:
            points, xi = extended[:, :-1], extended[:, -1]
            values = [torch.addcmul(*each.predict(points), xi, value=spread) for each in beliefs]
            return values[0] if len(values) == 1 else torch.stack(values).amin(0)

        landmarks, modes = self.landmarks, self.modes and self.modes.with_error(spread)
        extended = torch.cat([landmarks, -landmarks.new_ones(len(landmarks), 1)], dim=1)
        limit_state = LimitState(lowest, extended.shape[1], extended, modes=modes)
        found = self.estimator.estimate(limit_state, budget=self.budget, random=self.random)
        if found.failures is None or not len(found.failures):
            return Region(landmarks[:0], landmarks.new_empty(0)), found
        kept = self.random.permutation(len(found.failures))[:MOST_POINTS]
        sample = found.failures[kept].scaled_to(found.probability)
        points = sample.points[:, :-1].contiguous()
        scores = [-mean / std for mean, std in (belief.predict(points) for belief in beliefs)]
        chance = normal_cdf(torch.stack(scores).amax(0) / spread)
        return Region(points, sample.weights / chance.clamp_min(1e-30)), found


def assess(
    beliefs: list[tuple[float, Belief]], sampler: Sampler, spread: float, *, wary: bool = False
) -> Assessment:
    """Weigh `beliefs` (with their odds; the first gives the estimate), each widened by `spread`.

    If `wary`, the interval also allows for errors that all go the same way.
    """
    members, random = [belief for _, belief in beliefs], sampler.random
    region, found = sampler.plausible(members, TILT * spread)
    if not len(region.weights):
        return Assessment(0.0, found.interval or (0.0, 1.0), region, members[0], spread)
    predictions = [belief.predict(region.points) for belief in members]
    drawn = [
        outcomes(belief, region, mean, spread * std, spread, random)
        for belief, (mean, std) in zip(members, predictions, strict=True)
    ]
    probability = min(float(region.weights @ (predictions[0][0] < 0).double()), 1.0)
    low, high = pooled(drawn, [odds for odds, _ in beliefs])
    # The expected value counts too: a large risk with a small chance escapes the quantiles.
    chance = normal_cdf(-predictions[0][0] / (spread * predictions[0][1]))
    expected = float(region.weights @ chance)
    low, high = min(low, probability), max(high, probability, expected)
    if wary:
        mean, std = predictions[0]
        low = min(low, float(region.weights @ (mean < -spread * std).double()))
        high = max(high, float(region.weights @ (mean < spread * std).double()))
    doubts = [
        odds * float((draws - probability).square().mean())
        for (odds, _), draws in zip(beliefs, drawn, strict=True)
    ]
    doubted = members[doubts.index(max(doubts))]
    error = min(relative_width(found.probability, found.interval), 10.0)
    interval = (max(low, 0.0), min(high, 1.0))
    return Assessment(probability, interval, region, doubted, spread, error)


def pooled(draws: list[Tensor], odds: list[float]) -> Interval:
    """The middle 95 % of the `draws` of several beliefs, each with a share by its `odds`."""
    shares = [max(1, round(DRAWS * each / sum(odds))) for each in odds]
    together = torch.cat([each[:share] for each, share in zip(draws, shares, strict=True)])
    return float(together.quantile(0.025)), float(together.quantile(0.975))


def outcomes(
    belief: Belief, region: Region, mean: Tensor, std: Tensor, spread: float, random: Random
) -> Tensor:
    """The failure probability under each of many joint draws of the limit state."""
    probability = region.weights @ (mean < 0).double()
    doubt = normal_cdf(-mean.abs() / std)
    if not float(region.weights @ doubt) > 0:
        return probability.expand(DRAWS)
    rows, weights = region.nodes(doubt.sqrt(), NODES, random)
    mean, std, points = mean[rows], std[rows], region.points[rows]
    margins = mean / std
    if not belief.is_joint:  # without a covariance, assume that errors do not cancel
        fails = (random.normal(DRAWS, 1) < -margins).double()
    else:
        root = _root(belief.covariance(points, points) * spread**2 / std / std[:, None])
        errors = random.normal(DRAWS, len(rows)) @ root.T
        # A node stands for many points. The part of its error that no other node shares would
        # average out among them, so it is integrated here and not drawn.
        precision = torch.cholesky_inverse(root)
        own = precision.diagonal()
        shared = errors - errors @ precision / own
        fails = normal_cdf(-(margins + shared) * own.sqrt())
    return probability + (fails - (margins < 0).double()) @ weights


def _root(correlation: Tensor) -> Tensor:
    """The Cholesky factor of a correlation matrix that rounding may have made indefinite."""
    correlation.clamp_(-1, 1)
    for jitter in (1e-6, 1e-3, 3e-2):
        factor, failed = torch.linalg.cholesky_ex(correlation.fill_diagonal_(1 + jitter))
        if not failed:
            return factor
    values, axes = torch.linalg.eigh(correlation)
    return torch.linalg.cholesky((axes * values.clamp_min(1e-6)) @ axes.T)
