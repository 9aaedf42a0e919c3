"""Runs near predicted failure that no criterion would make, since the surrogate is sure there."""

import math
from itertools import cycle

import torch
from torch import Tensor

from surrogate_rare.active_learning.assessment import Assessment
from surrogate_rare.active_learning.belief import Belief
from surrogate_rare.active_learning.blind_spots import reliability_index
from surrogate_rare.active_learning.points import SAME_POINT
from surrogate_rare.randomness import Random

WITNESSES = 3
SAMPLE = 128
CHOICES = 12  # the farthest of many more would lie where failure is unlikely
MANY_CRASHES = 6  # so many lie beyond one edge only if there is one
SHARES = (0.95, 0.8, 0.6)  # of the way to an odd run, for each pair of follow-ups


def missing_witnesses(focus: Assessment, known: Tensor, random: Random) -> Tensor:
    """Points that bring the runs among the likely failures up to `WITNESSES`.

    A fit that is exact on the first design says nothing of how the simulator behaves out there.
    """
    failures = focus.region.likely_failures(focus.belief, SAMPLE, random)
    if not len(failures):
        return failures
    depths, norms = -focus.belief.mean(failures), failures.norm(dim=1)
    depth = depths.quantile(0.95)
    near = (focus.belief.mean(known).abs() <= depth) & (known.norm(dim=1) <= norms.max())
    failures, chosen = failures[depths <= depths.quantile(0.8)], known[:0]
    for _ in range(WITNESSES - int(near.sum())):
        choices = failures[random.permutation(len(failures))[:CHOICES]]
        gap, farthest = torch.cdist(choices, torch.cat([known, chosen])).amin(1).max(0)
        if gap > SAME_POINT:
            chosen = torch.cat([chosen, choices[farthest, None]])
    return chosen


def surest_failure(focus: Assessment) -> Tensor:
    """The point, (1, d), to run if none has failed yet."""
    mean, std = focus.belief.predict(focus.region.points)
    return focus.region.points[(mean / std).argmin(), None]


def round_crashes(crashes: Tensor, probability: float) -> Tensor:
    """Points that test what a classifier makes of a few crashes.

    One lies just beyond each of the first two: if a region made them crash, so do these. Another
    lies on the way to the likeliest, where such a region would begin to matter.
    """
    first = crashes[: 2 * (len(crashes) < MANY_CRASHES)]
    beside = 1.025 * first + torch.full_like(first, 0.025).copysign(first)
    # Rounded, so that the same point is meant from step to step.
    radius = math.floor(2 * reliability_index(0.02 * probability)) / 2
    nearest = crashes[crashes.norm(dim=1).argsort()[:1]]
    inwards = nearest[nearest.norm(dim=1) > radius + 0.25].renorm(2, 0, radius)
    return torch.cat([beside, inwards])


def follow_ups(focus: Assessment, odd_runs: Tensor, random: Random) -> Tensor:
    """Points on the boundary, part of the way from likely failure towards each of `odd_runs`.

    Whatever made those runs worse than expected may reach the boundary there.
    """
    failures = focus.region.likely_failures(focus.belief, SAMPLE, random)
    if not (len(failures) and len(odd_runs)):
        return failures[:0]
    reach = float(failures.norm(dim=1).max())
    targets = _slid_to_boundary(focus.belief, odd_runs.renorm(2, 0, reach))
    pairs = []
    for share, target in zip(SHARES, cycle(targets)):
        jitter = math.sqrt(1 - share**2) * random.normal(len(target))
        pairs += [share * target + jitter, share * target - jitter]
    points = _slid_to_boundary(focus.belief, torch.stack(pairs)).renorm(2, 0, 1.2 * reach)
    return points[~(torch.cdist(points, points) < 5 * SAME_POINT).tril(-1).any(1)]


def _slid_to_boundary(belief: Belief, points: Tensor) -> Tensor:
    """By Newton's steps along the slope, which keep a point's place across it."""
    nudges = 0.1 * torch.eye(points.shape[1], dtype=points.dtype, device=points.device)
    for _ in range(6):
        margins = belief.mean(points)[:, None]
        nudged = belief.mean((points[:, None] + nudges).flatten(0, 1)).view_as(points)
        slopes = (nudged - margins) / 0.1
        steps = margins * slopes / slopes.square().sum(1, keepdim=True).clamp_min(1e-24)
        points = points - steps.renorm(2, 0, 2.0)
    return points
