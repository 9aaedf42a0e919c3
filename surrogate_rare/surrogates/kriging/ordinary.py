"""Textbook Kriging, as the published methods use it (Morio and Balesdent, 2016, section 8.2.3)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from surrogate_rare.errors import unknown_name
from surrogate_rare.randomness import Random
from surrogate_rare.surrogates.base import TrainingData
from surrogate_rare.surrogates.kriging.covariance import correlation, factorise, squared_distances
from surrogate_rare.surrogates.kriging.process import CPU_CHUNK_VALUES
from surrogate_rare.tensors import to_numpy, to_tensor

KERNELS = ("gaussian", "matern52", "power-exponential")
NUGGET = 1e-11  # only so that the correlations can be factorised
MOST_FITTED_POINTS = 200  # parameters come from this many; predictions use every point
LENGTHS = (0.05, 100.0)  # the range searched, times the root of the dimension
STARTS = (0.4, 1.0, 2.5, 6.0)
POWERS = (0.5, 2.0)


@dataclass(frozen=True, kw_only=True)
class OrdinaryKriging:
    """A constant trend and one fixed kernel, with a length an input by maximum likelihood.

    Args:
        kernel: "gaussian", "matern52", or "power-exponential", which is
            exp(-sum |gap / length|^power) and also learns a power for each input.
    """

    kernel: str = "gaussian"

    def __post_init__(self) -> None:
        if self.kernel not in KERNELS:
            raise unknown_name("kernel", self.kernel, KERNELS)

    def learn(self, data: TrainingData, previous: Any, random: Random | None) -> "Interpolator":
        size, dimension = data.points.shape
        rows = np.unique(np.linspace(0, size - 1, min(size, MOST_FITTED_POINTS)).astype(int))
        points, targets = data.points[rows.tolist()], _standardised(data.values)[0][rows.tolist()]
        n_powers, unit = dimension * (self.kernel == "power-exponential"), math.sqrt(dimension)

        def cost(parameters: np.ndarray) -> tuple[float, np.ndarray]:
            return minus_log_likelihood(self.kernel, parameters, points, targets)

        starts = [np.r_[[math.log(each * unit)] * dimension, [1.9] * n_powers] for each in STARTS]
        starts += [previous.parameters] if isinstance(previous, Interpolator) else []
        found = optimize.minimize(
            cost,
            min(starts, key=lambda each: cost(each)[0]),
            jac=True,
            method="L-BFGS-B",
            bounds=[tuple(np.log(LENGTHS) + math.log(unit))] * dimension + [POWERS] * n_powers,
            options={"maxfun": 40, "ftol": 1e-4, "gtol": 0.02, "maxls": 6},
        )
        return Interpolator(self.kernel, found.x, data)

    def state_of(self, predictor: "Interpolator") -> Any:
        return {"kernel": predictor.kernel, "parameters": predictor.parameters.tolist()}

    def restore(self, data: TrainingData, state: Any) -> "Interpolator":
        return Interpolator(state["kernel"], np.array(state["parameters"]), data)


def correlations(kernel: str, parameters: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """`parameters` are the logarithms of the lengths, and then any powers."""
    dimension = first.shape[1]
    first, second = (each * (-parameters[:dimension]).exp() for each in (first, second))
    if kernel == "power-exponential":
        total = first.new_zeros(len(first), len(second))
        for a, b, power in zip(first.T, second.T, parameters[dimension:], strict=True):
            total = total + (a[:, None] - b).abs().clamp_min(1e-100) ** power
        return (-total.clamp_max(200)).exp()
    if not parameters.requires_grad:
        return correlation(kernel, squared_distances(first, second))
    # The same again, since the quick form works in place and so has no gradient.
    squared = squared_distances(first, second).clamp(1e-30, 400 if kernel == "gaussian" else 8000)
    if kernel == "gaussian":
        return (-squared / 2).exp()
    scaled = (5 * squared).sqrt()
    return (1 + scaled + scaled.square() / 3) * (-scaled).exp()


def minus_log_likelihood(
    kernel: str, parameters: np.ndarray, points: Tensor, targets: Tensor
) -> tuple[float, np.ndarray]:
    """With the trend and the variance at their best, up to a constant; and its gradient."""
    with torch.inference_mode(False), torch.enable_grad():
        varied = to_tensor(parameters, points.device).requires_grad_()
        matrix = correlations(kernel, varied, points, points)
        factor = factorise(matrix.detach().clone(), NUGGET)
        _, weights, variance = _solved(factor, targets)
        pull = torch.cholesky_inverse(factor) - weights.outer(weights) / variance
        (gradient,) = torch.autograd.grad(matrix, varied, pull / 2)
    cost = len(targets) / 2 * math.log(variance) + float(factor.diagonal().log().sum())
    return cost, to_numpy(gradient)


def _solved(factor: Tensor, targets: Tensor) -> tuple[float, Tensor, float]:
    """The trend, the weights of the runs' correlations, and the process's variance."""
    sides = torch.stack([torch.ones_like(targets), targets], dim=1)
    ones, whitened = torch.linalg.solve_triangular(factor, sides, upper=False).T
    trend = float(ones @ whitened / (ones @ ones))
    rest = whitened - trend * ones
    weights = torch.linalg.solve_triangular(factor.T, rest[:, None], upper=True)[:, 0]
    return trend, weights, max(float(rest.square().mean()), 1e-100)


def _standardised(values: Tensor) -> tuple[Tensor, float, float]:
    centre, scale = float(values.mean()), float(values.std(correction=0)) or 1.0
    return (values - centre) / scale, centre, scale


class Interpolator:
    """The posterior of the standardised output. Its variance includes the trend's."""

    def __init__(self, kernel: str, parameters: np.ndarray, data: TrainingData) -> None:
        self.kernel, self.parameters, self.data = kernel, parameters, data
        self._parameters = to_tensor(parameters, data.points.device)
        self._targets, self._centre, self._scale = _standardised(data.values)
        factor = factorise(self._correlations(data.points), NUGGET)
        self._trend, self._weights, self._variance = _solved(factor, self._targets)
        identity = torch.eye(len(factor), dtype=factor.dtype, device=factor.device)
        self._whitener = torch.linalg.solve_triangular(factor, identity, upper=False).contiguous()
        self._ones = self._whitener.sum(1)
        self._rows = max(128, CPU_CHUNK_VALUES // len(factor))

    def __repr__(self) -> str:
        return f"OrdinaryKriging({len(self._targets)} points, {self.kernel} kernel)"

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        means, shares = [], []
        for chunk in points.split(self._rows):
            cross = self._correlations(chunk)
            whitened, doubt = self._factors(cross)
            means.append(self._weights @ cross)
            shares.append(1 - whitened.square_().sum(0) + doubt.square())
        variances = self._variance * torch.cat(shares).clamp_min(NUGGET / 1000)
        return self._trend + torch.cat(means), variances.sqrt()

    def mean(self, points: Tensor) -> Tensor:
        parts = [self._weights @ self._correlations(each) for each in points.split(self._rows)]
        return self._trend + torch.cat(parts)

    def covariance(self, first: Tensor, second: Tensor) -> Tensor:
        (a, doubt_a), (b, doubt_b) = (self._factors(self._correlations(u)) for u in (first, second))
        prior = correlations(
            self.kernel, self._parameters, *map(self.data.snapped, (first, second))
        )
        return self._variance * (prior - a.T @ b + doubt_a.outer(doubt_b))

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Dubrule's formulas, in which the trend is fitted without the run too."""
        trend = (self._ones @ self._whitener).square() / (self._ones @ self._ones)
        precision = self._whitener.square().sum(0) - trend
        return self._targets - self._weights / precision, (self._variance / precision).sqrt()

    def to_latent(self, values: np.ndarray) -> np.ndarray:
        return (values - self._centre) / self._scale

    def from_latent(self, latents: np.ndarray) -> np.ndarray:
        return self._centre + self._scale * latents

    def _correlations(self, points: Tensor) -> Tensor:
        return correlations(
            self.kernel, self._parameters, self.data.points, self.data.snapped(points)
        )

    def _factors(self, cross: Tensor) -> tuple[Tensor, Tensor]:
        """What the runs explain, and what the trend's uncertainty adds."""
        whitened = self._whitener @ cross
        return whitened, (1 - self._ones @ whitened) / self._ones.norm()
