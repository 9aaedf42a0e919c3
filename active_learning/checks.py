"""Testing a surrogate that thinks it is done: probes of safe ground, and chasing what they find."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.active_learning.blind_spots import ACCEPTED_SHARE, BlindSpots, reliability_index
from surrogate_rare.active_learning.knowledge import Knowledge
from surrogate_rare.active_learning.points import SAME_POINT, are_among
from surrogate_rare.tensors import to_tensor

ALARM = 5.0  # standard deviations below the prediction
MOST_LEADS = 2
STENCIL_STEP = 0.3


@dataclass
class Checks:
    """Plain data, so that it can be saved.

    A probe lies far out, where a fit gains nothing from following the output. So one that turns out
    no worse than predicted is `set_aside` (by run number). One that is worse becomes a lead: the
    slope is measured around it, and followed back to where that mode would be likeliest.
    """

    allowed: int
    probes: list[list[float]] = field(default_factory=list)
    set_aside: list[int] = field(default_factory=list)
    leads: list[dict[str, int | float]] = field(default_factory=list)

    def review(self, before: Knowledge, points: Tensor, values: Tensor) -> None:
        """Judge the probes among the runs that `before` had not seen."""
        probed = are_among(points[before.size :], self._probes(before)).nonzero()[:, 0]
        for run in (probed + before.size).tolist():
            if run in self.set_aside or any(lead["run"] == run for lead in self.leads):
                continue
            if values[run].isnan() or not before.is_regression:
                continue
            if before.errors_at(points[run, None], values[run, None])[0] > -ALARM:
                self.set_aside.append(run)
            elif len(self.leads) < MOST_LEADS:
                radius = reliability_index(before.outlook.probability) + 0.7
                self.leads.append({"run": run, "radius": radius})

    def are_done(self, knowledge: Knowledge) -> bool:
        known = knowledge.points
        returned = int(are_among(self._probes(knowledge), known).sum())
        return not (len(self.chase(knowledge, known)) or self._open(knowledge, known, returned))

    def probe(self, knowledge: Knowledge, known: Tensor, n: int) -> Tensor:
        """Up to `n` new probes, given the points `known` to be run or under way."""
        chosen = known[:0]
        while len(chosen) < n:
            spots = self._open(knowledge, torch.cat([known, chosen]), len(self.probes))
            if not spots or not len(point := spots.probe()):
                break
            self.probes += point.tolist()
            chosen = torch.cat([chosen, point])
        return chosen

    def chase(self, knowledge: Knowledge, known: Tensor) -> Tensor:
        """The points that the leads still need."""
        wanted = [known[:0]]
        for lead in self.leads:
            centre = knowledge.points[int(lead["run"])]
            steps = torch.where(centre > 0, -1.0, 1.0).double() * STENCIL_STEP
            stencil = centre + steps.diag()
            wanted.append(stencil)
            gaps, runs = torch.cdist(stencil, knowledge.points, p=np.inf).min(1)
            if float(gaps.max()) < SAME_POINT:
                rises = knowledge.values[runs] - knowledge.values[int(lead["run"])]
                slope = (rises / steps).nan_to_num()
                if float(slope.norm()) > 0:
                    wanted.append(-lead["radius"] * slope[None] / slope.norm())
        points = torch.cat(wanted)
        return points[~are_among(points, known)]

    def forget_unfinished(self, knowledge: Knowledge) -> None:
        probes = self._probes(knowledge)
        self.probes = probes[are_among(probes, knowledge.points)].tolist()

    def _probes(self, knowledge: Knowledge) -> Tensor:
        points = knowledge.points
        return to_tensor(self.probes, points.device).reshape(-1, points.shape[1])

    def _open(self, knowledge: Knowledge, known: Tensor, probes: int) -> BlindSpots | None:
        """The blind spots, if they call for another probe."""
        if probes >= self.allowed:
            return None
        focus, random = knowledge.outlook.focus, knowledge.job.random("directions")
        spots = BlindSpots(focus.belief, known, focus.probability, random)
        return spots if spots.share > ACCEPTED_SHARE else None
