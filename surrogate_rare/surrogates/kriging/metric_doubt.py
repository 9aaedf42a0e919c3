"""The error that comes from having learned the metric from few points."""

import copy

import torch
from torch import Tensor

from surrogate_rare.surrogates.kriging.covariance import SLOPE_FACTORS, STATIONARY, Covariance


class MetricDoubt:
    """Treats a small turn of the metric as one more trend term, with unknown coefficients.

    A best-fit metric can explain a handful of points with the wrong directions. This gives the
    variance of the turns that the points leave open, as universal Kriging does for its trend.
    """

    def __init__(
        self, prior: Covariance, x: Tensor, slope: Tensor, weights: Tensor, whitener: Tensor
    ) -> None:
        self._directions = prior.metric.T
        factor = 2 * SLOPE_FACTORS[prior.form.kernel] * prior.variances[STATIONARY]
        along = self._directions @ x.T
        self._weighted = torch.cat([torch.ones_like(along[:1]), along]) * (factor * weights)
        whitened = whitener @ self._effects(x, slope).T
        # Beforehand, an entry of the metric may be off by as much as a typical entry.
        typical = max(float(prior.metric.square().mean()), 1e-12)
        _, sizes, axes = torch.linalg.svd(whitened, full_matrices=len(x) < prior.metric.numel())
        precisions = sizes.new_full((len(axes),), 1 / typical)
        precisions[: len(sizes)] += sizes.square()
        self._root = axes * precisions.rsqrt()[:, None]
        self._whitened = self._root @ whitened.T

    def factor(self, x: Tensor, slope: Tensor, whitened_cross: Tensor) -> Tensor:
        """Columns whose inner products are the covariance to add between the points `x`."""
        turned = self._root.mm(self._effects(x, slope))
        return turned.addmm_(self._whitened, whitened_cross, alpha=-1)

    def after(self, lower: Tensor) -> "MetricDoubt":
        """The same doubt, for a whitener that has been multiplied by the triangle `lower`."""
        same = copy.copy(self)
        same._whitened = torch.linalg.solve_triangular(
            lower, self._whitened, upper=False, left=False
        )
        return same

    def _effects(self, x: Tensor, slope: Tensor) -> Tensor:
        """The fitted surface's derivative with respect to each entry of the metric, a row each."""
        columns, sums = x.T.contiguous(), self._weighted.mm(slope)
        gradient = self._directions.mm(columns).mul_(sums[0]).sub_(sums[1:])
        return (gradient.unsqueeze(1) * columns).flatten(0, 1)
