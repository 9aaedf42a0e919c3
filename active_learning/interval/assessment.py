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
    about a run, so `failures` says which of the region's points fail by this reading.
    """

    probability: float
    interval: Interval
    region: Region
    belief: Belief
    spread: float
    sampling_error: float = 0.0
    failures: Region | None = None

    @property
    def width(self) -> float:
        return relative_width(self.probability, self.interval)


def assess(
    beliefs: list[tuple[float, Belief]],
    *,
    spread: float,
    estimator: Estimator,
    budget: int,
    landmarks: Tensor,
    random: Random,
    wary: bool = False,
    modes: HalfSpaces | None = None,
) -> Assessment:
    """Weigh `beliefs` (with their odds; the first gives the estimate), each widened by `spread`.

    If `wary`, the interval also allows for errors that all go the same way.
    """
    members = [belief for _, belief in beliefs]
    region, found = _plausible_region(
        members, TILT * spread, estimator, budget, landmarks, modes, random
    )
    if not len(region.weights):
        return Assessment(0.0, found.interval or (0.0, 1.0), region, members[0], spread)
    predictions = [belief.predict(region.points) for belief in members]
    total_odds = sum(odds for odds, _ in beliefs)
    outcomes = [
        _outcomes(belief, region, mean, spread * std, spread, random)
        for belief, (mean, std) in zip(members, predictions, strict=True)
    ]
    probability = min(float(region.weights @ (predictions[0][0] < 0).double()), 1.0)
    shares = [max(1, round(DRAWS * odds / total_odds)) for odds, _ in beliefs]
    pooled = torch.cat([draws[:share] for draws, share in zip(outcomes, shares, strict=True)])
    # The expected value counts too: a large risk with a small chance escapes the quantiles.
    chance = normal_cdf(-predictions[0][0] / (spread * predictions[0][1]))
    expected = float(region.weights @ chance)
    low = min(float(pooled.quantile(0.025)), probability)
    high = max(float(pooled.quantile(0.975)), probability, expected)
    if wary:
        mean, std = predictions[0]
        low = min(low, float(region.weights @ (mean < -spread * std).double()))
        high = max(high, float(region.weights @ (mean < spread * std).double()))
    doubts = [
        odds * float((draws - probability).square().mean())
        for (odds, _), draws in zip(beliefs, outcomes, strict=True)
    ]
    doubted = members[doubts.index(max(doubts))]
    error = min(relative_width(found.probability, found.interval), 10.0)
    interval = (max(low, 0.0), min(high, 1.0))
    return Assessment(probability, interval, region, doubted, spread, error)


def _plausible_region(
    beliefs: list[Belief],
    spread: float,
    estimator: Estimator,
    budget: int,
    landmarks: Tensor,
    modes: HalfSpaces | None,
    random: Random,
) -> tuple[Region, Estimate]:
    """Sample `mean + spread * std * xi < 0`, with xi one more standard normal input."""

    def lowest(extended: Tensor) -> Tensor:
        points, xi = extended[:, :-1], extended[:, -1]
        values = [torch.addcmul(*belief.predict(points), xi, value=spread) for belief in beliefs]
        return values[0] if len(values) == 1 else torch.stack(values).amin(0)

    extended = torch.cat([landmarks, -landmarks.new_ones(len(landmarks), 1)], dim=1)
    limit_state = LimitState(
        lowest, extended.shape[1], extended, modes=modes and modes.with_error(spread)
    )
    found = estimator.estimate(limit_state, budget=budget, random=random)
    if found.failures is None or not len(found.failures):
        return Region(landmarks[:0], landmarks.new_empty(0)), found
    kept = random.permutation(len(found.failures))[:MOST_POINTS]
    sample = found.failures[kept].scaled_to(found.probability)
    points = sample.points[:, :-1].contiguous()
    scores = [-mean / std for mean, std in (belief.predict(points) for belief in beliefs)]
    chance = normal_cdf(torch.stack(scores).amax(0) / spread)
    return Region(points, sample.weights / chance.clamp_min(1e-30)), found


def _outcomes(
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
