"""The two readings of noise, as predictors whose standard deviation is doubt and nothing else.

A caller widens that doubt by a `spread`, since a model of the output may be wrong. The part that
comes from averaging noise is plain statistics, so it is first narrowed by as much.
"""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from surrogate_rare.surrogates.base import Contested, Predictor
from surrogate_rare.surrogates.noise.process import NoisyProcess


class Numerical:
    """The output without its noise. Columns of the points beyond the inputs are ignored."""

    def __init__(self, noisy: NoisyProcess, spread: float) -> None:
        self._noisy, self._spread, self._narrowing = noisy, spread, 1 / spread
        self._dimension = noisy.data.points.shape[1]

    @cached_property
    def _smooth(self) -> Any:
        return self._noisy.smooth.with_noise_scaled(self._narrowing)

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self._smooth.predict(self._inputs(points))

    def mean(self, points: Tensor) -> Tensor:
        return self._noisy.mean(self._inputs(points))

    def covariance(self, first: Tensor, second: Tensor) -> Tensor:
        return self._smooth.covariance(self._inputs(first), self._inputs(second))

    def to_latent(self, values: Any) -> Any:
        return self._noisy.to_latent(values)

    def from_latent(self, latents: Any) -> Any:
        return self._noisy.from_latent(latents)

    def rivals(self) -> list[tuple[float, Predictor]]:
        rivals: Any = self._noisy.rivals() if isinstance(self._noisy, Contested) else []
        return [(odds, type(self)(each, self._spread)) for odds, each in rivals]

    def _inputs(self, points: Tensor) -> Tensor:
        return points[:, : self._dimension]


class Physical(Numerical):
    """The output with its noise, for which the points have one more standard normal column."""

    def __init__(self, noisy: NoisyProcess, spread: float) -> None:
        super().__init__(noisy, spread)
        # Its errors are added as if independent, so allow for the most that their coupling adds.
        self._narrowing = min(math.sqrt(1 + abs(noisy.coupling)) / spread, 1.0)

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        mean, std = super().predict(points)
        doubt = self._doubt(points, mean).norm(dim=1)
        return mean + self._noise(points, mean), torch.hypot(std, doubt)

    def mean(self, points: Tensor) -> Tensor:
        mean = super().mean(points)
        return mean + self._noise(points, mean)

    def covariance(self, first: Tensor, second: Tensor) -> Tensor:
        left, right = (self._doubt(each, Numerical.mean(self, each)) for each in (first, second))
        return super().covariance(first, second) + left @ right.T

    def _noise(self, points: Tensor, mean: Tensor) -> Tensor:
        noisy = self._noisy
        return noisy.size.std(self._inputs(points), mean) * noisy.law.value(points[:, -1])

    def _doubt(self, points: Tensor, mean: Tensor) -> Tensor:
        """Rows whose inner products are the covariance that the noise's size and law add."""
        size, law, inputs = self._noisy.size, self._noisy.law, self._inputs(points)
        of_size = size.doubt(inputs, mean) * law.value(points[:, -1])[:, None]
        factors = torch.cat([of_size, law.doubt(points[:, -1])], dim=1)
        return factors * (size.std(inputs, mean) * self._narrowing)[:, None]
