"""A user's own GPyTorch kernel or BoTorch model, as the surrogate."""

import copy
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import gpytorch
import numpy as np
import torch
from botorch.exceptions import BotorchWarning, OptimizationWarning
from botorch.models import SingleTaskGP
from botorch.models.transforms import Standardize
from botorch.optim.fit import fit_gpytorch_mll_scipy
from linear_operator.utils.errors import NanError, NotPSDError
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from surrogate_rare.errors import InputError
from surrogate_rare.randomness import Random
from surrogate_rare.surrogates.base import TrainingData
from surrogate_rare.surrogates.kriging.exact_gp import exact_settings

CHUNK_ROWS = 256  # a posterior is joint, so its cost grows with the square of this
NUGGET = 1e-7


@contextmanager
def _exactly(device: torch.device, *, gradients: bool) -> Iterator[None]:
    with (
        exact_settings(),
        torch.device(device),
        torch.set_grad_enabled(gradients),
        warnings.catch_warnings(),
    ):
        for category in (NumericalWarning, BotorchWarning, OptimizationWarning):
            warnings.simplefilter("ignore", category)
        yield


@dataclass(frozen=True, repr=False)
class Posterior:
    """A fitted BoTorch model of (value - centre) / scale. Differentiable, if the points are."""

    model: Any
    centre: float = 0.0
    scale: float = 1.0
    data: TrainingData | None = None

    def __repr__(self) -> str:
        return f"BoTorchSurrogate({type(self.model).__name__})"

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        means, variances = [points.new_empty(0)], [points.new_empty(0)]
        with _exactly(points.device, gradients=points.requires_grad):
            for chunk in self._snapped(points).split(CHUNK_ROWS) if len(points) else ():
                posterior = self.model.posterior(chunk)
                means.append(posterior.mean.flatten())
                variances.append(posterior.variance.flatten())
        return torch.cat(means), torch.cat(variances).clamp_min(1e-16).sqrt()

    def mean(self, points: Tensor) -> Tensor:
        return self.predict(points)[0]

    def _snapped(self, points: Tensor) -> Tensor:
        return self.data.snapped(points) if self.data else points

    def covariance(self, first: Tensor, second: Tensor) -> Tensor:
        first, second = self._snapped(first), self._snapped(second)
        with _exactly(first.device, gradients=first.requires_grad or second.requires_grad):
            blocks = [
                self.model.posterior(torch.cat([chunk, second])).distribution.covariance_matrix[
                    : len(chunk), len(chunk) :
                ]
                for chunk in first.split(CHUNK_ROWS)
            ]
        return torch.cat(blocks)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        model, scaling = self.model, getattr(self.model, "outcome_transform", None)
        if not (
            isinstance(model, gpytorch.models.ExactGP)
            and isinstance(scaling, Standardize | None)
            and (self.data is None or model.train_targets.shape == self.data.values.shape)
        ):
            raise InputError(
                "Leave-one-out needs one exact GP on all the runs, with no outcome transform but "
                "Standardize. For other models, use botorch.cross_validation on "
                "result.surrogate.predictor.model."
            )
        (points,), targets = model.train_inputs, model.train_targets  # already transformed
        with _exactly(points.device, gradients=False):
            prior = model.likelihood(model.forward(points))
            precision = torch.linalg.inv(prior.covariance_matrix)
        errors = precision @ (targets - prior.mean) / precision.diagonal()
        mean, variance = (targets - errors)[:, None], 1 / precision.diagonal()[:, None]
        if scaling is not None:
            mean, variance = scaling.untransform(mean, variance)
        return mean[:, 0], variance[:, 0].sqrt()

    def to_latent(self, values: np.ndarray) -> np.ndarray:
        return (values - self.centre) / self.scale

    def from_latent(self, latents: np.ndarray) -> np.ndarray:
        return self.centre + self.scale * latents


@dataclass(frozen=True, kw_only=True)
class BoTorchSurrogate:
    """Give one of the two. Points are in standard normal space, and outputs are standardised.

    Args:
        kernel: A GPyTorch kernel. A copy is scaled, and fitted by its marginal likelihood.
        build: A function from points (n, d) and outputs (n, 1) to a fitted single-output BoTorch
            model with a Gaussian posterior. It is called at each step.
    """

    kernel: gpytorch.kernels.Kernel | None = None
    build: Callable[[Tensor, Tensor], Any] | None = None

    def __post_init__(self) -> None:
        if (self.kernel is None) == (self.build is None):
            raise InputError("Give BoTorchSurrogate exactly one of kernel and build.")
        if not isinstance(self.kernel, gpytorch.kernels.Kernel | None):
            raise InputError(f"kernel must be a GPyTorch kernel object, not {self.kernel!r}.")
        if self.build is not None and (
            not callable(self.build) or hasattr(self.build, "posterior")
        ):
            raise InputError("build must be a function that returns a model: build(x, y).")

    def check(self, dimension: int) -> None:
        """Refuse, before any run is paid for, a kernel made for another number of inputs."""
        if self.kernel is not None:
            try:
                with torch.device("cpu"):
                    copy.deepcopy(self.kernel).cpu().float()(torch.eye(dimension)).to_dense()
            except (RuntimeError, IndexError) as error:
                raise InputError(f"kernel does not take {dimension} inputs: {error}") from None

    def learn(self, data: TrainingData, previous: Any, random: Random) -> Posterior:
        centre, scale = float(data.values.mean()), float(data.values.std()) or 1.0
        targets = (data.values[:, None] - centre) / scale
        with _exactly(data.points.device, gradients=True):
            if self.build is None:
                model = self._fit(data.points, targets, previous)
            else:
                model = self.build(data.points.clone(), targets)
        if getattr(model, "num_outputs", None) != 1 or not hasattr(model, "posterior"):
            raise InputError(f"build must return a BoTorch model with one output, not {model!r}.")
        return Posterior(model.eval(), centre, scale, data)

    def _fit(self, points: Tensor, targets: Tensor, previous: Any) -> SingleTaskGP:
        """From the kernel as given and from the last fit: either alone can stick in a poor one."""
        kernels = [gpytorch.kernels.ScaleKernel(copy.deepcopy(self.kernel))]
        if isinstance(previous, Posterior):
            kernels.append(copy.deepcopy(previous.model.covar_module))
        fits = []
        for kernel in kernels:
            noise = torch.full_like(targets, NUGGET)
            model = SingleTaskGP(
                points, targets, noise, covar_module=kernel, outcome_transform=None
            )
            evidence = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model).train()
            try:
                fits.append((fit_gpytorch_mll_scipy(evidence, options={"maxiter": 25}).fval, model))
            except (NanError, NotPSDError):
                continue
        if not fits:
            raise InputError("kernel gives a covariance that is not positive definite.")
        return min(fits, key=lambda fit: np.nan_to_num(fit[0], nan=np.inf))[1]
