"""Testing a surrogate that thinks it is done: probes of safe ground, and chasing what they find."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from surrogate_rare.active_learning.blind_spots import ACCEPTED_SHARE, BlindSpots, reliability_index
from surrogate_rare.active_learning.knowledge import Knowledge
from surrogate_rare.active_learning.points import (
    SAME_POINT,
    are_among,
    gaps_between,
    not_among,
    stencil_round,
)
from surrogate_rare.active_learning.spot_checks import (
    follow_ups,
    missing_witnesses,
    round_crashes,
    surest_failure,
)
from surrogate_rare.tensors import to_tensor

ALARM = 4.0  # standard deviations below the prediction; fewer, if a run that seemed safe fails
GRAVE = 12.0  # so far below that the surrogate has to account for it, wherever the lead goes
TRUSTED_SPREAD = 3.0  # a surrogate that a probe has refuted must earn its record back
MOST_LEADS = 2
MOST_ROUNDS = 2  # of follow-ups
SMALL_MODE = 0.15  # the first half of the probes look for modes with this share of the probability
STENCIL_STEP = 0.3
NEGLIGIBLE = 1e-15


@dataclass
class Checks:
    """Plain data, so that it can be saved.

    A probe beyond all other runs lies where a fit gains nothing from following the output, so it is
    `set_aside` (by run number). One that is much worse than predicted becomes a lead: the slope is
    measured around it, and followed back to where such a mode would be likeliest. If the surrogate
    is wrong there too, or halfway there, the lead is confirmed and all its runs are fitted.

    Last come `rounds` of follow-ups, for the leads and for outliers among the runs.
    """

    allowed: int
    probes: list[list[float]] = field(default_factory=list)
    set_aside: list[int] = field(default_factory=list)
    leads: list[dict[str, Any]] = field(default_factory=list)
    rounds: list[list[list[float]]] = field(default_factory=list)
    reviewed: int = 0

    def review(self, before: Knowledge, now: Knowledge) -> None:
        """Judge the probes and the leads' runs that have returned since the last review."""
        first, self.reviewed = max(self.reviewed, before.size), now.size
        if not (self.probes and before.is_regression):
            return
        margin = before.margin(before.predictor, before.level)
        for run in range(first, now.size):
            point, value = now.points[run, None], now.values[run, None]
            if value.isnan():
                continue
            value = before.data.gap.open(value)
            misjudged = value < before.level and margin.mean(point) > 0
            error = float(before.errors_at(point, value)[0])
            if before.data.directions is not None:  # what they leave out grows with the distance
                error /= max(float(point.square().mean().sqrt()), 1.0)
            alarming = error < -ALARM * (0.6 if misjudged else 1.0)
            if are_among(point, self._probes(now), now.space):
                if point.norm() <= before.data.points.norm(dim=1).max():
                    continue
                if not alarming or len(self.leads) < MOST_LEADS:
                    self.set_aside.append(run)
                if alarming and len(self.leads) < MOST_LEADS:
                    radius = reliability_index(before.outlook.probability) + 0.7
                    self.leads.append(
                        {"runs": [run], "radius": radius, "error": error, "confirmed": False}
                    )
                continue
            for lead in (each for each in self.leads if not each["confirmed"]):
                stencil, trail = _trail(lead, now)
                if (alarming or lead["error"] < -GRAVE) and are_among(point, trail, now.space):
                    lead["confirmed"] = True
                    self.set_aside = [each for each in self.set_aside if each not in lead["runs"]]
                elif are_among(point, torch.cat([stencil, trail[1:]]), now.space):
                    lead["runs"].append(run)
                    self.set_aside.append(run)

    def are_done(self, knowledge: Knowledge) -> bool:
        if knowledge.spread > TRUSTED_SPREAD and any(lead["confirmed"] for lead in self.leads):
            return False
        known = knowledge.points
        returned = int(are_among(self._probes(knowledge), known, knowledge.space).sum())
        return not (
            len(self._chase(knowledge, known))
            or len(self._witnesses(knowledge, known))
            or len(self._next(knowledge, known, returned))
            or len(self._next_round(knowledge))
        )

    def propose(self, knowledge: Knowledge, known: Tensor, n: int, *, content: bool) -> Tensor:
        """Up to `n` points beside those `known`. Only a `content` surrogate gets new tests."""
        chosen = self._chase(knowledge, known)[:n]
        hopeless = knowledge.outlook.interval[1] < NEGLIGIBLE
        if not (content or hopeless):
            return chosen
        chosen = torch.cat([chosen, self._witnesses(knowledge, torch.cat([known, chosen]))])[:n]
        if not (knowledge.has_failed or hopeless or len(chosen)):
            deepest = surest_failure(knowledge.outlook.focus)
            chosen = not_among(deepest, known, knowledge.space)
        probes = self._probe(knowledge, torch.cat([known, chosen]), n - len(chosen))
        chosen = torch.cat([chosen, probes])
        return chosen if len(chosen) else self._follow_up(knowledge, known)[:n]

    def unexplained_runs(self, knowledge: Knowledge) -> list[int]:
        """Those of the leads that are set aside while their checks are unfinished."""
        if self.rounds and not len(self._chase(knowledge, knowledge.points)):
            return []
        return [run for lead in self.leads if not lead["confirmed"] for run in lead["runs"]]

    def forget_unfinished(self, knowledge: Knowledge) -> None:
        probes = self._probes(knowledge)
        self.probes = probes[are_among(probes, knowledge.points, knowledge.space)].tolist()

    def _witnesses(self, knowledge: Knowledge, known: Tensor) -> Tensor:
        if not (self.allowed and knowledge.is_regression):
            return known[:0]
        points = missing_witnesses(knowledge.outlook.focus, known, knowledge.random("witnesses"))
        if knowledge.crashed.any():
            crashes = knowledge.points[knowledge.crashed]
            tests = round_crashes(crashes, knowledge.outlook.probability)
            points = torch.cat([points, not_among(tests, known, knowledge.space)])
        return points

    def _follow_up(self, knowledge: Knowledge, known: Tensor) -> Tensor:
        """Start a round, if one is due and the chase so far has returned."""
        under_way = len(self._chase(knowledge, knowledge.points))
        if under_way or not len(points := self._next_round(knowledge)):
            return known[:0]
        self.rounds.append(points.tolist())
        return self._chase(knowledge, known)

    def _probe(self, knowledge: Knowledge, known: Tensor, n: int) -> Tensor:
        """Up to `n` new probes, given the points `known` to be run or under way."""
        chosen = known[:0]
        while len(chosen) < n:
            point = self._next(knowledge, torch.cat([known, chosen]), len(self.probes))
            if not len(point):
                break
            self.probes += point.tolist()
            chosen = torch.cat([chosen, point])
        return chosen

    def _chase(self, knowledge: Knowledge, known: Tensor) -> Tensor:
        """The points that the leads and the follow-ups still need."""
        trails = [_trail(lead, knowledge) for lead in self.leads if not lead["confirmed"]]
        rounds = [to_tensor(each, known.device) for each in self.rounds]
        points = torch.cat([known[:0], *(part for trail in trails for part in trail), *rounds])
        return not_among(points, known, knowledge.space)

    def _probes(self, knowledge: Knowledge) -> Tensor:
        points = knowledge.points
        return to_tensor(self.probes, points.device).reshape(-1, points.shape[1])

    def _next_round(self, knowledge: Knowledge) -> Tensor:
        if not self.allowed or len(self.rounds) >= MOST_ROUNDS:
            return knowledge.points[:0]
        leads = [] if self.rounds else [lead["runs"][0] for lead in self.leads]
        odd_runs = torch.cat([knowledge.outliers, knowledge.points[leads]])
        return follow_ups(knowledge.outlook.focus, odd_runs, knowledge.random("follow-ups"))

    def _next(self, knowledge: Knowledge, known: Tensor, probes: int) -> Tensor:
        """One more probe, if the blind spots call for it; or none."""
        if probes >= self.allowed:
            return known[:0]
        focus, random = knowledge.outlook.focus, knowledge.job.random("directions")
        smallest = SMALL_MODE if probes < self.allowed / 2 else 1.0
        spots = BlindSpots(focus.belief, known, focus.probability, smallest, random)
        return spots.probe() if spots.share > ACCEPTED_SHARE else known[:0]


def _trail(lead: dict[str, Any], knowledge: Knowledge) -> tuple[Tensor, Tensor]:
    """The stencil round a lead; and once that has run, the likeliest point and the one halfway."""
    centre, value = knowledge.points[lead["runs"][0]], knowledge.values[lead["runs"][0]]
    stencil = stencil_round(centre, STENCIL_STEP)
    gaps, runs = gaps_between(stencil, knowledge.points, knowledge.space).min(1)
    if float(gaps.max()) >= SAME_POINT:
        return stencil, stencil[:0]
    slope = ((knowledge.values[runs] - value) / (stencil - centre).diagonal()).nan_to_num()
    downhill = -slope if float(slope.norm()) > 0 else centre
    likeliest = lead["radius"] * downhill / downhill.norm()
    return stencil, torch.stack([likeliest, (likeliest + centre) / 2])
