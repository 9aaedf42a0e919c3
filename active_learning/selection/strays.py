"""Runs that failed far from all the failure which a classifier thinks likely.

A classifier draws a small island round such a run. The island holds next to no probability, so no
criterion goes back to it, although it may be the tip of a mode that matters.
"""

import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.base import Belief
from surrogate_rare.active_learning.criteria.base import Context
from surrogate_rare.randomness import Random

ANCHORS = 24
SURELY_SAFE = 2.0  # standard deviations
TRIALS = 8  # steps drawn for each that is run


def is_surely_safe(model: Belief, points: Tensor) -> Tensor:
    mean, std = model.predict(points)
    return mean > SURELY_SAFE * std


def open_strays(context: Context) -> Tensor:
    """Failed runs that safe ground parts from likely failure, and that have little company yet."""
    runs, model = context.runs, context.model
    anchors = context.region.likely_failures(model, ANCHORS, context.random)
    if runs is None or runs.level is None or not len(anchors):
        return anchors[:0]
    strays = runs.points[runs.values < runs.level]
    for anchor in anchors:
        if len(strays):
            strays = strays[_are_parted(model, strays, anchor)]
    enough = 3 * strays.shape[1] + 4  # to show which way a mode faces
    lonely = [int((~_are_parted(model, strays, each)).sum()) < enough for each in strays]
    return strays[lonely]


def steps_from(strays: Tensor, model: Belief, n: int, random: Random) -> Tensor:
    """`n` Markov steps towards likelier ground, each the nearest of a few to the boundary."""
    starts = strays[random.resample((-strays.norm(dim=1)).softmax(0), n)]
    sizes = 0.2 + 0.6 * random.uniform(n, 1)
    steps = (1 - sizes.square()).sqrt() * starts + sizes * random.normal(TRIALS, *starts.shape)
    best = model.mean(steps.flatten(0, 1)).abs().view(TRIALS, n).argmin(0)
    return steps.take_along_dim(best[None, :, None], 0)[0]


def _are_parted(model: Belief, points: Tensor, other: Tensor) -> Tensor:
    between = torch.cat([points.lerp(other, share) for share in (0.25, 0.5, 0.75)])
    return is_surely_safe(model, between).view(3, -1).any(0)
