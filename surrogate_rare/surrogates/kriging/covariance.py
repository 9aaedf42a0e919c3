"""The prior covariance: its form, its parameters, and its value between points.

    k(x, x') = stationary(|(x - x') W|) + additive(x - x') + constant + linear + square + cross

W holds one inverse length an input, and the columns of a learned metric.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.tensors import to_tensor

KERNELS = ("matern52", "gaussian", "matern32")
CONSTANT_VARIANCE = 4.0
NUGGET = 1e-13  # times the prior variance: just above the rounding error of a Cholesky factor

# Where things sit in the parameter vector. Variances and lengths are logarithms.
LINEAR, SQUARE, CROSS, STATIONARY, ADDITIVE, NOISE, ADDITIVE_LENGTH = range(7)
VARIANCES = slice(0, 6)
WARP = slice(7, 9)
FIRST_LENGTH = 9


@dataclass(frozen=True)
class Form:
    """The discrete choices, between which the evidence decides."""

    kernel: str = "matern52"
    physical: bool = False
    warp: str = "none"
    rank: int = 0
    additive: bool = False


def lengths_and_metric(parameters: np.ndarray, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Views of the log lengths (d,) and the metric (d, rank)."""
    end = FIRST_LENGTH + dimension
    return parameters[FIRST_LENGTH:end], parameters[end:].reshape(-1, dimension).T


def correlation(kernel: str, squared: Tensor) -> Tensor:
    """The kernel at squared distances, which it overwrites."""
    if kernel == "gaussian":
        return squared.mul_(-0.5).clamp_(-200, 0).exp_()
    if kernel == "matern32":
        r = squared.mul_(3).clamp_(0, 40_000).sqrt_()
        decay = r.neg().exp_()
        return decay.addcmul_(decay, r)
    r = squared.mul_(5).clamp_(0, 40_000).sqrt_()
    decay = r.neg().exp_()
    return decay.addcmul_(decay, r.addcmul_(r, r, value=1 / 3))


def correlation_and_slope(kernel: str, squared: Tensor) -> tuple[Tensor, Tensor, float]:
    """Also the derivative with respect to squared distance, as a tensor times a factor."""
    if kernel == "gaussian":
        value = correlation(kernel, squared)
        return value, value, -0.5
    r = squared.mul_(3 if kernel == "matern32" else 5).clamp_(0, 40_000).sqrt_()
    decay = r.neg().exp_()
    first = torch.addcmul(decay, decay, r)
    if kernel == "matern32":
        return first, decay, -1.5
    return torch.addcmul(first, decay, squared.square_(), value=1 / 3), first, -5 / 6


def squared_distances(first: Tensor, second: Tensor) -> Tensor:
    norms = first.square().sum(1, keepdim=True) + second.square().sum(1)
    return norms.addmm_(first, second.T, alpha=-2)


class Covariance:
    """The covariance for fixed parameters, on one device."""

    def __init__(
        self, form: Form, parameters: np.ndarray, dimension: int, device: torch.device
    ) -> None:
        self.form, self.dimension = form, dimension
        self.variances = np.exp(parameters[VARIANCES]).tolist()
        self.variances[ADDITIVE] *= form.additive
        self.additive_length = math.exp(parameters[ADDITIVE_LENGTH])
        log_lengths, metric = lengths_and_metric(parameters, dimension)
        self.inverse_lengths = to_tensor(np.exp(-log_lengths), device)
        self.metric = to_tensor(metric, device)

    def embed(self, x: Tensor) -> Tensor:
        scaled = x * self.inverse_lengths
        return torch.cat([scaled, x @ self.metric], dim=-1) if self.form.rank else scaled

    def __call__(self, first: Tensor, second: Tensor) -> Tensor:
        variances, d = self.variances, self.dimension
        squared = squared_distances(self.embed(first), self.embed(second))
        total = correlation(self.form.kernel, squared)
        total.addmm_(
            first.square(),
            second.square().T,
            beta=variances[STATIONARY],
            alpha=variances[SQUARE] / d,
        )
        product = first @ second.T
        total.addcmul_(product, product, value=variances[CROSS] / d**2)
        total.add_(product, alpha=variances[LINEAR] / d).add_(CONSTANT_VARIANCE)
        if self.form.additive:
            for a, b in zip(first.T, second.T, strict=True):
                gaps = torch.sub(a[:, None], b, out=product).square_()
                gaps.mul_(-0.5 / self.additive_length**2).clamp_min_(-200).exp_()
                total.add_(gaps, alpha=variances[ADDITIVE] / d)
        return total

    def variance(self, x: Tensor) -> Tensor:
        variances = self.variances
        squares = x.square()
        product = squares.mean(1)
        total = squares.square_().mean(1).mul_(variances[SQUARE])
        total.add_(product, alpha=variances[LINEAR]).addcmul_(
            product, product, value=variances[CROSS]
        )
        return total.add_(CONSTANT_VARIANCE + variances[STATIONARY] + variances[ADDITIVE])


def factorise(matrix: Tensor, noise: float) -> Tensor:
    """The Cholesky factor, with `noise` and the least nugget that allows one added in place."""
    diagonal = matrix.diagonal().add_(noise)
    for power in range(7):
        diagonal.mul_(1 + NUGGET * 100**power)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if not failed:
            return factor
    raise FloatingPointError("The Kriging covariance is not finite.")
