"""Fitting a proposal to weighted points: the families of cross-entropy, and NAIS's kernels.

Each `fit` takes points (n, d) and weights (n,) that sum to 1. A fit to few effective points is
drawn towards the inputs' own law, since a proposal that is too narrow hides probability.
"""

import torch
from torch import Tensor

from surrogate_rare.estimators.importance.mixture import Mixture
from surrogate_rare.estimators.importance.proposals import (
    Blend,
    Gaussian,
    Kernels,
    LaplaceProduct,
    Proposal,
)
from surrogate_rare.randomness import Random

MOST_KERNELS = 300
ROUNDS = 16  # of expectation-maximisation
SHARP_SHARE = 0.6  # the rest of the draws come from the same fit, no narrower than the inputs


def effective_size(weights: Tensor) -> float:
    return float(weights.sum().square() / weights.square().sum())


def fit_gaussian(points: Tensor, weights: Tensor, random: Random) -> Proposal:
    size, dimension = effective_size(weights), points.shape[1]
    mean = weights @ points
    centred = points - mean
    variances, axes = torch.linalg.eigh((centred.T * weights) @ centred)
    # Ledoit and Wolf's rule: shrink by the share of the scatter that sampling noise explains.
    noise = float(variances.sum().square() + variances.square().sum()) / size
    scatter = float((variances - variances.mean()).square().sum())
    variances = variances.lerp(variances.mean(), min(1.0, noise / max(scatter, 1e-12)))
    variances = (size * variances + 2) / (size + 1)
    if dimension > 2:  # James and Stein's, for the same reason
        error = float(variances.sum()) / size * (dimension - 2) / dimension
        mean = mean * max(0.0, 1 - error / max(float(mean @ mean), 1e-12))
    parts = [Gaussian(mean, axes, each.sqrt()) for each in (variances, variances.clamp_min(1))]
    return Blend(parts, [SHARP_SHARE, 1 - SHARP_SHARE])


def fit_mixture(points: Tensor, weights: Tensor, random: Random) -> Proposal:
    """A Gaussian on each cluster, beside one over them all for modes that no cluster holds."""
    clusters = Mixture.covering(points, weights, plain_share=0.0).clusters
    parts = [Gaussian(c.centre, c.axes, spreads) for c in clusters for spreads in c.spreads]
    shares = [0.4 * cluster.share for cluster in clusters for _ in range(2)]
    return Blend([*parts, fit_gaussian(points, weights, random)], [*shares, 0.2])


def fit_laplace(points: Tensor, weights: Tensor, random: Random) -> Proposal:
    """Each input's Laplace law and how often it is used, by expectation-maximisation."""
    size, dimension = effective_size(weights), points.shape[1]
    ones = torch.ones_like(points[0])
    fit = LaplaceProduct(weights @ points, 2 * ones, ones * min(0.5, 3 / dimension))
    ordered, order = points.sort(0)
    for _ in range(ROUNDS):
        laplace, normal = fit.parts(points)
        owned = (laplace - normal).sigmoid() * weights[:, None]
        shares = owned.sum(0).clamp_min(1e-12)
        middle = (owned.gather(0, order).cumsum(0) < shares / 2).sum(0).clamp_max(len(points) - 1)
        medians = ordered.gather(0, middle[None])[0]
        # An input that few points speak for borrows the figures of all the inputs together.
        trust = size * shares / (size * shares + 10)
        one_sided = ((owned * points.sign()).sum(0) / shares).square()
        locations = medians * trust * one_sided
        scales = (owned * (points - locations).abs()).sum(0) / shares
        scales = (shares @ scales / shares.sum()).lerp(scales, trust).clamp_min(0.5)
        shares = shares.mean().lerp(shares, trust).clamp(0.5 / dimension, 0.98)
        fit = LaplaceProduct(locations, scales, shares)
    return fit


def fit_kernels(points: Tensor, weights: Tensor, random: Random, *, laplace: bool) -> Proposal:
    """A kernel density with Silverman's bandwidth, capped at the spread of the inputs."""
    size, dimension = effective_size(weights), points.shape[1]
    spreads = (weights @ (points - weights @ points).square() + 1 / size).sqrt()
    widths = (spreads * (4 / (dimension + 2) / size) ** (1 / (dimension + 4))).clamp_max(0.7)
    if len(points) > MOST_KERNELS:
        chosen, counts = random.resample(weights, MOST_KERNELS).unique(return_counts=True)
        points, weights = points[chosen], counts.double()
    unit = 0.5**0.5 if laplace else 1.0  # the width of a kernel with variance 1
    parts = [Kernels(points, weights, width * unit, laplace) for width in (widths, 1.0)]
    return Blend(parts, [SHARP_SHARE, 1 - SHARP_SHARE])
