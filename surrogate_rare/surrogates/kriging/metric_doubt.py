"""The error that comes from having learned the metric from few points."""

import torch
from torch import Tensor

from surrogate_rare.surrogates.kriging.covariance import (
    STATIONARY,
    Covariance,
    correlation_and_slope,
    squared_distances,
)


class MetricDoubt:
    """Treats a small turn of the metric as one more trend term, with unknown coefficients.

    A best-fit metric can explain a handful of points with the wrong directions. This gives the
    variance of the turns that the points leave open, as universal Kriging does for its trend.
    """

    def __init__(self, prior: Covariance, x: Tensor, weights: Tensor, whitener: Tensor) -> None:
        self._prior, self._embedded = prior, prior.embed(x)
        along = self._embedded[:, prior.dimension :]
        self._weighted = weights[:, None] * torch.cat([torch.ones_like(along[:, :1]), along], dim=1)
        self._whitened = whitener.T @ self._effects(x)
        # Beforehand, an entry of the metric may be off by as much as a typical entry.
        typical = max(float(prior.metric.square().mean()), 1e-12)
        _, sizes, axes = torch.linalg.svd(
            self._whitened, full_matrices=len(x) < prior.metric.numel()
        )
        precisions = sizes.new_full((len(axes),), 1 / typical)
        precisions[: len(sizes)] += sizes.square()
        self._root = axes.T * precisions.rsqrt()
        self._whitened = self._whitened @ self._root

    def factor(self, x: Tensor, whitened_cross: Tensor) -> Tensor:
        """Rows whose inner products are the covariance to add between the points `x`."""
        return (self._effects(x) @ self._root).addmm_(whitened_cross, self._whitened, alpha=-1)

    def _effects(self, x: Tensor) -> Tensor:
        """The fitted surface's derivative with respect to each entry of the metric."""
        prior, embedded = self._prior, self._prior.embed(x)
        squared = squared_distances(embedded, self._embedded)
        _, slope, factor = correlation_and_slope(prior.form.kernel, squared)
        sums = slope @ self._weighted
        gradient = embedded[:, prior.dimension :] * sums[:, :1] - sums[:, 1:]
        gradient *= 2 * factor * prior.variances[STATIONARY]
        return (gradient[:, :, None] * x[:, None, :]).flatten(1)
