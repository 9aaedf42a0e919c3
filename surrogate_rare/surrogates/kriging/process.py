"""The posterior of one fitted model, with a prediction path that never forms a large matrix."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.surrogates.base import TrainingData
from surrogate_rare.surrogates.kriging.covariance import NOISE, NUGGET, Covariance, factorise
from surrogate_rare.surrogates.kriging.evidence import Fit
from surrogate_rare.surrogates.kriging.metric_doubt import MetricDoubt
from surrogate_rare.tensors import CPU, to_numpy, to_tensor

CPU_CHUNK_VALUES = 200_000  # a chunk's few matrices then stay in the processor's cache
GPU_CHUNK_VALUES = 20_000_000
MAPPED_ROWS = 16_384  # the map to physical units is slow to call, so it serves many chunks at once
BAND_ROWS = 40  # of the triangular whitener, whose zeros are skipped a band at a time
DESIGN_SPREAD = 2.0  # designs reach well past one standard deviation


def coordinates_of(data: TrainingData, physical: bool) -> Callable[[Tensor], Tensor]:
    """The map from standard normal points to what the kernel sees, of order 1 on a design."""
    return partial(_coordinates, data, physical)


def _coordinates(data: TrainingData, physical: bool, u: Tensor) -> Tensor:
    x = data.physical(u) if physical and data.physical else data.scores(u)
    return (x if data.directions is None else x @ data.directions[int(physical)]) / DESIGN_SPREAD


class Solved:
    """A `fit` whose `weights` and `whitener` have been solved for on its own runs' `targets`."""

    fit: Fit
    targets: Tensor
    weights: Tensor
    whitener: Tensor

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """The latent mean and standard deviation at each training point, from the others."""
        precision = self.whitener.square().sum(0)
        return self.targets - self.weights / precision, precision.rsqrt()

    def to_latent(self, values: np.ndarray) -> np.ndarray:
        return self.fit.warp.forward(values)

    def from_latent(self, latents: np.ndarray) -> np.ndarray:
        return to_numpy(self.fit.warp.inverse(to_tensor(latents, CPU)))


class Process(Solved):
    """A Gaussian process on the warped, standardised output."""

    def __init__(self, fit: Fit, data: TrainingData) -> None:
        self.fit, self.data = fit, data
        self.coordinates = coordinates_of(data, fit.form.physical)
        self.x = self.coordinates(data.points)
        device, (size, dimension) = self.x.device, self.x.shape
        self.prior = Covariance(fit.form, fit.parameters, dimension, device)
        self.noise = self.prior.variances[NOISE]
        self.targets = to_tensor(fit.warp.forward(to_numpy(data.values)), device)
        self._anchors = self.prior.anchors(self.x)
        matrix, slope = self.prior(self._anchors, self.x)
        variance = self.prior.variance(self.x)
        matrix.diagonal().copy_(variance)
        factor = factorise(matrix, self.noise if data.noise is None else self.noise * data.noise)
        self.nugget = matrix.diagonal() - variance
        self.weights = torch.cholesky_solve(self.targets[:, None], factor)[:, 0]
        identity = torch.eye(size, dtype=torch.float64, device=device)
        self._whiten_by(torch.linalg.solve_triangular(factor, identity, upper=False))
        self._polynomial = self.prior.polynomial(self._anchors, self.weights)
        values = CPU_CHUNK_VALUES if device.type == "cpu" else GPU_CHUNK_VALUES
        self.chunk_rows = max(128, values // size)
        self.metric_doubt = None
        if slope is not None:
            self.metric_doubt = MetricDoubt(self.prior, self.x, slope, self.weights, self.whitener)

    def _whiten_by(self, whitener: Tensor) -> None:
        self.whitener = whitener.contiguous()
        bands = self.whitener.tensor_split(max(1, round(len(whitener) / BAND_ROWS)))
        ends = list(accumulate(map(len, bands)))
        self._bands = [band[:, :end] for band, end in zip(bands, ends, strict=True)]

    def without_noise(self) -> "Process":
        """A copy whose standard deviation is that of the output beneath the noise."""
        smooth = copy.copy(self)
        smooth.noise = 0.0
        return smooth

    def with_noise_scaled(self, factor: float) -> "Process":
        """A copy for predicting, as if the runs' noise had been smaller by `factor`, at most 1.

        The mean is the same weighted sum of the runs, so only its error changes.
        """
        passed_on = (self.whitener * self.nugget) @ self.whitener.T * (1 - factor**2)
        passed_on.diagonal().add_(1)
        # Factorised from the far corner, so that the whitener stays lower triangular.
        lower = torch.linalg.cholesky(passed_on.flip(0, 1)).flip(0, 1).T
        scaled = copy.copy(self)
        scaled._whiten_by(lower @ self.whitener)
        if self.metric_doubt is not None:
            scaled.metric_doubt = self.metric_doubt.after(lower)
        return scaled

    def __repr__(self) -> str:
        form = self.fit.form
        words = [f"{len(self.x)} points", f"{form.kernel} kernel"]
        words += [f"{self.x.shape[1]} measured directions"] * (self.data.directions is not None)
        words += ["additive terms"] * form.additive + ["physical coordinates"] * form.physical
        words += [f"metric of rank {form.rank}"] * bool(form.rank)
        words += [f"{form.warp} warp"] * (form.warp != "none")
        return f"Kriging({', '.join(words)})"

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        mean, std = self._in_chunks(self._moments, points, 2)
        return mean, std

    def mean(self, points: Tensor) -> Tensor:
        return self._in_chunks(self._mean, points, 1)[0]

    def covariance(self, first: Tensor, second: Tensor) -> Tensor:
        a = self.coordinates(first)
        b = a if second is first else self.coordinates(second)
        left, left_doubt = self.factors(a)
        right, right_doubt = (left, left_doubt) if b is a else self.factors(b)
        total = self.prior(self.prior.anchors(a), b)[0].addmm_(left.T, right, alpha=-1)
        if left_doubt is not None and right_doubt is not None:
            total.addmm_(left_doubt.T, right_doubt)
        return total

    def factors(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """Columns whose inner products the training points explain, and the metric's doubt adds."""
        return self._factors(x, *self.prior(self._anchors, x))

    def whitened(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The first of the `factors`, and the standard deviation that they leave."""
        whitened, doubt = self.factors(x)
        return whitened, self._std(x, whitened.square(), doubt)

    def _mean(self, x: Tensor) -> tuple[Tensor]:
        return (self.prior.weighted_sum(self._anchors, self.weights, self._polynomial, x),)

    def _moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        cross, slope = self.prior(self._anchors, x)
        whitened, doubt = self._factors(x, cross, slope)
        return self.weights @ cross, self._std(x, whitened.mul_(whitened), doubt)

    def _std(self, x: Tensor, squares: Tensor, doubt: Tensor | None) -> Tensor:
        prior = self.prior.variance(x)
        left = prior - squares.sum(0)
        if doubt is not None:
            left += doubt.mul_(doubt).sum(0)
        return left.clamp_min_(prior.mul_(NUGGET / 100)).add_(self.noise).sqrt_()

    def _factors(
        self, x: Tensor, cross: Tensor, slope: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        if len(self._bands) == 1:
            whitened = self.whitener.mm(cross)
        else:
            whitened = torch.empty_like(cross)
            for band in self._bands:
                rows, end = band.shape
                torch.mm(band, cross[:end], out=whitened[end - rows : end])
        if self.metric_doubt is None or slope is None:
            return whitened, None
        return whitened, self.metric_doubt.factor(x, slope, whitened)

    def _in_chunks(
        self, function: Callable[[Tensor], Sequence[Tensor]], points: Tensor, count: int
    ) -> Sequence[Tensor]:
        """`function` of the kernel's coordinates, with `count` results of a value a point."""
        size, start = points.shape[0], 0
        if size <= self.chunk_rows:
            return function(self.coordinates(points))
        # Once it has freed a block this large, glibc keeps the chunks' memory for the next chunk.
        points.new_empty(8 * CPU_CHUNK_VALUES)
        results = [points.new_empty(size) for _ in range(count)]
        for block in points.split(max(MAPPED_ROWS, self.chunk_rows)):
            # Stored an input at a time, since torch is slow over short rows.
            chunks = self.coordinates(block).T.contiguous().T.split(self.chunk_rows)
            with torch.inference_mode():
                for x in chunks:
                    end = start + x.shape[0]
                    for result, part in zip(results, function(x), strict=True):
                        result[start:end] = part
                    start = end
        return results
