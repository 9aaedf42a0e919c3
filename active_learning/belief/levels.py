"""Learning the full model with the help of its coarse models."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.base import Belief, Margin
from surrogate_rare.active_learning.belief.dataset import CoarseRuns, Dataset
from surrogate_rare.active_learning.belief.fit import Fit, Learner
from surrogate_rare.active_learning.belief.mirror import MirroredFit
from surrogate_rare.active_learning.belief.models import piecewise_models
from surrogate_rare.active_learning.belief.output import OutputFit
from surrogate_rare.problem import Problem
from surrogate_rare.result import Result
from surrogate_rare.simulators.levels import require_one_number
from surrogate_rare.simulators.runs import Runs
from surrogate_rare.surrogates.base import TrainingData
from surrogate_rare.surrogates.kriging.ladder import Rung
from surrogate_rare.surrogates.kriging.linked import Linked, on_the_same_inputs
from surrogate_rare.surrogates.kriging.model import in_one_piece
from surrogate_rare.surrogates.kriging.selection import Selection
from surrogate_rare.tensors import to_tensor

FEWEST_VALUES = 5  # that differ, before a coarse model is learned at all
UNLEARNABLE = (FloatingPointError, torch.linalg.LinAlgError)  # such a coarse model is left out
LARGEST_VALUE = 1e100  # beyond this a coarse run has diverged, and its square would overflow


@dataclass(frozen=True, eq=False, kw_only=True)
class LevelsFit(OutputFit):
    """The `rungs` by level, beside the fit to the full model's runs `alone`.

    If no coarse model helps, it predicts just as that does. Its errors are always on full runs.
    """

    alone: OutputFit
    rungs: Mapping[int, Rung] = field(default_factory=dict)

    def state(self) -> dict[str, Any] | None:
        rungs = {
            str(level): rung.state() | ({"alone": rung.alone.state()} if level else {})
            for level, rung in self.rungs.items()
        }
        return {**(self.alone.state() or {}), "levels": {"errors": self.errors, "rungs": rungs}}

    @cached_property
    def outliers(self) -> Tensor:
        own = self.rungs[0].outliers()
        return own if len(own) else self.alone.outliers

    def rivals(self, level: float) -> list[tuple[float, Belief]]:
        at = np.array([level])
        rivals = self.rungs[0].rivals
        return [(odds, Margin(each, float(each.to_latent(at)[0]))) for odds, each in rivals]


def linked_in(fit: Fit) -> tuple[Linked, list[int]] | None:
    """The model that rests on coarse ones, and their levels by depth from 1; if there is one."""
    own = fit.fit if isinstance(fit, MirroredFit) else fit
    if isinstance(own, LevelsFit) and isinstance(own.predictor, Linked):
        return own.predictor, own.rungs[0].levels
    return None


def obstacle(runs: Dataset) -> str | None:
    """What the full model's runs have shown that coarse models cannot go with, if anything."""
    reasons = {
        "it has many outputs": not runs.is_one_number,
        "its runs have gradients": runs.slopes is not None,
        "it is noisy": bool(runs.noise),
        "some of its runs gave only a bound": runs.sides is not None,
        "it only says pass or fail": runs.is_pass_fail and len(runs) > FEWEST_VALUES,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def with_levels_described(result: Result, runs: Dataset, fit: Fit | None) -> Result:
    """With which coarse models the surrogate rests on, and why none could be used, if so."""
    if not runs.coarse:
        return result
    levels = found[1] if fit and (found := linked_in(fit)) else []
    coarse = tuple(replace(each, in_use=each.level in levels) for each in result.coarse)
    reason = obstacle(runs)
    if not reason and fit and piecewise_models(fit):
        reason = "it has kinks or a jump, and its own runs were learned better in pieces"
    warnings = [f"No coarse model can help to learn this model, as {reason}."] if reason else []
    return replace(result, coarse=coarse, warnings=(*result.warnings, *warnings))


@dataclass(frozen=True)
class CoarseAware:
    """`coarse_runs` gives those of each coarse model, as they stand."""

    learner: Learner
    problem: Problem
    coarse_runs: Callable[[], Sequence[Runs]]

    def read(self, runs: Runs) -> Dataset:
        data = self.learner.read(runs)
        levels = enumerate(self.coarse_runs(), 1)
        return replace(data, coarse=tuple(self._read(*each, data.points.device) for each in levels))

    def learn(self, runs: Dataset, previous: Any) -> Fit:
        has_levels = isinstance(previous, LevelsFit)
        alone = previous.alone if has_levels else previous
        if not (alone and len(alone.runs) == len(runs) and alone.runs.omissions == runs.omissions):
            alone = self.learner.learn(runs, alone)
        if obstacle(runs) or not isinstance(alone.predictor, Selection):
            return alone
        is_alike = has_levels and previous.runs.omissions.stencils == runs.omissions.stencils
        earlier = previous.rungs if is_alike else {}
        rungs: dict[int, Rung] = {}
        for level, data in _cheapest_first(runs):
            before = earlier.get(level)
            own = before.alone if before else None
            with suppress(*UNLEARNABLE):
                if own is None or len(previous.runs.coarse[level - 1]) < len(
                    runs.coarse[level - 1]
                ):
                    own = in_one_piece(alone.surrogate).learn(data, own, None)
                rungs[level] = Rung.of(own, rungs, before)
        top = Rung(alone.predictor)
        with suppress(*UNLEARNABLE):
            top = Rung.of(alone.predictor, rungs, earlier.get(0))
        rungs[0] = top
        errors = alone.errors
        if rungs[0].rests_on is not None:
            errors = previous.errors_with(runs) if is_alike else ()
        return LevelsFit(runs, alone.surrogate, rungs[0].model, errors, alone=alone, rungs=rungs)

    def restore(self, runs: Dataset, state: dict[str, Any]) -> Fit:
        alone: Any = self.learner.restore(runs, state)
        if "levels" not in state:
            return alone
        saved, rungs = state["levels"]["rungs"], dict[int, Rung]()
        for level, data in _cheapest_first(runs):
            if own := saved.get(str(level)):
                selection = alone.surrogate.restore(data, own["alone"])
                rungs[level] = Rung.from_state(own, selection, rungs)
        rungs[0] = Rung.from_state(saved["0"], alone.predictor, rungs)
        errors = tuple(state["levels"]["errors"])
        return LevelsFit(runs, alone.surrogate, rungs[0].model, errors, alone=alone, rungs=rungs)

    def for_users(self, fit: Any) -> Any:
        return self.learner.for_users(fit)

    def _read(self, level: int, runs: Runs, device: torch.device) -> CoarseRuns:
        require_one_number(runs, level)
        values = np.where(np.abs(runs.flat[:, 0]) < LARGEST_VALUE, runs.flat[:, 0], np.nan)
        return CoarseRuns(
            to_tensor(self.problem.space.to_standard(runs.x), device),
            to_tensor(self.problem.oriented(values), device),
            self.problem.coarse[level - 1].cost,
        )


def _cheapest_first(runs: Dataset) -> list[tuple[int, TrainingData]]:
    """The coarse models that have enough runs to learn from."""
    found = []
    for level, each in sorted(enumerate(runs.coarse, 1), key=lambda pair: pair[1].cost):
        points, values = each.points[~each.crashed], each.values[~each.crashed]
        if len(values.unique()) >= FEWEST_VALUES:
            found.append((level, on_the_same_inputs(runs.training, points, values)))
    return found
