"""How the size of the noise varies, with the inputs and with the output itself."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.tensors import to_numpy, to_tensor

# How much the log variance may change in a standard deviation. The runs weigh these.
AMPLITUDES = (0.02, 0.06, 0.2, 0.6)
CURVATURE = 0.25  # the prior size of a square term, against that of a linear one
EXTRAPOLATION = 2.0  # how far the log variance may go beyond its range over the runs
STEPS = 8


def _terms(points: Tensor, means: Tensor) -> Tensor:
    share = min(1.0, 2 / math.sqrt(points.shape[1]))  # many inputs cannot all matter much
    means = means[:, None].clamp(-6, 6)
    squares = [CURVATURE * means.square(), CURVATURE * share * points.square()]
    return torch.cat([means, share * points, *squares], dim=1)


@dataclass(frozen=True, eq=False)
class NoiseSize:
    """A Bayesian regression of the log variance, on the inputs and on the surrogate's mean."""

    level: float
    centre: Tensor
    slopes: Tensor
    root: Tensor  # of the slopes' covariance
    limits: tuple[float, float]
    snapped: Callable[[Tensor], Tensor] = lambda points: points  # so that a state has one size

    @classmethod
    def of(
        cls, points: Tensor, means: Tensor, errors: Tensor, others: Tensor, start: float
    ) -> "NoiseSize":
        """From leave-one-out `errors`, whose variances are the noise's plus the `others`."""
        terms = _terms(points, means)
        centre = terms.mean(0)
        design = np.column_stack([np.ones(len(terms)), to_numpy(terms - centre)])
        squares, rest = to_numpy(errors.square()) / start, to_numpy(others) / start
        pilot = _regression(design, squares, rest, AMPLITUDES[1], 1.0)[0]
        # Heavy tails scatter the squares more, which must not pass for a size that varies.
        dispersion = max(float(np.var(squares / (rest + np.exp(design @ pilot)))) / 2, 1.0)
        found = [_regression(design, squares, rest, each, dispersion) for each in AMPLITUDES]
        weights, covariances, evidence = map(np.array, zip(*found, strict=True))
        odds = np.exp(evidence - evidence.max())
        odds /= odds.sum()
        mean = odds @ weights
        apart = weights - mean
        covariance = np.tensordot(odds, covariances, 1) + (apart.T * odds) @ apart
        logs, device = design @ mean + math.log(start), points.device
        return cls(
            mean[0] + math.log(start),
            centre,
            to_tensor(mean[1:], device),
            to_tensor(np.linalg.cholesky(covariance[1:, 1:]), device),
            (logs.min() - EXTRAPOLATION, logs.max() + EXTRAPOLATION),
        )

    def std(self, points: Tensor, means: Tensor) -> Tensor:
        logs = self.level + (_terms(self.snapped(points), means) - self.centre) @ self.slopes
        return (logs.clamp(*self.limits) / 2).exp()

    def doubt(self, points: Tensor, means: Tensor) -> Tensor:
        """Rows whose inner products are the covariance of the log of `std`, its level aside."""
        return (_terms(self.snapped(points), means) - self.centre) @ self.root / 2


def _regression(
    design: np.ndarray, squares: np.ndarray, rest: np.ndarray, amplitude: float, dispersion: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """By Fisher scoring: the weights, their covariance, and the log evidence."""
    precisions = np.r_[1.0, np.full(design.shape[1] - 1, amplitude**-2)]
    weights = np.zeros(design.shape[1])
    for _ in range(STEPS):
        noise = np.exp(design @ weights)
        shares = noise / (rest + noise)
        score = design.T @ (shares * (squares / (rest + noise) - 1)) / (2 * dispersion)
        information = (design.T * shares**2) @ design / (2 * dispersion) + np.diag(precisions)
        step = np.linalg.solve(information, score - precisions * weights)
        weights += step / max(np.abs(design @ step).max(), 1.0)
    variances = rest + np.exp(design @ weights)
    misfit = (np.log(variances) + squares / variances).sum() / dispersion
    occam = np.linalg.slogdet(information)[1] - np.log(precisions).sum()
    return weights, np.linalg.inv(information), -(misfit + precisions @ weights**2 + occam) / 2
