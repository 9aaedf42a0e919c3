"""Spot checks of what coarse models have taught: a full run on each face of the failure region.

A surrogate that rests on a coarse model knows the boundary in places where the full model has never
run. The coarse model may have a mode there that the full one lacks, or has elsewhere.
"""

import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.base import Belief
from surrogate_rare.active_learning.belief.levels import linked_in
from surrogate_rare.active_learning.proposers.base import Check
from surrogate_rare.active_learning.proposers.constants import FAILURE_SAMPLE
from surrogate_rare.active_learning.step import Step

SAME_FACE = 0.7  # the cosine between two of the boundary's normals
UNTESTED_SHARE = 0.03  # of the likely failures: a face with less cannot move the answer far
MOST_TESTS = 16  # runs on the boundary, since a round region has no end of faces
NUDGE = 0.1


class EveryFace(Check):
    """A run on the boundary tests the likely failures at which the margin falls the same way."""

    def missing(self, step: Step, known: Tensor) -> Tensor:
        chosen = known[:0]
        if not linked_in(step.fit):
            return chosen
        belief, random = step.assessor.margins[0], step.runs.random("faces")
        failures = step.focus.region.likely_failures(belief, FAILURE_SAMPLE, random)
        if not len(failures):
            return chosen
        depths, norms = -belief.mean(failures), failures.norm(dim=1)
        tests = known[
            (belief.mean(known).abs() <= depths.max()) & (known.norm(dim=1) <= norms.max())
        ]
        normals = _normals(belief, torch.cat([failures, tests]))
        covers = normals @ normals[: len(failures)].T > SAME_FACE
        untested = ~covers[len(failures) :].any(0)
        while len(tests) + len(chosen) < MOST_TESTS:
            shares = (covers[: len(failures)] & untested).double().mean(1)
            if shares.max() < UNTESTED_SHARE:
                break
            best = depths.where(shares >= 0.8 * shares.max(), torch.inf).argmin()
            chosen = torch.cat([chosen, failures[best, None]])
            untested &= ~covers[best]
        return step.unrun(chosen, known)


def _normals(belief: Belief, points: Tensor) -> Tensor:
    nudges = NUDGE * torch.eye(points.shape[1], dtype=points.dtype, device=points.device)
    nudged = belief.mean((points[:, None] + nudges).flatten(0, 1)).view_as(points)
    return torch.nn.functional.normalize(nudged - belief.mean(points)[:, None], dim=1)
