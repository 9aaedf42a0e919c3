"""Chasing a probe that was much worse than predicted, back to where such a mode would matter."""

from dataclasses import dataclass, field
from typing import Any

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
    GRAVE,
    LEAD_STEP,
    MISJUDGED_ALARM,
    MOST_LEADS,
    TRUSTED_SPREAD,
)
from surrogate_rare.active_learning.step import Step

Lead = dict[str, Any]


def is_alarming(surprise: Surprise) -> bool:
    return surprise.error < -(MISJUDGED_ALARM if surprise.misjudged else ALARM)


@dataclass
class Leads(Proposer):
    """The slope is measured round a lead, and followed back to where its mode would be likeliest.

    If the surrogate is wrong there too, or halfway there, the lead is confirmed and all its runs
    are fitted. Until then they are set aside.
    """

    domain: Domain
    state: list[Lead] = field(default_factory=list)

    @property
    def origins(self) -> list[int]:
        return [lead["runs"][0] for lead in self.state]

    def open(self, run: int, surprise: Surprise, probability: float) -> None:
        """Beyond `MOST_LEADS`, the run simply joins the fit."""
        if len(self.state) < MOST_LEADS:
            radius = reliability_index(probability) + 0.7
            lead = {"runs": [run], "radius": radius, "error": surprise.error, "part": surprise.part}
            self.state.append(lead | {"confirmed": False})

    def wanted(self, runs: Dataset) -> Tensor:
        parts = (part for lead in self._unconfirmed for part in self._trail(lead, runs))
        return torch.cat([runs.points[:0], *parts])

    def propose(self, step: Step, request: Request) -> Tensor:
        return step.unrun(self.wanted(step.runs), request.known)

    def allows_stop(self, step: Step) -> bool:
        refuted = any(lead["confirmed"] for lead in self.state)
        if refuted and step.fit.calibration.spread > TRUSTED_SPREAD:
            return False
        return not len(step.unrun(self.wanted(step.runs), step.points))

    def review(self, before: Step, runs: Dataset, new: range) -> None:
        for run in new if before.fit.is_regression else ():
            point = runs.points[run, None]
            for lead in [] if runs.crashed[run] else self._unconfirmed:
                stencil, trail = self._trail(lead, runs)
                if are_among(point, trail, runs.space) and (
                    lead["error"] < -GRAVE or is_alarming(before.surprise(runs, run))
                ):
                    lead["confirmed"] = True
                elif are_among(point, torch.cat([stencil, trail[1:]]), runs.space):
                    lead["runs"].append(run)

    def omissions(self, runs: Dataset) -> Omissions:
        return Omissions(tuple(run for lead in self._unconfirmed for run in lead["runs"]))

    @property
    def _unconfirmed(self) -> list[Lead]:
        return [lead for lead in self.state if not lead["confirmed"]]

    def _trail(self, lead: Lead, runs: Dataset) -> tuple[Tensor, Tensor]:
        """The stencil round a lead; once that has run, the likeliest point and the one halfway."""
        centre, values = runs.points[lead["runs"][0]], runs.values_of(lead.get("part"))
        if (slope := runs.slope_at(lead["runs"][0], lead.get("part"))) is not None:
            return runs.points[:0], self._downhill(lead, centre, slope, slope.isnan())
        stencil = self.domain.clamped(stencil_round(centre, LEAD_STEP))
        gaps, nearest = gaps_between(stencil, runs.points, runs.space).min(1)
        if float(gaps.max()) >= SAME_POINT:
            return stencil, stencil[:0]
        rises = values[nearest] - values[lead["runs"][0]]
        steps = (stencil - centre).diagonal()
        held = steps.abs() < 1e-9  # a discrete input, whose state may be what the mode needs
        slope = (rises / steps).nan_to_num().where(~held, 0.0)
        return stencil, self._downhill(lead, centre, slope, held)

    def _downhill(self, lead: Lead, centre: Tensor, slope: Tensor, held: Tensor) -> Tensor:
        downhill = -slope if float(slope.norm()) > 0 else centre
        likeliest = lead["radius"] * downhill / downhill.norm()
        if held.any():
            left = (lead["radius"] ** 2 - centre[held].square().sum()).clamp_min(1).sqrt()
            likeliest = centre.where(held, likeliest * left / lead["radius"])
        return self.domain.clamped(torch.stack([likeliest, (likeliest + centre) / 2]))
