"""A fitted model as a GPyTorch exact GP, for joint and differentiable posteriors."""

from contextlib import ExitStack
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from surrogate_rare.surrogates.kriging.covariance import (
    ADDITIVE,
    CONSTANT_VARIANCE,
    CROSS,
    LINEAR,
    SQUARE,
    STATIONARY,
    Covariance,
)
from surrogate_rare.surrogates.kriging.process import Process


def exact_settings() -> ExitStack:
    """GPyTorch's floors on noise and variance, and its iterative solves, spoil an interpolator."""
    stack = ExitStack()
    stack.enter_context(gpytorch.settings.min_fixed_noise(double_value=0.0))
    stack.enter_context(gpytorch.settings.min_variance(double_value=1e-300))
    stack.enter_context(gpytorch.settings.fast_computations(False, False, False))
    stack.enter_context(gpytorch.settings.fast_pred_var(False))
    stack.enter_context(gpytorch.settings.debug(False))
    return stack


class TrendKernel(gpytorch.kernels.Kernel):
    """`Covariance`, from GPyTorch's own stationary kernels, for any batch shape."""

    def __init__(self, prior: Covariance) -> None:
        super().__init__()
        self.prior = prior
        smoothness = {"matern32": 1.5, "matern52": 2.5}.get(prior.form.kernel)
        with torch.device(prior.metric.device):
            self.stationary = (
                gpytorch.kernels.MaternKernel(smoothness).double()
                if smoothness
                else gpytorch.kernels.RBFKernel().double()
            )
            self.stationary.lengthscale = torch.ones(1, dtype=torch.float64)
        self.requires_grad_(False)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **options: Any) -> Tensor:
        prior, variances = self.prior, self.prior.variances
        batch = torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2])
        x1, x2 = (each.expand(*batch, *each.shape[-2:]) for each in (x1, x2))
        product = x1 @ x2.mT / prior.dimension
        total = (
            CONSTANT_VARIANCE
            + variances[LINEAR] * product
            + variances[CROSS] * product**2
            + variances[SQUARE] * (x1**2 @ (x2**2).mT) / prior.dimension
            + variances[STATIONARY] * self.stationary.forward(prior.embed(x1), prior.embed(x2))
        )
        if prior.form.additive:
            gaps = (x1[..., :, None, :] - x2[..., None, :, :]) / prior.additive_length
            total = total + variances[ADDITIVE] * torch.exp(-0.5 * gaps**2).mean(-1)
        return total.diagonal(dim1=-2, dim2=-1) if diag else total


class ExactProcess(gpytorch.models.ExactGP):
    """In the kernel's coordinates, and on the latent scale. Call it under `exact_settings`."""

    def __init__(self, process: Process) -> None:
        with exact_settings():
            likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(process.nugget)
        super().__init__(process.x, process.targets, likelihood)
        self.mean_module = gpytorch.means.ZeroMean()
        self.covar_module = TrendKernel(process.prior)
        self._whitener = process.whitener
        self.eval()

    def forward(self, x: Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def between(self, first: Tensor, second: Tensor) -> Tensor:
        """The posterior covariance of two sets of points, whose batch shapes broadcast."""
        kernel, (known,) = self.covar_module.forward, self.train_inputs
        left, right = (self._whitener @ kernel(known, each) for each in (first, second))
        return kernel(first, second) - left.mT @ right
