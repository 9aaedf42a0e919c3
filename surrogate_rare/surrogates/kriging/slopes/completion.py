"""With many inputs, what the leading directions leave out.

The covariance holds a few slopes of each run. A second process meets all the others, by conjugate
gradients, which never form its covariance. It improves the mean, but has no error bar.

Directions that were taken from the gradients fit those very runs too well, and the curvature that
they miss shows at every other point as an error of one sign. So the whole construction is repeated
with runs withheld. Their errors correct the mean, and set the size of the error bar.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.surrogates.base import TrainingData
from surrogate_rare.surrogates.kriging.evidence import Fit
from surrogate_rare.surrogates.kriging.process import DESIGN_SPREAD
from surrogate_rare.surrogates.kriging.selection import Selection
from surrogate_rare.surrogates.kriging.slopes.observations import (
    LEADING,
    MOST_SPANNING,
    Span,
    rates_of,
    sloped_runs,
    some_runs,
)
from surrogate_rare.surrogates.kriging.slopes.process import SlopedProcess
from surrogate_rare.surrogates.kriging.slopes.selection import SlopedSelection
from surrogate_rare.tensors import to_numpy, to_tensor

FOLDS = 12
REACH = 0.3  # the typical distance of a run from the centre, in the second process's lengths
TEMPERING = 0.4  # a half would suit a quadratic, if the sizes were not a small sample's
NUGGET = 1e-4
ITERATIONS = 200
SOLVED = 1e-6  # of the squared residual at the start
FAR = 1.3  # times the squared distance from the origin that most runs are within
EDGE = 2.0  # times the runs' median squared distance from their centre
CHUNK_ROWS = 4096


class Remainder:
    """The process whose slopes, added to those of `leading`, are the runs' in all of `span`."""

    def __init__(self, leading: SlopedProcess, span: Span) -> None:
        data, self._span = leading.data, span
        assert data.slopes is not None
        self._physical = data.physical if span.physical else None
        runs = sloped_runs(data)[-MOST_SPANNING:]
        rates = to_tensor(rates_of(leading.fit.warp, to_numpy(data.values[runs])), runs.device)
        slopes = data.slopes[runs, int(span.physical)] @ span.directions * rates[:, None]
        mean, known = leading.mean_and_slopes(leading.x[runs])
        slopes[:, :LEADING] -= known[:, : len(span.sizes)] / DESIGN_SPREAD
        x = self._coordinates(data.points[runs])
        self._centre = x.mean(0)
        # The first direction is the mean gradient's, whose size says nothing of its curvature.
        self._scales = span.sizes.minimum(span.sizes[:2].min()) ** TEMPERING
        self._scales *= REACH / ((x - self._centre) * self._scales).square().sum(1).mean().sqrt()
        self._sites, slopes = (x - self._centre) * self._scales, slopes / self._scales
        self._tilt = slopes.mean(0)
        self._weights = _weights_for(self._sites, slopes - self._tilt)
        self._offset = 0.0
        self._offset = float((leading.targets[runs] - mean - self(data.points[runs])).mean())

    def __call__(self, points: Tensor) -> Tensor:
        return torch.cat([self._at(each) for each in points.split(CHUNK_ROWS)])

    def _at(self, points: Tensor) -> Tensor:
        x = (self._coordinates(points) - self._centre) * self._scales
        reach = x @ self._weights.T - (self._weights * self._sites).sum(1)
        return (_gaussian(x, self._sites) * reach).sum(1) + x @ self._tilt + self._offset

    def _coordinates(self, points: Tensor) -> Tensor:
        return (self._physical(points) if self._physical else points) @ self._span.directions


def _gaussian(first: Tensor, second: Tensor) -> Tensor:
    halves = (first.square().sum(1, keepdim=True) + second.square().sum(1)) / -2
    return halves.addmm_(first, second.T).clamp_min_(-200).exp_()


def _weights_for(x: Tensor, slopes: Tensor) -> Tensor:
    """Solves for the `slopes` (n, k) at `x`, preconditioned as if each had a process to itself."""
    kernel = _gaussian(x, x)
    kernel.diagonal().add_(NUGGET)
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(kernel))

    def times_covariance(weights: Tensor) -> Tensor:
        pairs = kernel * (x @ weights.T - (x * weights).sum(1))
        return kernel @ weights - pairs.sum(1, keepdim=True) * x + pairs @ x

    weights, left, direction, before = torch.zeros_like(x), slopes.clone(), torch.zeros_like(x), 1.0
    enough = SOLVED * float((inverse @ slopes * slopes).sum())
    for _ in range(ITERATIONS):
        guess = inverse @ left
        if (size := float((guess * left).sum())) <= enough:
            break
        direction, before = guess.add_(direction, alpha=size / before), size
        effect = times_covariance(direction)
        step = size / float((direction * effect).sum())
        weights.add_(direction, alpha=step)
        left.sub_(effect, alpha=step)
    return weights


class Completed:
    """`selection`, with its remainder, and with errors of the size that withheld runs showed."""

    stride = 3  # a fit is slow, and one more run changes little

    def __init__(self, selection: SlopedSelection) -> None:
        assert selection.frame.span is not None
        data = replace(selection.data, directions=None)
        self.selection, self.data = selection, data
        self._remainder = Remainder(selection, selection.frame.span)
        self._withheld, stds = torch.full_like(data.values, math.nan).repeat(2, 1)
        for rows, mean, std in _by_folds(selection.fit, data):
            self._withheld[rows], stds[rows] = mean, std
        self._far = FAR * float(data.points.square().sum(1).quantile(0.8))
        stds *= self._growth(data.points) * _oddness(selection.x)
        errors, weights = selection.targets - self._withheld, stds.square().reciprocal()
        bias = float(weights @ errors / weights.sum())
        factor = float((weights * (errors - bias).square()).mean().sqrt())
        self._withheld, self._stds = self._withheld + bias, stds * factor
        # What is missed falls about as the runs grow, and each fold had only this share of them.
        share = 1 - 1 / min(FOLDS, len(errors))
        self._bias, self._factor = bias * share, factor * share
        self._typical = math.hypot(self._factor / float(weights.mean().sqrt()), self._bias)

    def __repr__(self) -> str:
        return repr(self.selection)

    def mean(self, points: Tensor) -> Tensor:
        return self.selection.mean(points) + self._remainder(points) + self._bias

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        mean, std = self.selection.predict(points)
        std = torch.hypot(std * self._factor, (self._growth(points) - 1) * self._typical)
        return mean + self._remainder(points) + self._bias, std

    def _growth(self, points: Tensor) -> Tensor:
        """Far beyond the runs, what the directions leave out grows as a cubic does."""
        return (points.square().sum(1) / self._far).clamp_min(1) ** 1.5

    def covariance(self, first: Tensor, second: Tensor) -> Tensor:
        return self.selection.covariance(first, second) * self._factor**2

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        return self._withheld, self._stds

    def of_values_alone(self) -> Selection:
        return self.selection.of_values_alone()

    def to_latent(self, values: np.ndarray) -> np.ndarray:
        return self.selection.to_latent(values)

    def from_latent(self, latents: np.ndarray) -> np.ndarray:
        return self.selection.from_latent(latents)

    def state(self) -> dict[str, Any]:
        return self.selection.state()


def _oddness(x: Tensor) -> Tensor:
    """Factors on the errors of the runs at `x`. Those at the edges speak for few other points.

    They are scaled so that all the runs together count for as many as they are.
    """
    radii = (x - x.median(0).values).square().sum(1)
    factors = (radii / (EDGE * radii.median()).clamp_min(1e-12)).clamp_min(1) ** 1.5
    return factors * factors.pow(-2).mean().sqrt()


def completed(selection: SlopedSelection) -> SlopedSelection | Completed:
    return Completed(selection) if selection.frame.span else selection


def _by_folds(fit: Fit, data: TrainingData) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Some runs, with their means and standard deviations by a model that has not seen them."""
    lacking = torch.ones_like(data.values).index_fill_(0, sloped_runs(data), 0)
    folds = lacking.argsort(stable=True).argsort() % FOLDS  # so that none takes every gradient
    for fold in folds.unique():
        rest, points = some_runs(data, folds != fold), data.points[folds == fold]
        span = Span.of(rest, fit.form.physical)
        leading = SlopedProcess(fit, span.onto(rest, LEADING))
        mean, std = leading.predict(points)
        yield folds == fold, mean + Remainder(leading, span)(points), std
