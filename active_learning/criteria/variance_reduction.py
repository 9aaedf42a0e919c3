"""The default criterion."""

from dataclasses import dataclass

import torch
from torch import Tensor

from surrogate_rare.active_learning.criteria.base import Context
from surrogate_rare.tensors import normal_cdf

NODES = 256


@dataclass(frozen=True)
class VarianceReduction:
    """How much a run would shrink the variance of the failure indicator, summed over the inputs.

    At a node with margin h standard deviations and correlation r with the run, the variance falls
    by the integral of exp(-h^2 / (1 + sin t)) / (2 pi) from 0 to arcsin(r^2).
    """

    needs_covariance = True

    def score(self, points: Tensor, context: Context) -> Tensor:
        mean, std = context.model.predict(context.region.points)
        margins = mean / (context.spread * std)
        doubt = normal_cdf(-margins.abs()).clamp_min(1e-200)
        rows, weights = context.region.nodes(doubt, NODES, context.random)
        covariance = context.model.covariance(points, context.region.points[rows])
        correlation = covariance / std[rows] / context.model.predict(points)[1][:, None]
        return fall_in_variance(margins[rows], correlation.square()) @ weights


def fall_in_variance(margins: Tensor, explained: Tensor) -> Tensor:
    """Of each node's failure indicator, when runs explain that share of its margin's variance."""
    angle = explained.clamp_max(1).asin()
    heights = sum(
        torch.exp(-margins.square() / (1 + torch.sin(angle * position)))
        for position in (0.2113248654, 0.7886751346)  # Gauss-Legendre
    )
    return heights * angle / (4 * torch.pi)
