"""Chasing a probe that was much worse than predicted, back to where such a mode would matter."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.dataset import Dataset, Omissions
from surrogate_rare.active_learning.belief.fit import Surprise
from surrogate_rare.active_learning.domain import Domain
from surrogate_rare.active_learning.points import SAME_POINT, are_among, gaps_between, stencil_round
from surrogate_rare.active_learning.proposers.base import Proposer, Request
from surrogate_rare.active_learning.proposers.blind_spots import reliability_index
from surrogate_rare.active_learning.proposers.constants import (
    ALARM,
    FARTHEST_TRAIL,
    GRAVE,
    LEAD_STEP,
    MISJUDGED_ALARM,
    MOST_BLATANT_LEADS,
    MOST_LEADS,
    ON_A_PLANE,
    TRUSTED_SPREAD,
)
from surrogate_rare.active_learning.step import Step

Lead = dict[str, Any]


class Plane(NamedTuple):
    """The output's `part` round a lead. It has no slope along the inputs that are `held`."""

    part: int | None
    centre: Tensor
    value: Tensor
    slope: Tensor
    held: Tensor

    def explains(self, lead: Lead, runs: Dataset) -> bool:
        run = lead["runs"][0]
        way = runs.points[run] - self.centre
        if lead.get("part") != self.part or (way[self.held].abs() > SAME_POINT).any():
            return False
        gap = runs.values_of(self.part)[run] - self.value - way @ self.slope
        return bool(gap.abs() < ON_A_PLANE * self.slope.norm())


def is_alarming(surprise: Surprise) -> bool:
    return surprise.error < -(MISJUDGED_ALARM if surprise.misjudged else ALARM)


def is_blatant(surprise: Surprise) -> bool:
    return surprise.misjudged and surprise.error < -ALARM


@dataclass
class Leads(Proposer):
    """The slope is measured round a lead, and followed back to where its mode would be likeliest.

    If the surrogate is wrong there too, or on the way there, the lead is confirmed and all its runs
    are fitted. Until then they are set aside.
    """

    domain: Domain
    state: list[Lead] = field(default_factory=list)

    @property
    def origins(self) -> list[int]:
        return [lead["runs"][0] for lead in self.state]

    def open(self, run: int, surprise: Surprise, probability: float) -> None:
        """If there are too many, the run simply joins the fit."""
        if len(self.state) < (MOST_BLATANT_LEADS if is_blatant(surprise) else MOST_LEADS):
            radius = reliability_index(probability) + 0.7
            lead = {"runs": [run], "radius": radius, "error": surprise.error, "part": surprise.part}
            self.state.append(lead | {"confirmed": False})

    def wanted(self, runs: Dataset) -> Tensor:
        parts = [torch.cat(self._trail(lead, runs)) for lead in self._chased(runs)]
        return torch.cat([runs.points[:0], *parts])

    def propose(self, step: Step, request: Request) -> Tensor:
        return step.unrun(self.wanted(step.runs), request.known)

    def allows_stop(self, step: Step) -> bool:
        refuted = any(lead["confirmed"] for lead in self.state)
        if refuted and step.fit.calibration.spread > TRUSTED_SPREAD:
            return False
        return self.allows_giving_up(step)

    def allows_giving_up(self, step: Step) -> bool:
        return not len(step.unrun(self.wanted(step.runs), step.points))

    def review(self, before: Step, runs: Dataset, new: range) -> None:
        if not before.fit.is_regression:
            return
        for run in new:
            for lead in [] if runs.crashed[run] else self._chased(runs):
                self._judge(lead, before, runs, run)

    def omissions(self, runs: Dataset) -> Omissions:
        """A lead on the plane of an earlier one joins the fit with that, or if it is grave."""
        aside: list[int] = []
        for lead, alike in self._unconfirmed(runs):
            is_borne_out = lead["error"] < -GRAVE or any(each["confirmed"] for each in alike)
            aside += [] if alike and is_borne_out else lead["runs"]
        return Omissions(tuple(aside))

    def _unconfirmed(self, runs: Dataset) -> Iterator[tuple[Lead, list[Lead]]]:
        """Each with the earlier leads on whose plane it lies."""
        for place, lead in enumerate(self.state):
            if not lead["confirmed"]:
                planes = ((each, self._plane(each, runs)) for each in self.state[:place])
                yield lead, [each for each, plane in planes if plane and plane.explains(lead, runs)]

    def _chased(self, runs: Dataset) -> Iterator[Lead]:
        """A lead waits for the planes of earlier ones, which may explain it."""
        for lead in [lead for lead, alike in self._unconfirmed(runs) if not alike]:
            yield lead
            if self._plane(lead, runs) is None:
                return

    def _judge(self, lead: Lead, before: Step, runs: Dataset, run: int) -> None:
        point, (stencil, trail) = runs.points[run, None], self._trail(lead, runs)
        if are_among(point, trail, runs.space) and (
            lead["error"] < -GRAVE or is_alarming(before.surprise(runs, run))
        ):
            lead["confirmed"] = True
        elif are_among(point, torch.cat([stencil, trail[1:]]), runs.space):
            lead["runs"].append(run)

    def _trail(self, lead: Lead, runs: Dataset) -> tuple[Tensor, Tensor]:
        """The stencil round a lead; once that has run, the likeliest point and one on the way."""
        stencil, plane = self._stencil(lead, runs), self._plane(lead, runs)
        return stencil, self._downhill(lead, plane) if plane else stencil[:0]

    def _stencil(self, lead: Lead, runs: Dataset) -> Tensor:
        if runs.slope_at(lead["runs"][0], lead.get("part")) is not None:
            return runs.points[:0]
        return self.domain.clamped(stencil_round(runs.points[lead["runs"][0]], LEAD_STEP))

    def _plane(self, lead: Lead, runs: Dataset) -> Plane | None:
        """Once its slope is known."""
        run, part = lead["runs"][0], lead.get("part")
        centre, values = runs.points[run], runs.values_of(part)
        if (slope := runs.slope_at(run, part)) is not None:
            return Plane(part, centre, values[run], slope, slope.isnan())
        stencil = self._stencil(lead, runs)
        gaps, nearest = gaps_between(stencil, runs.points, runs.space).min(1)
        if float(gaps.max()) >= SAME_POINT:
            return None
        steps = (stencil - centre).diagonal()
        held = steps.abs() < 1e-9  # a discrete input, whose state may be what the mode needs
        slope = ((values[nearest] - values[run]) / steps).nan_to_num().where(~held, 0.0)
        return Plane(part, centre, values[run], slope, held)

    def _downhill(self, lead: Lead, plane: Plane) -> Tensor:
        centre, slope, held = plane.centre, plane.slope, plane.held
        downhill = -slope if float(slope.norm()) > 0 else centre
        likeliest = lead["radius"] * downhill / downhill.norm()
        if held.any():
            left = (lead["radius"] ** 2 - centre[held].square().sum()).clamp_min(1).sqrt()
            likeliest = centre.where(held, likeliest * left / lead["radius"])
        halfway = (likeliest + centre)[None] / 2
        if not held.any():
            halfway = halfway.renorm(2, 0, lead["radius"] + FARTHEST_TRAIL)
        return self.domain.clamped(torch.cat([likeliest[None], halfway]))
