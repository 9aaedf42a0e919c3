"""Metamodel importance sampling: true runs that take the surrogate's bias out of its estimate.

    p = P(surrogate fails) * (share of those points that truly fail) + P(true failure elsewhere)

Both terms are estimated from fresh runs, and every point has some chance of being run. So the sum
is unbiased whatever the surrogate, and a good one only makes its variance small.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from surrogate_rare.active_learning.belief.base import Belief
from surrogate_rare.active_learning.interval.assessment import Assessment
from surrogate_rare.estimators.base import Z95, Estimate, LimitState
from surrogate_rare.estimators.importance.fixed import reliability_index, sample_from
from surrogate_rare.estimators.importance.mixture import Mixture
from surrogate_rare.estimators.importance.proposals import (
    Blend,
    Proposal,
    Scaled,
    normal_log_density,
)
from surrogate_rare.estimators.weighing import flagged
from surrogate_rare.randomness import Random
from surrogate_rare.tensors import normal_cdf

INSIDE_SHARE = 0.4  # of the runs; the rest go outside, where an error hides risk
POOL = 60_000
SAMPLING_VARIATION = 0.006
UNSEEN = 3.69  # a Poisson mean that gives a count of 0 one time in 40


@dataclass(frozen=True)
class Plan:
    """What the runs will stand for, in plain numbers. The first `n_inside` are predicted failures.

    Attributes:
        predicted: The surrogate's probability, with the coefficient of `variation` of its sampling.
        weights: For each run outside, the probability that it adds if it fails.
        unseen: The probability of the layer next to the boundary that the runs could all miss.
    """

    predicted: float
    variation: float
    n_inside: int
    weights: list[float]
    unseen: float

    def estimate(self, failed: np.ndarray) -> Estimate:
        size, predicted = self.n_inside, self.predicted
        count, found = int(failed[:size].sum()), np.array(self.weights)[failed[size:]]
        share = count / size if size else 0.0
        inside, outside, squares = predicted * share, float(found.sum()), float(found @ found)
        # Jeffreys' interval for the share, and Fay and Feuer's for the sum of weighted counts.
        shares = stats.beta.ppf([0.025, 0.975], count + 0.5, size - count + 0.5)
        heaviest = float(found.max(initial=self.unseen / UNSEEN))
        lowest = _gamma_quantile(0.025, outside, squares)
        highest = _gamma_quantile(0.975, outside + heaviest, squares + heaviest**2)
        sampling = inside * self.variation
        below = math.hypot(predicted * max(share - shares[0], 0), outside - lowest, Z95 * sampling)
        above = math.hypot(predicted * max(shares[1] - share, 0), highest - outside, Z95 * sampling)
        probability = min(inside + outside, 1.0)
        smoothed = (count + 0.5) / (size + 1)
        variance = predicted**2 * smoothed * (1 - smoothed) / max(size, 1) + squares + sampling**2
        estimate = Estimate(
            probability=probability,
            interval=(max(probability - below, 0.0), min(probability + above, 1.0)),
            details={
                "verification_runs": len(failed),
                "surrogate_probability": predicted,
                "coefficient_of_variation": math.sqrt(variance) / (probability or math.nan),
                "false_alarms": size - count,
                "missed_failures": len(found),
            },
        )
        if len(found) and found.max() > 0.15 * probability:
            return flagged(
                estimate,
                "True runs found failure well outside the surrogate's failure domain, and the "
                "estimate rests on very few of them. Raise the budget, with a journal, so that "
                "the surrogate learns from them.",
            )
        return estimate


def _gamma_quantile(chance: float, mean: float, variance: float) -> float:
    if not variance:
        return mean
    return float(stats.gamma.ppf(chance, mean**2 / variance, scale=variance / mean))


def plan_runs(
    belief: Belief, assessment: Assessment, size: int, *, samples: int, random: Random
) -> tuple[Tensor, Plan]:
    """`size` points to run, from at most about `samples` evaluations of `belief`."""
    dimension = assessment.region.points.shape[1]
    scale = assessment.probability or max(assessment.interval[1], 1e-15)
    wide = Scaled.reaching(dimension, reliability_index(scale))
    proposal = _proposal(assessment, wide, scale)
    pool = proposal.sample(POOL, random)
    log_densities = proposal.log_density(pool)
    weights = (normal_log_density(pool) - log_densities).exp() / POOL
    mean, std = belief.predict(pool)

    # The pool only sizes the sample of the surrogate, so that its stopping brings no bias.
    failing = weights[mean < 0]
    spread = float(failing.square().sum() / failing.sum().square()) if len(failing) else 0.0
    draws = int(min(max(POOL * spread / SAMPLING_VARIATION**2, POOL), samples))
    found = sample_from(proposal, LimitState(belief.mean, dimension), size=draws, random=random)
    assert found.failures is not None and found.interval is not None
    order = mean.argsort()[len(failing) :]  # the predicted safe, nearest to failure first
    n_inside = 0
    inside, variation = pool[:0], 0.0
    if found.probability > 0:
        n_inside = math.ceil(INSIDE_SHARE * size) if len(order) else size
        inside = found.failures.points[random.resample(found.failures.weights, n_inside)]
        variation = (found.interval[1] - found.interval[0]) / (2 * Z95 * found.probability)
    if not len(order):
        return inside, Plan(found.probability, variation, n_inside, [], 0.0)

    weights, layers = weights[order], weights[order].cumsum(0)
    guides = [
        weights * normal_cdf(-mean[order] / (assessment.spread * std[order])),  # its own doubt
        weights / (layers + 0.05 * scale) ** 1.25,  # a boundary that is off, by any amount
        (wide.log_density(pool) - log_densities)[order].exp(),  # a mode that it knows nothing of
    ]
    chances = torch.stack([each / each.sum() for each in guides if each.sum() > 0]).mean(0)
    expected = chances * (size - n_inside)
    rows = random.resample(chances, size - n_inside)
    unseen = float(layers[min(int((expected.cumsum(0) < UNSEEN).sum()), len(layers) - 1)])
    plan = Plan(found.probability, variation, n_inside, (weights / expected)[rows].tolist(), unseen)
    return torch.cat([inside, pool[order[rows]]]), plan


@dataclass(frozen=True)
class _Covering:
    mixture: Mixture

    def sample(self, size: int, random: Random) -> Tensor:
        return self.mixture.draw(size, random)

    def log_density(self, points: Tensor) -> Tensor:
        return normal_log_density(points) - self.mixture.weights(points).log()


def _proposal(assessment: Assessment, wide: Scaled, probability: float) -> Proposal:
    region = assessment.region
    if len(region.points) < 20:
        return wide
    mean, std = assessment.belief.predict(region.points)
    weights = region.weights * normal_cdf(-mean / (assessment.spread * std)).clamp_min(1e-30)
    plain_share = min(max(2 * probability, 0.03), 0.95)
    mixture = Mixture.covering(region.points, weights, independence=0.5, plain_share=plain_share)
    return Blend([_Covering(mixture), wide], [0.75, 0.25])
