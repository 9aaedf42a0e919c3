"""What the loop asks of a surrogate, as small capabilities."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.inputs.states import States
from surrogate_rare.randomness import Random
from surrogate_rare.tensors import to_numpy


@dataclass(frozen=True)
class Gap:
    """Moves a `plateau` of values, and all beyond it, by `step` away from the rest."""

    plateau: float = 0.0
    step: float = 0.0

    def open(self, values: Tensor) -> Tensor:
        return values.where((values - self.plateau) * self.step > 0, values - self.step)

    def close(self, values: np.ndarray) -> np.ndarray:
        low, high = sorted((0.0, self.step))
        return values + np.clip(self.plateau - values, low, high)


@dataclass(frozen=True)
class TrainingData:
    """Runs that gave an output. Failure is `values < level`.

    `points` (n, d) are in standard normal space, and `physical` maps such points to standardised
    physical units where that differs. `level` is `None` while a quantile is being sought.
    `gap` has been opened in the values, where outputs tie next to the level. Where the output is
    known to vary along a few `directions` only, those are columns (2, d, r), in either units.
    If the values are noisy, `noise` (n,) is each one's variance, but for a common factor.
    If some are only bounds, `sides` (n,) is 1 where the truth is higher, -1 where lower, or else 0.
    If the model gives them, `slopes` (n, 2, d) are its gradients in either units, or else NaN.
    """

    points: Tensor
    values: Tensor
    level: float | None = None
    physical: Callable[[Tensor], Tensor] | None = None
    gap: Gap = field(default_factory=Gap)
    directions: Tensor | None = None
    noise: Tensor | None = None
    sides: Tensor | None = None
    slopes: Tensor | None = None

    def scores(self, points: Tensor) -> Tensor:
        """The coordinates that are not physical: `points`, with the value of any discrete input."""
        return self.physical.scores(points) if isinstance(self.physical, States) else points

    def new_since(self, earlier: "TrainingData") -> Tensor:
        """Which points it lacked. Runs that were set aside come back in their old places."""
        return torch.cdist(self.points, earlier.points, p=math.inf).amin(1) > 0

    def snapped(self, points: Tensor) -> Tensor:
        """With any discrete input where a run in the same state would have it."""
        return self.physical.snapped(points) if isinstance(self.physical, States) else points


@runtime_checkable
class Predictor(Protocol):
    """A trained surrogate: a normal law at each point, on a latent scale that rises with the value.

    A classifier's latent is a score whose sign is the class, so its `to_latent` gives 0.
    """

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """(n, d) -> mean (n,) and standard deviation (n,), in bounded memory."""
        ...

    def mean(self, points: Tensor) -> Tensor: ...

    def to_latent(self, values: np.ndarray) -> np.ndarray: ...

    def from_latent(self, latents: np.ndarray) -> np.ndarray: ...


@runtime_checkable
class JointPredictor(Predictor, Protocol):
    def covariance(self, first: Tensor, second: Tensor) -> Tensor:
        """(n, d), (m, d) -> (n, m). Noise is left out, so the diagonal may be below std squared."""
        ...


@runtime_checkable
class Contested(Protocol):
    def rivals(self) -> list[tuple[float, Predictor]]:
        """Other models that the data do not rule out, with their odds against this one."""
        ...


@runtime_checkable
class Surrogate(Protocol):
    def learn(self, data: TrainingData, previous: Any, random: Random) -> Predictor:
        """A new predictor. `previous` is the last one returned, or `None`, for a warm start."""
        ...


@runtime_checkable
class Resumable(Protocol):
    """A surrogate whose predictors can be rebuilt exactly, from their data and plain JSON."""

    def state_of(self, predictor: Any) -> Any: ...

    def restore(self, data: TrainingData, state: Any) -> Predictor: ...


def misses(model: Predictor, points: Tensor, values: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """How far `values` lie from their forecasts, and its standard deviations, both as latents."""
    mean, std = map(to_numpy, model.predict(points))
    return np.abs(model.to_latent(to_numpy(values)) - mean), std


def in_output_units(
    predictor: Predictor, mean: np.ndarray, std: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The median, and half the range from one standard deviation below it to one above."""
    low, middle, high = (predictor.from_latent(mean + side * std) for side in (-1, 0, 1))
    return middle, (high - low) / 2
