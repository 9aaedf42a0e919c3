"""The same runs and fits with failed and safe exchanged, for a probability near 1.

The whole loop then refines, probes and samples the rare side, without knowing that it does.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from surrogate_rare.active_learning.belief.base import Belief
from surrogate_rare.active_learning.belief.calibration import Calibration
from surrogate_rare.active_learning.belief.dataset import Dataset
from surrogate_rare.active_learning.belief.fit import Fit, Learner, Surprise
from surrogate_rare.active_learning.belief.logic import Not
from surrogate_rare.simulators.models import Runs

OPPOSITE_MEANINGS: dict[Any, Any] = {"failure": "safe", "safe": "failure", None: None}


def mirror(runs: Dataset) -> Dataset:
    """Its own inverse. A run that is right on the threshold changes sides like any other."""
    return replace(
        runs,
        values=-runs.values,
        threshold=None if runs.threshold is None else math.nextafter(-runs.threshold, math.inf),
        rarity=None if runs.rarity is None else 1 - runs.rarity,
        crash_means=OPPOSITE_MEANINGS[runs.crash_means],
        mirrored=not runs.mirrored,
    )


@dataclass(frozen=True, eq=False)
class MirroredFit:
    """`fit` is in the user's terms, and so is the `level` of a probability, if that is sought."""

    fit: Fit
    level: float | None

    @property
    def is_regression(self) -> bool:
        return self.fit.is_regression

    @property
    def calibration(self) -> Calibration:
        return self.fit.calibration

    @property
    def stride(self) -> int:
        return self.fit.stride

    @property
    def outliers(self) -> Tensor:
        return self.fit.outliers

    def margin(self, level: float) -> Belief:
        return Not(self.fit.margin(self._own(level)))

    def rivals(self, level: float) -> list[tuple[float, Belief]]:
        return [(odds, Not(rival)) for odds, rival in self.fit.rivals(self._own(level))]

    def modes(self, level: float) -> None:
        return None

    def latent(self, points: Tensor, shift: float) -> Tensor:
        return -self.fit.latent(points, -shift)

    def from_latent(self, latents: np.ndarray) -> np.ndarray:
        return -self.fit.from_latent(-latents)

    def surprise(self, runs: Dataset, run: int, level: float) -> Surprise:
        error = self.fit.surprise(mirror(runs), run, self._own(level)).error
        mean, std = self.margin(level).predict(runs.points[run, None])
        if not (runs.values[run] < level and mean > 0):
            return Surprise(-error, False)
        # A system reports errors towards failure only, and this run is off by at least its margin.
        return Surprise(min(-error, max(-float(mean / std), -1e3)), True)

    def outcomes(self, runs: Dataset, rows: Tensor, level: float) -> Tensor:
        return -self.fit.outcomes(mirror(runs), rows, self._own(level))

    def doubts(self, level: float) -> list[str]:
        return self.fit.doubts(self._own(level))

    def caveats(self) -> list[str]:
        return self.fit.caveats()

    def describe(self) -> str:
        return self.fit.describe()

    def state(self) -> dict[str, Any] | None:
        return self.fit.state()

    def _own(self, level: float) -> float:
        return -level if self.level is None else self.level


@dataclass(frozen=True)
class MirroredLearner:
    learner: Learner

    def read(self, runs: Runs) -> Dataset:
        return mirror(self.learner.read(runs))

    def learn(self, runs: Dataset, previous: MirroredFit | None) -> MirroredFit:
        own = mirror(runs)
        return MirroredFit(self.learner.learn(own, previous and previous.fit), own.training.level)

    def restore(self, runs: Dataset, state: dict[str, Any]) -> MirroredFit:
        own = mirror(runs)
        return MirroredFit(self.learner.restore(own, state), own.training.level)

    def for_users(self, fit: MirroredFit) -> Any:
        return self.learner.for_users(fit.fit)
