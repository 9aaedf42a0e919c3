"""Runs on safe-looking ground, where a mode of failure could hide from every run so far."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.dataset import Dataset, Omissions
from surrogate_rare.active_learning.belief.fit import Surprise
from surrogate_rare.active_learning.belief.models import has_mixed_units, piecewise_models
from surrogate_rare.active_learning.points import are_among
from surrogate_rare.active_learning.proposers.base import Proposer, Request
from surrogate_rare.active_learning.proposers.blind_spots import BlindSpots, reliability_index
from surrogate_rare.active_learning.proposers.constants import (
    ACCEPTED_SHARE,
    FARTHER,
    MOST_INPUTS_TO_CHASE,
    NEAR_PROBES,
    PLACED_WIDTH,
    PROBES_A_PIECE,
    SMALL_MODE,
)
from surrogate_rare.active_learning.proposers.leads import Leads, is_alarming, is_blatant
from surrogate_rare.active_learning.step import Step
from surrogate_rare.inputs.space import InputSpace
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
        if not _is_due(step) or (size := self.sought(step)) is None:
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
        if self.state.get("waiting"):
            return False
        return not len(self._next(step, step.points, len(self._among(step.points, step.runs))))

    def allows_giving_up(self, step: Step) -> bool:
        return not self.state.get("waiting")

    def review(self, before: Step, runs: Dataset, new: range) -> None:
        """A crude fit is often surprised, so early probes wait for a better one to judge them."""
        if not (self.state["points"] and before.fit.is_regression):
            return
        reach = before.runs.training.points.norm(dim=1).max()
        made = [
            run
            for run in new
            if not runs.crashed[run] and len(self._among(runs.points[run, None], runs))
        ]
        waiting, aside = self.state.get("waiting", []), self.state["set_aside"]
        fresh = [run for run in made if runs.points[run].norm() > reach]
        if has_mixed_units(before.fit):  # any probe may show a piece, and pieces can take far runs
            made, waiting, aside, fresh = waiting + made, [], [], []
        self.state |= {"set_aside": aside + fresh, "waiting": [], "odd": []}
        for run in waiting + fresh:
            self._judge(before, runs, run, is_fresh=run in fresh)
        for run in made:  # a fit can meet a far run with a mere dent, and miss the mode behind it
            is_far = runs.points[run].norm() > 2 * reliability_index(before.probability)
            if run not in fresh and is_far and is_blatant(found := _surprise(before, runs, run)):
                self._hand_over(before, run, found)

    def _judge(self, before: Step, runs: Dataset, run: int, *, is_fresh: bool) -> None:
        surprise = _surprise(before, runs, run)
        is_odd = is_alarming(surprise) and surprise.misjudged
        if before.is_ripe:  # which would not have probed where it expects failure, however deep
            counts = is_fresh or is_odd or bool(runs.values[run] >= before.assessor.level)
            is_lead = counts and is_alarming(surprise)
        else:
            is_lead = is_odd and before.assessor.trials is not None
        if is_lead:
            self.state["set_aside"].remove(run)
            self._hand_over(before, run, surprise)
        elif not before.is_ripe:
            self.state["waiting"].append(run)
            self.state["odd"] += [run] * is_odd

    def _hand_over(self, before: Step, run: int, surprise: Surprise) -> None:
        if before.runs.space.dimension <= MOST_INPUTS_TO_CHASE:
            probability = max(before.probability, self.sought(before) or 0)
            self.leads.open(run, surprise, probability)

    def omissions(self, runs: Dataset) -> Omissions:
        odd = tuple(self.state.get("odd", ()))
        return Omissions(tuple(self.state["set_aside"]), unexplained=odd)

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
        # An output that has shown several pieces may well have more.
        more = PROBES_A_PIECE * sum(len(each.pieces) - 1 for each in piecewise_models(step.fit))
        if made >= (allowed := self.allowed and self.allowed + more):
            return known[:0]
        focus, random = step.focus, step.runs.streams.stream("directions")
        smallest = SMALL_MODE if made < allowed - self.allowed / 2 else 1.0
        spots = BlindSpots(focus.belief, known, size, smallest, random, has_mixed_units(step.fit))
        if spots.share <= ACCEPTED_SHARE:
            return known[:0]
        if made < NEAR_PROBES or step.runs.crashed.any():
            return step.unrun(spots.probe(), known)
        return step.unrun(_keeping_signs(spots.probe(FARTHER), size, step.runs.space), known)


def _surprise(before: Step, runs: Dataset, run: int) -> Surprise:
    """Far out a smooth output surprises too, so such a probe counts for less."""
    surprise, side = before.surprise(runs, run), reliability_index(before.probability) + 1
    farther = min(max(float(runs.points[run].abs().max()) / side, 1.0), FARTHER)
    return replace(surprise, error=surprise.error / farther**4)


def _keeping_signs(far: Tensor, probability: float, space: InputSpace) -> Tensor:
    """Pulled in, at most to a near probe's place, until it leaves a thickness a thickness."""
    if not len(far):
        return far
    nearest = min((reliability_index(probability) + 1) / float(far.abs().max()), 1.0)
    tried = far * torch.linspace(1, nearest, 4, dtype=far.dtype, device=far.device)[:, None]
    x, median = space.to_physical(tried), space.to_physical(0 * far)
    shrinks = (x * median > 0)[-1] & (x * median.sign() < x[-1].abs().minimum(median.abs()) / 3)
    return tried[(~shrinks.any(1)).int().argmax(), None]


def _is_due(step: Step) -> bool:
    """As soon as it is known how far out failure lies, so that a study cut short has had them."""
    if not step.is_fitted or step.is_ripe:
        return step.is_ripe
    is_placed = step.widths[-1] < PLACED_WIDTH or step.assessor.trials is not None
    return step.fit.is_regression and step.has_failed and is_placed
