"""Runs on safe-looking ground, where a mode of failure could hide from every run so far."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.dataset import Dataset, Omissions
from surrogate_rare.active_learning.points import are_among
from surrogate_rare.active_learning.proposers.base import Proposer, Request
from surrogate_rare.active_learning.proposers.blind_spots import BlindSpots
from surrogate_rare.active_learning.proposers.constants import ACCEPTED_SHARE, SMALL_MODE
from surrogate_rare.active_learning.proposers.leads import Leads, is_alarming
from surrogate_rare.active_learning.step import Step
from surrogate_rare.tensors import to_tensor


@dataclass
class Probes(Proposer):
    """Up to `allowed` of them. One that is much worse than predicted is handed to `leads`.

    A probe beyond all other runs lies where a fit gains nothing from following the output, so if
    it holds no surprise it is set aside. They look for modes with the probability `sought`, if any.
    """

    allowed: int
    leads: Leads
    state: dict[str, Any] = field(default_factory=lambda: {"points": [], "set_aside": []})
    sought: Callable[[Step], float | None] = lambda step: step.focus.probability

    def propose(self, step: Step, request: Request) -> Tensor:
        chosen = request.nothing
        if not step.is_ripe or (size := self.sought(step)) is None:
            return chosen
        # A probe that an earlier process left unfinished no longer counts.
        made = self.state["points"] = self._among(request.known, step.runs).tolist()
        while len(chosen) < request.n:
            point = self._next(step, torch.cat([request.known, chosen]), len(made))
            if not len(point):
                break
            made += point.tolist()
            if size != step.focus.probability:
                self.state.setdefault("coarse", []).append(size)
            chosen = torch.cat([chosen, point])
        return chosen

    def allows_stop(self, step: Step) -> bool:
        if self.sought(step) is None:
            return True
        return not len(self._next(step, step.points, len(self._among(step.points, step.runs))))

    def review(self, before: Step, runs: Dataset, new: range) -> None:
        if not (self.state["points"] and before.fit.is_regression):
            return
        reach = before.runs.training.points.norm(dim=1).max()
        for run in new:
            point = runs.points[run, None]
            if runs.crashed[run] or not len(self._among(point, runs)) or point.norm() <= reach:
                continue
            if is_alarming(surprise := before.surprise(runs, run)):
                self.leads.open(run, surprise, max(before.probability, self.sought(before) or 0))
            else:
                self.state["set_aside"].append(run)

    def omissions(self, runs: Dataset) -> Omissions:
        return Omissions(tuple(self.state["set_aside"]))

    def _among(self, points: Tensor, runs: Dataset) -> Tensor:
        probes = to_tensor(self.state["points"], points.device).reshape(-1, points.shape[1])
        return probes[are_among(probes, points, runs.space)]

    def _too_coarse(self, size: float) -> int:
        """Those made for a target say little of the smaller modes that may matter now."""
        return sum(each > 3 * size for each in self.state.get("coarse", ()))

    def _next(self, step: Step, known: Tensor, made: int) -> Tensor:
        """One more probe, if the blind spots call for it; or none."""
        size = self.sought(step) or 0.0
        made -= self._too_coarse(size)
        if made >= self.allowed:
            return known[:0]
        focus, random = step.focus, step.runs.streams.stream("directions")
        smallest = SMALL_MODE if made < self.allowed / 2 else 1.0
        spots = BlindSpots(focus.belief, known, size, smallest, random)
        return step.unrun(spots.probe(), known) if spots.share > ACCEPTED_SHARE else known[:0]
