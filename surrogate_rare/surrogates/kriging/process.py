"""The posterior of one fitted model, with a prediction path that never forms a large matrix."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.surrogates.base import TrainingData
from surrogate_rare.surrogates.kriging.covariance import NOISE, NUGGET, Covariance, factorise
from surrogate_rare.surrogates.kriging.evidence import Fit
from surrogate_rare.surrogates.kriging.metric_doubt import MetricDoubt
from surrogate_rare.tensors import CPU, to_numpy, to_tensor

CPU_CHUNK_VALUES = 50_000  # a chunk's few matrices then stay in the processor's cache
GPU_CHUNK_VALUES = 20_000_000
DESIGN_SPREAD = 2.0  # designs reach well past one standard deviation


def coordinates_of(data: TrainingData, physical: bool) -> Callable[[Tensor], Tensor]:
    """The map from standard normal points to what the kernel sees, of order 1 on a design."""
    transform = data.physical if physical else None
    return lambda u: (u if transform is None else transform(u)) / DESIGN_SPREAD


class Process:
    """A Gaussian process on the warped, standardised output."""

    def __init__(self, fit: Fit, data: TrainingData) -> None:
        self.fit, self.data = fit, data
        self.coordinates = coordinates_of(data, fit.form.physical)
        self.x = self.coordinates(data.points)
        device, (size, dimension) = self.x.device, self.x.shape
        self.prior = Covariance(fit.form, fit.parameters, dimension, device)
        self.noise = self.prior.variances[NOISE]
        self.targets = to_tensor(fit.warp.forward(to_numpy(data.values)), device)
        matrix = self.prior(self.x, self.x)
        variance = self.prior.variance(self.x)
        matrix.diagonal().copy_(variance)
        factor = factorise(matrix, self.noise)
        self.nugget = matrix.diagonal() - variance
        self.weights = torch.cholesky_solve(self.targets[:, None], factor)[:, 0]
        identity = torch.eye(size, dtype=torch.float64, device=device)
        self.whitener = torch.linalg.solve_triangular(factor, identity, upper=False).T.contiguous()
        values = CPU_CHUNK_VALUES if device.type == "cpu" else GPU_CHUNK_VALUES
        self.chunk_rows = max(128, values // size)
        self.metric_doubt = None
        if fit.form.rank:
            self.metric_doubt = MetricDoubt(self.prior, self.x, self.weights, self.whitener)

    def __repr__(self) -> str:
        form = self.fit.form
        words = [f"{len(self.x)} points", f"{form.kernel} kernel"]
        words += ["additive terms"] * form.additive + ["physical coordinates"] * form.physical
        words += [f"metric of rank {form.rank}"] * bool(form.rank)
        words += [f"{form.warp} warp"] * (form.warp != "none")
        return f"Kriging({', '.join(words)})"

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = points.new_empty(len(points)), points.new_empty(len(points))
        for rows, x in self._chunks(points):
            cross = self.prior(x, self.x)
            mean[rows] = cross @ self.weights
            whitened = cross @ self.whitener
            prior = self.prior.variance(x)
            left = prior - torch.linalg.vecdot(whitened, whitened)
            if self.metric_doubt:
                left += self.metric_doubt.factor(x, whitened).square_().sum(1)
            variance[rows] = torch.maximum(left, prior.mul_(NUGGET / 100))
        return mean, variance.add_(self.noise).sqrt_()

    def mean(self, points: Tensor) -> Tensor:
        mean = points.new_empty(len(points))
        for rows, x in self._chunks(points):
            mean[rows] = self.prior(x, self.x) @ self.weights
        return mean

    def covariance(self, first: Tensor, second: Tensor) -> Tensor:
        a = self.coordinates(first)
        b = a if second is first else self.coordinates(second)
        left = self.whitened(a)
        right = left if b is a else self.whitened(b)
        total = self.prior(a, b).addmm_(left, right.T, alpha=-1)
        if self.metric_doubt:
            total.addmm_(self.metric_doubt.factor(a, left), self.metric_doubt.factor(b, right).T)
        return total

    def whitened(self, x: Tensor) -> Tensor:
        """Rows whose inner products are the covariance that the training points explain."""
        return self.prior(x, self.x) @ self.whitener

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """The latent mean and standard deviation at each training point, from the others."""
        precision = self.whitener.square().sum(1)
        return self.targets - self.weights / precision, precision.rsqrt()

    def to_latent(self, values: np.ndarray) -> np.ndarray:
        return self.fit.warp.forward(values)

    def from_latent(self, latents: np.ndarray) -> np.ndarray:
        return to_numpy(self.fit.warp.inverse(to_tensor(latents, CPU)))

    def _chunks(self, points: Tensor) -> Iterator[tuple[slice, Tensor]]:
        for start in range(0, len(points), self.chunk_rows):
            rows = slice(start, start + self.chunk_rows)
            yield rows, self.coordinates(points[rows])
