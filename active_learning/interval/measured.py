"""The probability and its interval, once trials have shown what the surrogate's errors are."""

import math
from dataclasses import replace

import numpy as np
import torch

from surrogate_rare.active_learning.belief.base import Belief
from surrogate_rare.active_learning.belief.trials import Trials
from surrogate_rare.active_learning.interval.assessment import (
    DRAWS,
    Assessment,
    Region,
    Sampler,
    assess,
    outcomes,
    pooled,
)
from surrogate_rare.estimators.base import relative_width
from surrogate_rare.tensors import normal_cdf, to_numpy, to_tensor

BINS = 241  # of the scores, finest near 0
FARTHEST = 200.0  # in typical errors
MOST_CORRECTION = 2.0  # the lower end stays within this factor of the surrogate's own probability
SLIVER_EXCESS = 3.0  # times its share of the probability
INNER, OUTER = 1.3, 3.0  # spreads of the samples, in typical errors: for the boundary, and beyond


def measured(
    beliefs: list[tuple[float, Belief]], trials: Trials, sampler: Sampler, spread: float
) -> Assessment:
    """As `assess`. The `spread` only guides the criterion."""
    members, random = [belief for _, belief in beliefs], sampler.random
    region, error = _layered(members, trials, sampler)
    if not len(region.weights):
        return assess(beliefs, sampler, spread)
    reach = math.asinh(FARTHEST)
    centres = trials.typical * np.sinh(np.linspace(-reach, reach, BINS))
    drawn, draws = trials.drawn_chances(centres, DRAWS, random.numpy), []
    for belief in members:
        mean, std = belief.predict(region.points)
        masses = _binned(to_numpy(mean / std), to_numpy(region.weights), centres)
        # The trials tell what such fits are worth on average. This one has its own error too.
        own = outcomes(belief, region, mean, trials.typical * std, trials.typical, random)
        own = own.clamp_min(0) / own.mean() if own.mean() > 0 else torch.ones_like(own)
        draws.append(to_tensor(drawn @ masses, own.device) * (own if belief.is_joint else 1))
    mean, std = members[0].predict(region.points)
    chances = np.interp(to_numpy(mean / std), centres, trials.chances(centres))
    failures = Region(region.points, region.weights * to_tensor(chances, mean.device))
    probability = min(float(draws[0].median()), 1.0)
    low, high = pooled(draws, [odds for odds, _ in beliefs])
    predicted = float(region.weights @ (mean < 0).double())
    # No trial may have met a sliver of the boundary, such as a cliff's edge, that is far worse.
    sliver = 1 - 0.025 ** (1 / trials.effective_size)
    high = probability + math.hypot(
        max(high - probability, 0), SLIVER_EXCESS * sliver * probability
    )
    interval = min(low, probability, MOST_CORRECTION * predicted), min(max(high, probability), 1.0)
    found = Assessment(probability, interval, region, members[0], spread, error)
    correction = (probability / predicted if predicted else math.inf) if probability else 1.0
    return replace(found, failures=failures, is_measured=True, correction=correction)


def _layered(members: list[Belief], trials: Trials, sampler: Sampler) -> tuple[Region, float]:
    """One sample close to the boundary and one as far out as errors reach, weighed as a mixture."""
    worst = -float(trials.errors.min())
    spreads = INNER * trials.typical, max(OUTER * trials.typical, worst / 2)
    regions, found = zip(*(sampler.plausible(members, each) for each in spreads), strict=True)
    if not all(len(each.weights) for each in regions):
        return max(regions, key=lambda each: len(each.weights)), 10.0
    points = torch.cat([each.points for each in regions])
    scores = torch.stack([-mean / std for mean, std in (m.predict(points) for m in members)])
    errors = [min(relative_width(each.probability, each.interval), 10.0) for each in found]
    densities = torch.stack(
        [  # a sample counts by its precision, so that one with a few huge weights does no harm
            normal_cdf(scores.amax(0) / spread).clamp_min(1e-30)
            / each.probability
            / max(error, 0.05) ** 2
            for spread, each, error in zip(spreads, found, errors, strict=True)
        ]
    )
    inner = len(regions[0].weights)
    own = torch.cat([densities[0, :inner], densities[1, inner:]])
    weights = torch.cat([each.weights for each in regions]) * own / densities.sum(0)
    return Region(points, weights), errors[0]


def _binned(scores: np.ndarray, weights: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Each weight is shared between the two nearest `centres`."""
    places = np.interp(scores, centres, np.arange(len(centres)))
    below = np.minimum(places.astype(int), len(centres) - 2)
    above = weights * (places - below)
    size = len(centres)
    return np.bincount(below, weights - above, size) + np.bincount(below + 1, above, size)
