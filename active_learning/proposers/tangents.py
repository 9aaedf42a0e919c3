"""Runs where the gradient of a probe says that failure begins, and the surrogate does not."""

import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.system.runs import SystemRuns
from surrogate_rare.active_learning.points import are_among
from surrogate_rare.active_learning.proposers.base import Check
from surrogate_rare.active_learning.proposers.blind_spots import reliability_index
from surrogate_rare.active_learning.proposers.constants import SMALL_MODE
from surrogate_rare.active_learning.step import Step
from surrogate_rare.surrogates.kriging.slopes.observations import far_out

MOST_TANGENTS = 2
BEYOND = 0.2  # standard deviations past the plane, so that the run fails if the plane is right
CLEARLY_SAFE = 3.0  # standard deviations of the surrogate


class Tangents(Check):
    """Far from the runs, a hidden mode may pass for the surrogate's error. Its slope cannot."""

    def missing(self, step: Step, known: Tensor) -> Tensor:
        runs, chosen, left = step.runs, known[:0], MOST_TANGENTS
        if runs.slopes is None or runs.mirrored or not step.fit.is_regression:
            return chosen
        reach = reliability_index(SMALL_MODE * step.probability) + BEYOND
        for run in sorted(
            {*runs.omissions.set_aside, *far_out(runs.points).nonzero()[:, 0].tolist()}
        ):
            point, is_worse = _past_the_tangent(step, run)
            if are_among(point, known, runs.space).any():
                left -= 1
            elif is_worse and point.norm() < reach:
                mean, std = step.belief.predict(point)
                chosen = torch.cat([chosen, point[mean > CLEARLY_SAFE * std]])
        return chosen[chosen.norm(dim=1).argsort()[: min(max(left, 0), 1)]]


def _past_the_tangent(step: Step, run: int) -> tuple[Tensor, bool]:
    """The likeliest point beyond the run's plane; and whether the run was worse than predicted."""
    runs, level = step.runs, step.assessor.level
    surprise = step.surprise(runs, run)
    slope = runs.slope_at(run, surprise.part)
    if slope is None or not slope.any():
        return runs.points[:0], False
    if isinstance(runs, SystemRuns) and runs.levels is not None:
        level = float(runs.levels[surprise.part])
    at_origin = runs.values_of(surprise.part)[run] - level - slope @ runs.points[run]
    point = -(at_origin / slope.norm() + BEYOND) * slope / slope.norm()
    return step.domain.clamped(point[None]), bool(surprise.error < 0 < at_origin)
