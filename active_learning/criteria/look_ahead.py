"""Criteria that ask what a run would teach about every other point.

A run whose correlation with a node is r leaves it 1 - r^2 of its variance, and moves its mean by r
standard deviations times a standard normal. So nothing is ever refitted.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.active_learning.criteria.base import Context
from surrogate_rare.active_learning.criteria.direct import normal_pdf, require_band
from surrogate_rare.errors import InputError, require_count
from surrogate_rare.tensors import normal_cdf

NODES = 256
LEAST_LEFT = 1e-12  # of a node's variance, so that a run on the node itself divides by no zero


@dataclass(frozen=True)
class Nodes:
    """A quadrature over the inputs' law, and each candidate's correlation with each node."""

    weights: Tensor
    margins: Tensor  # in standard deviations
    std: Tensor
    correlation: Tensor  # (candidates, nodes)

    @classmethod
    def of(
        cls, points: Tensor, context: Context, importance: Callable[[Tensor, Tensor], Tensor]
    ) -> "Nodes":
        """A large region is thinned by `importance(margins, std)`, which brings no bias."""
        model, region = context.model, context.region
        nodes, weights = region.points, region.weights
        mean, std = model.predict(nodes)
        if len(nodes) > NODES:
            chances = importance(mean / std, std).clamp_min(1e-200)
            rows, weights = region.nodes(chances, NODES, context.random)
            nodes, mean, std = nodes[rows], mean[rows], std[rows]
        correlation = model.covariance(points, nodes) / std / model.predict(points)[1][:, None]
        return cls(weights, mean / std, std, correlation.clamp(-1, 1))

    @property
    def left(self) -> Tensor:
        """The share of each node's standard deviation that each run would leave."""
        return (1 - self.correlation.square()).clamp_min(LEAST_LEFT).sqrt()


@dataclass(frozen=True)
class TIMSE:
    """The fall in Picheny's targeted integrated mean square error.

    That is the variance, weighted by the posterior density of a margin of 0.
    """

    needs_covariance = True

    def score(self, points: Tensor, context: Context) -> Tensor:
        def targeted(margins: Tensor, std: Tensor) -> Tensor:
            return std * normal_pdf(margins)

        nodes = Nodes.of(points, context, targeted)
        return nodes.correlation.square() @ (nodes.weights * targeted(nodes.margins, nodes.std))


@dataclass(frozen=True, kw_only=True)
class MisclassificationReduction:
    """Balesdent's fall in standard deviation, over the points within `band` of the boundary.

    Unless `weighted`, each of the sample's points counts the same, however unlikely it is.
    """

    band: float = 1.96
    weighted: bool = True

    needs_covariance = True

    def __post_init__(self) -> None:
        require_band(self.band)

    def score(self, points: Tensor, context: Context) -> Tensor:
        def in_doubt(margins: Tensor, std: Tensor) -> Tensor:
            return std * (margins.abs() < self.band)

        if not self.weighted:
            even = replace(context.region, weights=torch.ones_like(context.region.weights))
            context = replace(context, region=even)
        nodes = Nodes.of(points, context, in_doubt)
        return (1 - nodes.left) @ (nodes.weights * in_doubt(nodes.margins, nodes.std))


@dataclass(frozen=True)
class SUR:
    """The expected fall in one of Bect's four measures of uncertainty, J1 to J4.

    With tau the chance of misjudging a point and nu = tau (1 - tau), they are the squared integral
    of sqrt(tau) and of sqrt(nu), and the integral of tau and of nu. `outcomes` is the number of
    Gauss-Hermite nodes for the run's unknown result.
    """

    variant: int = 1
    outcomes: int = 12

    needs_covariance = True

    def __post_init__(self) -> None:
        if self.variant not in (1, 2, 3, 4):
            raise InputError(f"variant must be 1, 2, 3 or 4, not {self.variant!r}.")
        if require_count("outcomes", self.outcomes, 2) > 200:
            raise InputError(f"outcomes is {self.outcomes}. The limit is 200.")

    def score(self, points: Tensor, context: Context) -> Tensor:
        nodes = Nodes.of(points, context, lambda margins, _: self._doubt(margins / context.spread))
        power = 2 if self.variant <= 2 else 1
        outcomes, chances = np.polynomial.hermite_e.hermegauss(int(self.outcomes))
        left = nodes.left
        centres, slopes = nodes.margins / left, nodes.correlation / left
        expected = sum(
            chance * (self._doubt(torch.add(centres, slopes, alpha=z)) @ nodes.weights) ** power
            for z, chance in zip(outcomes.tolist(), (chances / chances.sum()).tolist(), strict=True)
        )
        return (self._doubt(nodes.margins) @ nodes.weights) ** power - expected

    def _doubt(self, margins: Tensor) -> Tensor:
        tau = normal_cdf(-margins.abs().clamp_max(20))
        doubt = tau if self.variant in (1, 3) else tau * (1 - tau)
        return doubt.sqrt() if self.variant <= 2 else doubt
