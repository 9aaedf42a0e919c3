"""Runs on the boundary, towards earlier runs that were far worse than the others imply."""

import math
from dataclasses import dataclass, field
from itertools import cycle
from typing import Any

import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.base import Belief
from surrogate_rare.active_learning.belief.dataset import Dataset, Omissions
from surrogate_rare.active_learning.interval.assessment import Assessment
from surrogate_rare.active_learning.points import SAME_POINT, are_among
from surrogate_rare.active_learning.proposers.base import Check, Proposer, Request
from surrogate_rare.active_learning.proposers.constants import (
    FAILURE_SAMPLE,
    FOLLOW_UP_SHARES,
    MOST_ROUNDS,
)
from surrogate_rare.active_learning.proposers.leads import Leads
from surrogate_rare.active_learning.step import Step
from surrogate_rare.randomness import Random
from surrogate_rare.tensors import to_tensor


@dataclass
class FollowUps(Proposer):
    """The rounds that `NextRound` has started. They go on even if the interval widens again."""

    leads: Leads
    state: dict[str, Any] = field(default_factory=lambda: {"rounds": []})

    def propose(self, step: Step, request: Request) -> Tensor:
        return step.unrun(self._points(step.runs), request.known)

    def allows_stop(self, step: Step) -> bool:
        return not len(step.unrun(self._points(step.runs), step.points))

    def omissions(self, runs: Dataset) -> Omissions:
        """A lead stays unexplained until its own runs and a round of follow-ups have returned."""
        done = self.state["rounds"] and self.have_returned(runs)
        return Omissions(unexplained=() if done else self.leads.omissions(runs).set_aside)

    def have_returned(self, runs: Dataset) -> bool:
        wanted = torch.cat([self.leads.wanted(runs), self._points(runs)])
        return bool(are_among(wanted, runs.points, runs.space).all())

    def _points(self, runs: Dataset) -> Tensor:
        rounds = [to_tensor(each, runs.points.device) for each in self.state["rounds"]]
        return torch.cat([runs.points[:0], *rounds])


@dataclass
class NextRound(Check):
    """Starts a round of follow-ups, once every other check has returned."""

    follow_ups: FollowUps

    def propose(self, step: Step, request: Request) -> Tensor:
        if not step.is_ripe or request.proposed or not self.follow_ups.have_returned(step.runs):
            return request.nothing
        if len(points := self.missing(step, request.known)):
            self.follow_ups.state["rounds"].append(points.tolist())
        return self.follow_ups.propose(step, request)

    def missing(self, step: Step, known: Tensor) -> Tensor:
        rounds = self.follow_ups.state["rounds"]
        if len(rounds) >= MOST_ROUNDS:
            return known[:0]
        leads = [] if rounds else self.follow_ups.leads.origins
        odd_runs = torch.cat([step.fit.outliers, step.points[leads]])
        return step.domain.clamped(_towards(step.focus, odd_runs, step.runs.random("follow-ups")))


def _towards(focus: Assessment, odd_runs: Tensor, random: Random) -> Tensor:
    """Points on the boundary, part of the way from likely failure towards each of `odd_runs`.

    Whatever made those runs worse than expected may reach the boundary there.
    """
    failures = focus.region.likely_failures(focus.belief, FAILURE_SAMPLE, random)
    if not (len(failures) and len(odd_runs)):
        return failures[:0]
    reach = float(failures.norm(dim=1).max())
    targets = _slid_to_boundary(focus.belief, odd_runs.renorm(2, 0, reach))
    pairs = []
    for share, target in zip(FOLLOW_UP_SHARES, cycle(targets)):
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
