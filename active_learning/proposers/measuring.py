"""Once learning has stalled, runs drawn at random, which measure what the surrogate misses."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.dataset import Dataset, Omissions
from surrogate_rare.active_learning.belief.models import kind_of, piecewise_models
from surrogate_rare.active_learning.belief.trials import Trial
from surrogate_rare.active_learning.points import are_among
from surrogate_rare.active_learning.proposers.base import Proposer, Request
from surrogate_rare.active_learning.proposers.constants import (
    LEARNING_SHARE,
    NEARLY_DONE,
    RUNS_TO_LEARN,
    RUNS_TO_STALL,
    SLOW_WIDTH,
    STALLED_SHARE,
)
from surrogate_rare.active_learning.step import Step
from surrogate_rare.tensors import normal_cdf, to_tensor

FARTHEST = 75.0  # in standard deviations


@dataclass
class Measuring(Proposer):
    """Each is a trial of the fit that has not seen it, and then trains the next one.

    A point's chance to be drawn depends on its likelihood and its forecast alone, so the trials
    stand for all points with such forecasts. The criterion keeps the other runs, to explore.
    """

    state: dict[str, Any] = field(default_factory=lambda: {"drawn": [], "trials": []})

    def propose(self, step: Step, request: Request) -> Tensor:
        if not (count := request.quota(self._share(step))) or not len(step.focus.region.points):
            return request.nothing
        region, random = step.focus.region, request.random("measuring")
        if not (weights := region.weights * _doubts(step)).sum() > 0:
            return request.nothing
        order = random.permutation(len(weights))
        rows = order[random.resample(weights[order], count).unique()]
        points, earlier = step.unrun(region.points[rows], request.known), self._drawn(step.runs)
        under_way = earlier[are_among(earlier, request.pending, step.runs.space)]
        self.state["drawn"] = torch.cat([under_way, points]).tolist()
        return points

    def review(self, before: Step, runs: Dataset, new: range) -> None:
        in_pieces = kind_of(before.fit)
        self.state["trials"] = [each for each in self.state["trials"] if each[-1] == in_pieces]
        if not (len(drawn := self._drawn(runs)) and before.fit.is_regression):
            return
        rows = torch.arange(new.start, new.stop, device=drawn.device)
        rows = rows[are_among(runs.points[rows], drawn, runs.space) & ~runs.crashed[rows]]
        if len(rows) and runs.is_exact:
            self.state["trials"] += [(*each, in_pieces) for each in _tried(before, runs, rows)]

    def omissions(self, runs: Dataset) -> Omissions:
        return Omissions(trials=tuple(Trial(*each) for each in self.state["trials"]))

    def _drawn(self, runs: Dataset) -> Tensor:
        return to_tensor(self.state["drawn"], runs.points.device).reshape(-1, runs.points.shape[1])

    def _share(self, step: Step) -> float:
        """Of the runs. Learning comes in bursts, so an early stall takes a very wide interval."""
        runs = step.runs
        if not (step.is_fitted and runs.is_exact and step.fit.is_regression and step.has_failed):
            return 0.0
        if not all(each.can_be_measured for each in piecewise_models(step.fit)):
            return 0.0
        learned = len(runs.training.values) - runs.space.dimension
        age = len(runs.training.values) / (RUNS_TO_STALL + runs.space.dimension)
        if age < 1 or step.widths[-1] < step.rtol * max(NEARLY_DONE / age, 1):
            return 0.0
        if min(step.widths[-3:]) > SLOW_WIDTH / age**2 and _has_stalled(step):
            return STALLED_SHARE
        return LEARNING_SHARE if learned >= RUNS_TO_LEARN else 0.0


def _has_stalled(step: Step) -> bool:
    """Whether the last third of the runs have failed to halve the interval, on a log scale."""
    start = sum(each.n_calls <= 2 * len(step.runs) / 3 for each in step.history)
    now, then = min(step.widths[-3:]), min(step.widths[:start], default=0.0)
    return math.log1p(now) > math.log1p(then) / 2


def _doubts(step: Step) -> Tensor:
    """The standard deviation of each outcome, by which runs measure a probability best."""
    focus = step.focus
    if focus.is_measured:
        assert focus.failures is not None
        chances = (focus.failures.weights / focus.region.weights).clamp(0, 1).nan_to_num()
    else:
        mean, std = focus.belief.predict(focus.region.points)
        chances = normal_cdf(-mean / std / (focus.spread / 1.5))  # most errors are well within it
    return (chances * (1 - chances)).sqrt()


def _tried(before: Step, runs: Dataset, rows: Tensor) -> list[tuple[int, float, float]]:
    fit, level = before.fit, before.assessor.level
    scores = torch.div(*fit.margin(level).predict(runs.points[rows])).clamp(-FARTHEST, FARTHEST)
    errors = fit.outcomes(runs, rows, level).clamp(-FARTHEST, FARTHEST) - scores
    return list(zip(rows.tolist(), scores.tolist(), errors.tolist(), strict=True))
