"""One output, learned by one surrogate."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.base import Belief, Margin, shifted
from surrogate_rare.active_learning.belief.calibration import REMEMBERED_ERRORS, Calibration
from surrogate_rare.active_learning.belief.crashes import labelled
from surrogate_rare.active_learning.belief.dataset import Dataset
from surrogate_rare.active_learning.belief.fit import Surprise
from surrogate_rare.active_learning.belief.half_spaces import typical_half_spaces
from surrogate_rare.active_learning.belief.pieces import system_of
from surrogate_rare.active_learning.belief.ties import printed_neighbours
from surrogate_rare.estimators.half_spaces import HalfSpaces
from surrogate_rare.problem import Problem
from surrogate_rare.randomness import Random
from surrogate_rare.simulators.models import Runs
from surrogate_rare.surrogates.base import (
    Contested,
    JointPredictor,
    Predictor,
    Resumable,
    Surrogate,
)
from surrogate_rare.surrogates.fitted import FittedSurrogate
from surrogate_rare.surrogates.kriging.outliers import outliers
from surrogate_rare.surrogates.kriging.selection import Selection
from surrogate_rare.surrogates.kriging.slopes.completion import Completed
from surrogate_rare.surrogates.kriging.slopes.observations import MOST_AXES
from surrogate_rare.surrogates.kriging.slopes.selection import SlopedSelection
from surrogate_rare.surrogates.pieces.cliff_predictor import Cliff
from surrogate_rare.surrogates.pieces.predictor import Piecewise
from surrogate_rare.tensors import to_numpy, to_tensor

RETURN_THE_PARTS = (
    "If it is the worst of several quantities, or a peak over places or times, return the parts as "
    "an array or a dict: each is smooth, and the worst is then taken afterwards."
)


@dataclass(frozen=True, eq=False)
class OutputFit:
    runs: Dataset
    surrogate: Surrogate
    predictor: Predictor
    errors: tuple[float, ...] = ()

    @classmethod
    def of(cls, runs: Dataset, surrogate: Surrogate, previous: "OutputFit | None") -> "OutputFit":
        if previous and previous.runs.omissions.stencils != runs.omissions.stencils:
            previous = None  # other coordinates, so neither its fit nor its record carries over
        data = runs.training
        predictor = surrogate.learn(data, previous and previous.predictor, runs.random("surrogate"))
        if not (previous and previous.is_regression):
            return cls(runs, surrogate, predictor)
        return cls(runs, surrogate, predictor, previous.errors_with(runs))

    def errors_with(self, runs: Dataset) -> tuple[float, ...]:
        """Its record, once it has been tried on those of the later `runs` that are new."""
        data = runs.training
        rows = runs.new_since(self.runs)[runs.used].nonzero()[-REMEMBERED_ERRORS:, 0]
        errors = self.errors_at(data.points[rows], data.values[rows])
        if data.sides is not None:  # a bound shows an error only if it was clearly not expected
            sides = to_numpy(data.sides[rows])
            errors = errors[(sides == 0) | (sides * errors > 1)]
        return self.calibration.extended(errors)

    @classmethod
    def restored(cls, runs: Dataset, surrogate: Any, state: dict[str, Any]) -> "OutputFit":
        predictor = surrogate.restore(runs.training, state["surrogate"])
        return cls(runs, surrogate, predictor, tuple(state["errors"]))

    def state(self) -> dict[str, Any] | None:
        if not isinstance(self.surrogate, Resumable):
            return None
        return {"errors": self.errors, "surrogate": self.surrogate.state_of(self.predictor)}

    @property
    def stride(self) -> int:
        return getattr(self.predictor, "stride", 1)

    def describe(self) -> str:
        return repr(self.predictor)

    @cached_property
    def is_regression(self) -> bool:
        return isinstance(self.predictor, JointPredictor)

    @cached_property
    def calibration(self) -> Calibration:
        refinements = len(self.runs.training.values) - self.runs.space.dimension
        return Calibration(self.errors, refinements if self.is_regression else None)

    @cached_property
    def outliers(self) -> Tensor:
        model = self.predictor
        if isinstance(model, SlopedSelection | Completed):
            model = model.of_values_alone()
        return outliers(model) if isinstance(model, Selection) else self.runs.points[:0]

    def margin(self, level: float) -> Belief:
        return _margin(self.predictor, level)

    def rivals(self, level: float) -> list[tuple[float, Belief]]:
        rivals = self.predictor.rivals() if isinstance(self.predictor, Contested) else []
        return [(odds, _margin(predictor, level)) for odds, predictor in rivals]

    def modes(self, level: float) -> HalfSpaces | None:
        """Among many inputs, a sampler left to itself is slow to find the way to failure."""
        runs = self.runs
        if not self.is_regression or runs.space.dimension <= MOST_AXES or runs.space.states:
            return None
        if level not in self._modes:
            random = runs.streams.stream("modes")
            self._modes[level] = typical_half_spaces(self.margin(level), runs.training, random)
        return self._modes[level]

    @cached_property
    def _modes(self) -> dict[float, HalfSpaces | None]:
        return {}

    def latent(self, points: Tensor, shift: float) -> Tensor:
        return shifted(self.predictor, points, shift)

    def from_latent(self, latents: np.ndarray) -> np.ndarray:
        return self.predictor.from_latent(latents)

    def errors_at(self, points: Tensor, values: Tensor) -> np.ndarray:
        """How many standard deviations above the prediction `values` lie."""
        model, latents = self.predictor, self.predictor.to_latent(to_numpy(values))
        if isinstance(model, Piecewise):
            return to_numpy(model.errors(points, to_tensor(latents, points.device))).clip(-1e3, 1e3)
        mean, std = map(to_numpy, model.predict(points))
        return np.clip((latents - mean) / std, -1e3, 1e3)

    def surprise(self, runs: Dataset, run: int, level: float) -> Surprise:
        data, point = self.runs.training, runs.points[run, None]
        value = data.gap.open(runs.values[run, None])
        error = float(self.errors_at(point, value)[0])
        if runs.sides is not None and runs.sides[run] * error < 0:  # as the bound allows
            error = 0.0
        if data.directions is not None:  # what they leave out grows with the distance
            error /= max(float(point.square().mean().sqrt()), 1.0)
        return Surprise(error, bool(value < level and self.margin(level).mean(point) > 0))

    def outcomes(self, runs: Dataset, rows: Tensor, level: float) -> Tensor:
        points, values = runs.points[rows], self.runs.training.gap.open(runs.values[rows])
        found = self.errors_at(points, values) - self.errors_at(
            points, torch.full_like(values, level)
        )
        # Far out both errors are cut off, and only the side is left.
        return to_tensor(
            np.where(found, found, 1e3 * np.sign(to_numpy(values) - level)), rows.device
        )

    def doubts(self, level: float) -> list[str]:
        if not self.is_regression:
            return []
        runs, remedy = (
            self.runs,
            "Try method='neural', or check the answer with true runs by verify=100.",
        )
        if isinstance(self.predictor, Cliff):
            return ["The output jumps, and was learned as a smooth piece on each side of an edge."]
        if isinstance(self.predictor, Piecewise) and not self.predictor.has_mixed_units:
            return [f"The output has kinks, and was learned as smooth pieces. {RETURN_THE_PARTS}"]
        if runs.has_plateau:
            if ends := printed_neighbours(runs.values[runs.used], level):
                step = ends[1] - ends[0]
                remedy = (
                    f"If they are rounded (to {step:.3g}, it seems), print more digits. {remedy}"
                )
            return [f"Many runs gave equal outputs, and Kriging models plateaus poorly. {remedy}"]
        if self.calibration.is_poor:
            return [
                f"Kriging missed recent runs by up to {max(self.errors):.0f} of its standard "
                f"deviations, so the interval was widened. The output may jump, or be noisy. "
                f"{RETURN_THE_PARTS} {remedy}"
            ]
        if runs.training.directions is not None:
            return [
                "Kriging follows only the directions of the gradients measured so far, and the "
                "output may vary along more. Raise the budget, or check the answer by verify=100."
            ]
        if isinstance(self.predictor, Selection) and self.predictor.is_rough:
            return [
                "The output seems to have jumps or kinks, which Kriging learns slowly. "
                f"{RETURN_THE_PARTS} {remedy}"
            ]
        return []

    def caveats(self) -> list[str]:
        if not (isinstance(self.predictor, Piecewise) and self.predictor.has_mixed_units):
            return []
        return [
            "The output has kinks between pieces of very different sizes. A large piece shows only "
            f"once it fails, so there may be one that no run has found. {RETURN_THE_PARTS}"
        ]


def _margin(predictor: Predictor, level: float) -> Belief:
    latent = float(predictor.to_latent(np.array([level]))[0])
    return (
        system_of(predictor, latent)
        if isinstance(predictor, Piecewise)
        else Margin(predictor, latent)
    )


@dataclass(frozen=True)
class Surrogates:
    """The `usual` one, and another for an output that only says pass or fail."""

    usual: Surrogate
    pass_fail: Surrogate

    def suited_to(self, runs: Dataset) -> Surrogate:
        return self.pass_fail if runs.is_pass_fail else self.usual


@dataclass(frozen=True)
class OneOutput:
    """The learner for a model that returns one number. `rarity` is a quantile's probability."""

    problem: Problem
    surrogates: Surrogates
    rarity: float | None
    streams: Random

    def read(self, runs: Runs) -> Dataset:
        problem = self.problem
        threshold = problem.oriented(problem.threshold) if self.rarity is None else None
        values = to_tensor(problem.oriented(runs.y), self.streams.device)
        values = labelled(values, threshold, problem.crash_means)
        return Dataset(**self.common(runs), values=values, threshold=threshold)

    def common(self, runs: Runs) -> dict[str, Any]:
        """The fields of a dataset that do not depend on the outputs."""
        space = self.problem.space
        return {
            "points": to_tensor(space.to_standard(runs.x), self.streams.device),
            "space": space,
            "rarity": self.rarity,
            "crash_means": self.problem.crash_means,
            "streams": self.streams,
        }

    def learn(self, runs: Dataset, previous: OutputFit | None) -> OutputFit:
        return OutputFit.of(runs, self.surrogates.suited_to(runs), previous)

    def restore(self, runs: Dataset, state: dict[str, Any]) -> OutputFit:
        return OutputFit.restored(runs, self.surrogates.suited_to(runs), state)

    def for_users(self, fit: OutputFit) -> FittedSurrogate:
        return FittedSurrogate(self.problem, fit.surrogate, fit.predictor, fit.runs.training)
