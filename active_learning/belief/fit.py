"""What the loop asks of the part that learns from the runs, whatever their outputs are."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from torch import Tensor

from surrogate_rare.active_learning.belief.base import Belief
from surrogate_rare.active_learning.belief.calibration import Calibration
from surrogate_rare.active_learning.belief.dataset import Dataset
from surrogate_rare.estimators.half_spaces import HalfSpaces
from surrogate_rare.simulators.models import Runs


@dataclass(frozen=True)
class Surprise:
    """A run lay `error` standard deviations above its prediction.

    It was `misjudged` if it failed where it seemed safe. With many outputs, `part` says which.
    """

    error: float
    misjudged: bool
    part: int | None = None


class Fit(Protocol):
    """Trained surrogates. A `level` is the value, as in `Dataset.values`, where failure begins."""

    @property
    def is_regression(self) -> bool:
        """A classifier's score, unlike a regression's, is no prediction of the value."""
        ...

    @property
    def calibration(self) -> Calibration: ...

    @property
    def stride(self) -> int:
        """How many runs one fit should serve, while the study is far from done."""
        ...

    @property
    def outliers(self) -> Tensor:
        """The points of runs that were far worse than all the others imply."""
        ...

    def margin(self, level: float) -> Belief: ...

    def rivals(self, level: float) -> list[tuple[float, Belief]]:
        """The margins of other models that the runs do not rule out, with their odds."""
        ...

    def modes(self, level: float) -> HalfSpaces | None:
        """Where failure lies, roughly, if the fit knows that better than a search would."""
        ...

    def latent(self, points: Tensor, shift: float) -> Tensor:
        """A rising function of the value, with the surrogates moved by `shift` of their errors."""
        ...

    def from_latent(self, latents: np.ndarray) -> np.ndarray: ...

    def surprise(self, runs: Dataset, run: int, level: float) -> Surprise: ...

    def outcomes(self, runs: Dataset, rows: Tensor, level: float) -> Tensor:
        """The true margins of those later runs, in this fit's standard deviations there."""
        ...

    def doubts(self, level: float) -> list[str]:
        """Why these outputs may be hard to learn, with a remedy."""
        ...

    def caveats(self) -> list[str]:
        """What a user should know even of a study that has converged."""
        ...

    def describe(self) -> str: ...

    def state(self) -> dict[str, Any] | None:
        """Plain data for `Learner.restore`, or `None` if the fit has to be made afresh."""
        ...


class Learner(Protocol):
    def read(self, runs: Runs) -> Dataset: ...

    def learn(self, runs: Dataset, previous: Any) -> Fit:
        """`previous` is the last fit, or `None`."""
        ...

    def restore(self, runs: Dataset, state: dict[str, Any]) -> Fit: ...

    def for_users(self, fit: Any) -> Any:
        """The result's `surrogate`."""
        ...


class Wrapper:
    """A learner that adds to how another reads the runs, and leaves the rest to it."""

    learner: Learner

    def learn(self, runs: Dataset, previous: Any) -> Fit:
        return self.learner.learn(runs, previous)

    def restore(self, runs: Dataset, state: dict[str, Any]) -> Fit:
        return self.learner.restore(runs, state)

    def for_users(self, fit: Any) -> Any:
        return self.learner.for_users(fit)
