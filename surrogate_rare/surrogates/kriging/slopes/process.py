"""The posterior given values and slopes."""

import torch
from torch import Tensor

from surrogate_rare.surrogates.base import TrainingData
from surrogate_rare.surrogates.kriging.covariance import NOISE, Covariance, factorise
from surrogate_rare.surrogates.kriging.evidence import Fit
from surrogate_rare.surrogates.kriging.process import CPU_CHUNK_VALUES, Process, coordinates_of
from surrogate_rare.surrogates.kriging.slopes.covariance import (
    SLOPE_NOISE,
    Sites,
    SlopedCovariance,
)
from surrogate_rare.surrogates.kriging.slopes.observations import Observations
from surrogate_rare.tensors import to_tensor


class SlopedProcess(Process):
    """It predicts values only, so its `prior` among those is Kriging's own."""

    def __init__(self, fit: Fit, data: TrainingData) -> None:
        self.fit, self.data, self.metric_doubt = fit, data, None
        self.coordinates = coordinates_of(data, fit.form.physical)
        observations = Observations(data, fit.form.physical)
        self.x, self.sites = observations.x, Sites(observations.x, observations.sloped)
        device, dimension = self.x.device, self.x.shape[1]
        self.prior = Covariance(fit.form, fit.parameters[:SLOPE_NOISE], dimension, device)
        self.noise = self.prior.variances[NOISE]
        self._joint = SlopedCovariance(fit.form, to_tensor(fit.parameters, device), dimension)
        factor = factorise(self._joint.among(self.sites), self._joint.noise(self.sites))
        latents = to_tensor(observations.under(fit.warp)[0], device)
        self.targets = latents[: len(self.x)]
        self.weights = torch.cholesky_solve(latents[:, None], factor)[:, 0]
        identity = torch.eye(len(latents), dtype=torch.float64, device=device)
        self._whiten_by(torch.linalg.solve_triangular(factor, identity, upper=False))
        self.chunk_rows = max(256, CPU_CHUNK_VALUES // len(latents))

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, {len(self.sites.sloped)} gradients)"

    def factors(self, x: Tensor) -> tuple[Tensor, None]:
        return self._factors(x, self._joint.with_values_at(self.sites, x), None)[0], None

    def mean_and_slopes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """At points in the kernel's coordinates, and with respect to those."""
        steps = 1e-3 * torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
        ahead, behind = (
            self._mean((x[:, None] + side * steps).flatten(0, 1))[0] for side in (1, -1)
        )
        return self._mean(x)[0], (ahead - behind).view_as(x) / 2e-3

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """A run's slopes are left out with its value."""
        (size, dimension), (mean, std) = self.x.shape, (self.targets.clone(), self.targets.clone())
        places = {run: size + at * dimension for at, run in enumerate(self.sites.sloped.tolist())}
        for run in range(size):
            own = [run, *(range(places[run], places[run] + dimension) if run in places else ())]
            root = torch.linalg.qr(self.whitener[:, own], mode="r").R
            row = torch.cholesky_inverse(root, upper=True)[0]
            mean[run], std[run] = mean[run] - row @ self.weights[own], row[0].sqrt()
        return mean, std

    def _mean(self, x: Tensor) -> tuple[Tensor]:
        return (self._joint.weighted_sum(self.sites, self.weights, x),)

    def _moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        cross = self._joint.with_values_at(self.sites, x)
        whitened, _ = self._factors(x, cross, None)
        return self.weights @ cross, self._std(x, whitened.square_(), None)
