"""The prior covariance: its form, its parameters, and its value between points.

    k(x, x') = stationary(|(x - x') W|) + additive(x - x') + constant + linear + square + cross

W holds one inverse length an input, and the columns of a learned metric.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.tensors import to_tensor

KERNELS = ("matern52", "gaussian", "matern32")
LN2 = math.log(2)  # torch's powers of two are quicker than its powers of e
DISTANCE_SCALES = {"matern52": 5 / LN2**2, "gaussian": -0.5 / LN2, "matern32": 3 / LN2**2}
SLOPE_FACTORS = {"matern52": -5 / 6, "gaussian": -0.5, "matern32": -1.5}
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
    return _profile(kernel, squared.mul_(DISTANCE_SCALES[kernel]))[0]


def correlation_and_slope(kernel: str, squared: Tensor) -> tuple[Tensor, Tensor, float]:
    """Also the derivative with respect to squared distance, as a tensor times a factor."""
    return *_profile(kernel, squared.mul_(DISTANCE_SCALES[kernel])), SLOPE_FACTORS[kernel]


def _profile(kernel: str, scaled: Tensor) -> tuple[Tensor, Tensor]:
    """The kernel and its slope, in the fewest passes over `scaled`, which it overwrites."""
    if kernel == "gaussian":
        value = scaled.clamp_(-300, 0).exp2_()
        return value, value
    # The reciprocal root and a product take half the time of torch's own square root.
    minus_r = scaled.clamp_(1e-100, 90_000).rsqrt()
    torch.addcmul(scaled.new_zeros(()), minus_r, scaled, value=-1, out=minus_r)
    decay = minus_r.exp2()
    first = torch.addcmul(decay, decay, minus_r, value=-LN2, out=minus_r)
    if kernel == "matern32":
        return first, decay
    return torch.addcmul(first, decay, scaled, value=LN2**2 / 3, out=scaled), first


def squared_distances(first: Tensor, second: Tensor) -> Tensor:
    norms = first.square().sum(1, keepdim=True) + second.square().sum(1)
    return norms.addmm_(first, second.T, alpha=-2)


@dataclass(frozen=True)
class Anchors:
    """One side of a covariance matrix, with all the work that the other side does not change.

    `distance` times (e, |e|^2, 1) is the scaled squared distance to an embedded point e, and
    `trend` times (x, x^2, 1) is the trend without its cross term.
    """

    x: Tensor
    distance: Tensor
    trend: Tensor

    def __len__(self) -> int:
        return self.x.shape[0]


@dataclass(frozen=True)
class Polynomial:
    constant: Tensor
    linear: Tensor
    quadratic: Tensor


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
        self._average = self.metric.new_full((dimension,), 1 / dimension)

    def embed(self, x: Tensor) -> Tensor:
        scaled = x * self.inverse_lengths
        return torch.cat([scaled, x @ self.metric], dim=-1) if self.form.rank else scaled

    def anchors(self, x: Tensor) -> Anchors:
        embedded, d = self.embed(x), self.dimension
        norms = embedded.square().sum(1, keepdim=True)
        ones = torch.ones_like(norms)
        distance = torch.cat([-2 * embedded, ones, norms], dim=1)
        linear, square = self.variances[LINEAR] / d, self.variances[SQUARE] / d
        trend = torch.cat([linear * x, square * x.square(), CONSTANT_VARIANCE * ones], dim=1)
        return Anchors(x, distance.mul_(DISTANCE_SCALES[self.form.kernel]), trend)

    def __call__(self, anchors: Anchors, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """The covariance, a row an anchor; and under a metric, the slope short of its factor."""
        variances, d = self.variances, self.dimension
        ones = x.new_ones(1, x.shape[0])
        total, slope = self._stationary(anchors, x, ones)
        kept = None if not self.form.rank else slope.clone() if slope is total else slope
        powers = torch.cat([x.T, (x * x).T, ones])
        total.addmm_(anchors.trend, powers, beta=variances[STATIONARY])
        product = anchors.x.mm(x.T)
        total.addcmul_(product, product, value=variances[CROSS] / d**2)
        for term in self._additive_terms(anchors, x):
            total.add_(term, alpha=variances[ADDITIVE] / d)
        return total, kept

    def polynomial(self, anchors: Anchors, weights: Tensor) -> Polynomial:
        """The trend's part of `weights` times the covariance."""
        d = self.dimension
        linear, square, constant = (weights @ anchors.trend).split([d, d, 1])
        cross = (anchors.x.T * (weights * self.variances[CROSS] / d**2)) @ anchors.x
        return Polynomial(constant, linear, cross + square.diag())

    def weighted_sum(
        self, anchors: Anchors, weights: Tensor, trend: Polynomial, x: Tensor
    ) -> Tensor:
        """`weights` times the covariance, given their `polynomial` for the trend."""
        total = trend.linear.addmm(x, trend.quadratic).mul_(x).sum(1).add_(trend.constant)
        stationary, _ = self._stationary(anchors, x, x.new_ones(1, x.shape[0]))
        total.addmv_(stationary.T, weights, alpha=self.variances[STATIONARY])
        for term in self._additive_terms(anchors, x):
            total.addmv_(term.T, weights, alpha=self.variances[ADDITIVE] / self.dimension)
        return total

    def variance(self, x: Tensor) -> Tensor:
        variances, squares = self.variances, x * x
        product = squares.mv(self._average)
        total = torch.full_like(
            product, CONSTANT_VARIANCE + variances[STATIONARY] + variances[ADDITIVE]
        )
        total.addmv_(squares.mul_(squares), self._average, alpha=variances[SQUARE])
        total.add_(product, alpha=variances[LINEAR])
        return total.addcmul_(product, product, value=variances[CROSS])

    def _stationary(self, anchors: Anchors, x: Tensor, ones: Tensor) -> tuple[Tensor, Tensor]:
        embedded = self.embed(x).T
        norms = (embedded * embedded).sum(0, keepdim=True)
        scaled = anchors.distance.mm(torch.cat([embedded, norms, ones]))
        return _profile(self.form.kernel, scaled)

    def _additive_terms(self, anchors: Anchors, x: Tensor) -> Iterator[Tensor]:
        """One correlation an input, each written over the last."""
        if not self.form.additive:
            return
        gaps, zero = x.new_empty(len(anchors), x.shape[0]), x.new_zeros(())
        for a, b in zip(anchors.x.T[:, :, None], x.T.contiguous(), strict=True):
            torch.sub(a, b, out=gaps)
            torch.addcmul(zero, gaps, gaps, value=-0.5 / self.additive_length**2, out=gaps)
            yield gaps.clamp_min_(-200).exp_()


def factorise(matrix: Tensor, noise: float | Tensor) -> Tensor:
    """The Cholesky factor, with `noise` and the least nugget that allows one added in place."""
    diagonal = matrix.diagonal().add_(noise)
    for power in range(7):
        diagonal.mul_(1 + NUGGET * 100**power)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if not failed:
            return factor
    raise FloatingPointError("The Kriging covariance is not finite.")
