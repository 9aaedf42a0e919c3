"""Runs near predicted failure that no criterion would make, since the surrogate is sure there."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.base import Belief
from surrogate_rare.active_learning.points import SAME_POINT
from surrogate_rare.active_learning.proposers.base import Check, Proposer, Request
from surrogate_rare.active_learning.proposers.blind_spots import reliability_index
from surrogate_rare.active_learning.proposers.constants import (
    BOUNDARY_RUNS,
    CHOICES,
    FAILURE_SAMPLE,
    MANY_CRASHES,
)
from surrogate_rare.active_learning.step import Step
from surrogate_rare.randomness import Random


class BoundaryRuns(Check):
    """Brings the runs among the likely failures up to `BOUNDARY_RUNS`.

    A fit that is exact on the first design says nothing of how the simulator behaves out there.
    """

    wanted: Callable[[Step], int] = staticmethod(lambda step: BOUNDARY_RUNS)

    def missing(self, step: Step, known: Tensor) -> Tensor:
        if not step.fit.is_regression:
            return known[:0]
        belief, random = step.focus.belief, step.runs.random("witnesses")
        failures = step.focus.region.likely_failures(belief, FAILURE_SAMPLE, random)
        if not len(failures):
            return failures
        failures = step.runs.space.states.snapped(failures)
        return step.unrun(boundary_runs(belief, failures, known, self.wanted(step), random), known)


def boundary_runs(
    belief: Belief, failures: Tensor, known: Tensor, wanted: int, random: Random
) -> Tensor:
    """Some of the `failures`, to bring the `known` points among them up to the number `wanted`."""
    depths, norms = -belief.mean(failures), failures.norm(dim=1)
    depth = depths.quantile(0.95)
    near = (belief.mean(known).abs() <= depth) & (known.norm(dim=1) <= norms.max())
    failures, chosen = failures[depths <= depths.quantile(0.8)], known[:0]
    for _ in range(wanted - int(near.sum())):
        choices = failures[random.permutation(len(failures))[:CHOICES]]
        gap, farthest = torch.cdist(choices, torch.cat([known, chosen])).amin(1).max(0)
        if gap > SAME_POINT:
            chosen = torch.cat([chosen, choices[farthest, None]])
    return chosen


class RoundCrashes(Check):
    """Tests what a classifier makes of a few crashes.

    One run lies just beyond each of the first two: if a region made them crash, so do these.
    Another lies on the way to the likeliest, where such a region would begin to matter.
    """

    def missing(self, step: Step, known: Tensor) -> Tensor:
        crashes = step.points[step.runs.crashed]
        if not (len(crashes) and step.fit.is_regression):
            return known[:0]
        first = crashes[: 2 * (len(crashes) < MANY_CRASHES)]
        beside = 1.025 * first + torch.full_like(first, 0.025).copysign(first)
        # Rounded, so that the same point is meant from step to step.
        radius = math.floor(2 * reliability_index(0.02 * step.probability)) / 2
        nearest = crashes[crashes.norm(dim=1).argsort()[:1]]
        inwards = nearest[nearest.norm(dim=1) > radius + 0.25].renorm(2, 0, radius)
        return step.unrun(torch.cat([beside, inwards]), known)


class FirstFailure(Proposer):
    """If no run has failed yet, the point where the surrogate is surest that one would."""

    def propose(self, step: Step, request: Request) -> Tensor:
        if not step.is_ripe or step.has_failed or step.is_hopeless or request.proposed:
            return request.nothing
        points = step.focus.region.points
        mean, std = step.focus.belief.predict(points)
        return step.unrun(points[(mean / std).argmin(), None], request.known)
