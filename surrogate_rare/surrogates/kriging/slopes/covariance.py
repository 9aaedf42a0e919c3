"""Kriging's prior covariance, differentiated: between values and slopes, and among slopes."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from surrogate_rare.surrogates.kriging.covariance import (
    ADDITIVE,
    ADDITIVE_LENGTH,
    CONSTANT_VARIANCE,
    FIRST_LENGTH,
    NOISE,
    STATIONARY,
    VARIANCES,
    Form,
)

SLOPE_NOISE = -1  # the log variance of the slopes' errors follows Kriging's own parameters


def profiles(kernel: str, squared: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """At these squared distances: k, -2 k' and 4 k''."""
    if kernel == "gaussian":
        value = (-0.5 * squared).clamp_min(-200).exp()
        return value, value, value
    factor = 5 if kernel == "matern52" else 3
    r = (factor * squared).clamp(1e-14, 4e4).sqrt()
    decay = (-r).exp()
    if kernel == "matern32":
        return (1 + r) * decay, 3 * decay, 9 * decay / r
    return (1 + r + r * r / 3) * decay, 5 / 3 * (1 + r) * decay, 25 / 3 * decay


def monomials(x: Tensor) -> Tensor:
    """(n, d) -> 1, each x, and each product of two."""
    first, second = torch.triu_indices(x.shape[1], x.shape[1], device=x.device)
    return torch.cat([torch.ones_like(x[:, :1]), x, x[:, first] * x[:, second]], dim=1)


@dataclass(frozen=True, eq=False)
class Sites:
    """Where the values are observed, (n, d), and the rows that have their d slopes observed too."""

    x: Tensor
    sloped: Tensor

    @cached_property
    def gaps(self) -> Tensor:
        return self.x[:, None] - self.x

    @cached_property
    def trend(self) -> Tensor:
        """The `monomials`, and below them their slopes, which a central difference has exactly."""
        steps = torch.eye(self.x.shape[1], dtype=self.x.dtype, device=self.x.device)
        ahead, behind = (
            monomials((self.x[self.sloped, None] + side * steps).flatten(0, 1)) for side in (1, -1)
        )
        return torch.cat([monomials(self.x), (ahead - behind) / 2])


class SlopedCovariance:
    """For a tensor of `parameters`, with respect to which `among` can be differentiated."""

    def __init__(self, form: Form, parameters: Tensor, dimension: int) -> None:
        self.form, self.dimension = form, dimension
        self.variances = parameters[VARIANCES].exp()
        self.slope_noise = parameters[SLOPE_NOISE].exp()
        self.additive_precision = (-2 * parameters[ADDITIVE_LENGTH]).exp()
        log_lengths = parameters[FIRST_LENGTH : FIRST_LENGTH + dimension]
        directions = parameters[FIRST_LENGTH + dimension : SLOPE_NOISE].view(form.rank, dimension)
        self.metric = (-2 * log_lengths).exp().diag() + directions.T @ directions

    @cached_property
    def trend_variances(self) -> Tensor:
        """Of the coefficient of each of the `monomials`."""
        d, (linear, square, cross) = self.dimension, self.variances[:3]
        first, second = torch.triu_indices(d, d, device=linear.device)
        products = torch.where(first == second, square / d + cross / d**2, 2 * cross / d**2)
        return torch.cat([linear.new_full((1,), CONSTANT_VARIANCE), linear.expand(d) / d, products])

    def noise(self, sites: Sites) -> Tensor:
        slopes = self.slope_noise.expand(len(sites.sloped) * self.dimension)
        return torch.cat([self.variances[NOISE].expand(len(sites.x)), slopes])

    def among(self, sites: Sites) -> Tensor:
        """Of all the observations, without their noise."""
        rows, size = sites.sloped, len(sites.sloped) * self.dimension
        pulls = sites.gaps @ self.metric
        values, first, second = (
            self.variances[STATIONARY] * each
            for each in profiles(self.form.kernel, (pulls * sites.gaps).sum(2))
        )
        mixed = first[:, rows, None] * pulls[:, rows]
        inner = pulls[rows][:, rows]
        weighted = (second[rows][:, rows, None] * inner).mT
        slopes = first[rows][:, None, rows, None] * self.metric[:, None]
        slopes = slopes.addcmul(weighted[..., None], inner[:, None], value=-1)
        if self.form.additive:
            terms, rates = self._additive(sites.gaps)
            values, mixed = values + terms.sum(2), mixed + (terms * rates)[:, rows]
            bends = (terms * (self.additive_precision - rates.square()))[rows][:, rows]
            slopes = slopes + bends.diag_embed(dim1=1, dim2=3)
        mixed = mixed.flatten(1)
        top, bottom = (
            torch.cat([values, mixed], 1),
            torch.cat([mixed.T, slopes.reshape(size, -1)], 1),
        )
        return torch.cat([top, bottom]).addmm(sites.trend * self.trend_variances, sites.trend.T)

    def with_values_at(self, sites: Sites, x: Tensor) -> Tensor:
        """A row an observation, and a column a point."""
        n, own = len(sites.x), sites.x[sites.sloped]
        total = sites.trend.mm((monomials(x) * self.trend_variances).T)
        values, first = self._stationary(sites, x)
        total[:n] += values
        slopes = total[n:].view(len(own), self.dimension, len(x))
        slopes.addcmul_(first[:, None], self.metric @ x.T)
        slopes.addcmul_(first[:, None], (own @ self.metric)[..., None], value=-1)
        if self.form.additive:
            terms, rates = self._additive(x.T - sites.x[..., None])
            total[:n] += terms.sum(1)
            slopes += terms.mul_(rates)[sites.sloped]
        return total

    def weighted_sum(self, sites: Sites, weights: Tensor, x: Tensor) -> Tensor:
        """`weights` times `with_values_at`, without forming that."""
        if self.form.additive:
            return weights @ self.with_values_at(sites, x)
        n, own = len(sites.x), sites.x[sites.sloped]
        pulls = weights[n:].view_as(own) @ self.metric
        values, first = self._stationary(sites, x)
        reach = pulls @ x.T - (pulls * own).sum(1, keepdim=True)
        trend = monomials(x) @ (weights @ sites.trend * self.trend_variances)
        return trend + weights[:n] @ values + (first * reach).sum(0)

    def _stationary(self, sites: Sites, x: Tensor) -> tuple[Tensor, Tensor]:
        pulled = sites.x @ self.metric
        squared = (pulled * sites.x).sum(1, keepdim=True) + (x @ self.metric * x).sum(1)
        values, first, _ = profiles(self.form.kernel, squared.addmm(pulled, x.T, alpha=-2))
        scale = self.variances[STATIONARY]
        return scale * values, scale * first[sites.sloped]

    def _additive(self, gaps: Tensor) -> tuple[Tensor, Tensor]:
        """Each input's term, and its logarithm's slope at the far end of the gap."""
        rates = gaps * self.additive_precision
        terms = (-0.5 * rates * gaps).clamp_min(-200).exp()
        return terms * (self.variances[ADDITIVE] / self.dimension), rates
