"""A fitted Kriging as BoTorch sees it: joint, differentiable, and open to batches of fantasies."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.sampling import MCSampler
from gpytorch.distributions import MultivariateNormal
from linear_operator import LinearOperator, operators, to_linear_operator
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from surrogate_rare.errors import InputError
from surrogate_rare.surrogates.kriging.covariance import NUGGET
from surrogate_rare.surrogates.kriging.exact_gp import ExactProcess, exact_settings
from surrogate_rare.surrogates.kriging.process import Process
from surrogate_rare.tensors import to_numpy, to_tensor


@dataclass(frozen=True)
class Observed:
    """Runs added since the fit, on the latent scale. The batch shapes broadcast."""

    x: Tensor  # (batch, n, d), in the kernel's coordinates
    latents: Tensor  # (batch, n)
    noise: Tensor  # (batch, n)

    def joined(self, other: "Observed") -> "Observed":
        return Observed(
            _joined(self.x, other.x, -2),
            _joined(self.latents, other.latents, -1),
            _joined(self.noise, other.noise, -1),
        )


def _joined(first: Tensor, second: Tensor, axis: int) -> Tensor:
    batch = torch.broadcast_shapes(first.shape[:axis], second.shape[:axis])
    return torch.cat([each.expand(*batch, *each.shape[axis:]) for each in (first, second)], axis)


class _Unfloored(MultivariateNormal):
    """GPyTorch's floor of 1e-10 on a variance would hide all that an interpolator knows."""

    @property
    def variance(self) -> Tensor:
        with exact_settings():
            return super().variance


class JointModel(Model):
    """`process`, which is in terms of (x - centre) / scale, given what has been `observed`."""

    def __init__(
        self, process: Process, centre: Tensor, scale: Tensor, observed: Observed | None = None
    ) -> None:
        super().__init__()
        self._process, self._centre, self._scale, self._observed = process, centre, scale, observed

    @cached_property
    def _exact(self) -> ExactProcess:
        """Not a submodule: `train()` would turn its posterior into the prior."""
        return ExactProcess(self._process)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_exact"}

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def batch_shape(self) -> torch.Size:
        seen = self._observed
        if seen is None:
            return torch.Size()
        return torch.broadcast_shapes(seen.x.shape[:-2], seen.latents.shape[:-1])

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        with self._exactly():
            mean, covariance = self._latent(self._coordinates(X))
            if observation_noise is True:
                covariance = covariance.add_diagonal(mean.new_tensor(self._process.noise))
            std = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(1e-14).sqrt()
            slope = operators.DiagLinearOperator(self._slope(mean, std))
            # Left as a product, since the variance of many fantasies needs only its diagonal.
            covariance = operators.MatmulLinearOperator(
                slope, operators.MatmulLinearOperator(covariance, slope)
            )
            if self._observed is None:
                covariance = to_linear_operator(covariance.to_dense())
            if isinstance(observation_noise, Tensor):
                covariance = covariance.add_diagonal(observation_noise[..., 0].expand_as(mean))
            law = _Unfloored(self._process.fit.warp.inverse(mean), covariance)
        posterior = GPyTorchPosterior(law)
        return posterior_transform(posterior=posterior, X=X) if posterior_transform else posterior

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **unused: Any
    ) -> "JointModel":
        latents = self.latents(X, Y)
        slope = self._slope(latents, 1e-6)
        # The warp itself is NumPy's, so its derivative is put back by hand.
        latents = latents + (Y - Y.detach())[..., 0] / slope
        return self._given(self._coordinates(X), latents, self._noise(noise, slope))

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **unused: Any
    ) -> "JointModel":
        """Draws on the latent scale, where the law is normal and every draw is a valid output."""
        with self._exactly():
            x = self._coordinates(X)
            mean, covariance = self._latent(x)
            noise = self._noise(observation_noise, self._slope(mean, 1e-6))
            covariance = covariance.to_dense() + (noise + self._nugget(x)).diag_embed()
            law = MultivariateNormal(mean, to_linear_operator(covariance))
            return self._given(x, sampler(GPyTorchPosterior(law))[..., 0], noise)

    def latents(self, X: Tensor, Y: Tensor) -> Tensor:
        """(batch, n, 1) -> (batch, n). Refuses outputs that the model cannot take."""
        if Y.shape[-2:] != (X.shape[-2], 1) or not Y.isfinite().all():
            raise InputError(
                f"Y has shape {tuple(Y.shape)}. Give a column of finite outputs, one for each of "
                f"the {X.shape[-2]} rows of X."
            )
        values, warp = to_numpy(Y.detach().double())[..., 0], self._process.fit.warp
        if warp.side and warp.power < 0.5 and (warp.side * (values - warp.pole) <= 0).any():
            raise InputError(
                f"Y reaches past {warp.pole:.6g}, where the fitted warp of the output ends. "
                "Call fit on all the runs, or use Kriging(warp='none')."
            )
        return to_tensor(warp.forward(values), self._centre.device)

    def _given(self, x: Tensor, latents: Tensor, noise: Tensor) -> "JointModel":
        observed = Observed(x, latents, noise)
        observed = observed if self._observed is None else self._observed.joined(observed)
        model = JointModel(self._process, self._centre, self._scale, observed)
        vars(model)["_exact"] = self._exact
        return model

    def _latent(self, x: Tensor) -> tuple[Tensor, LinearOperator]:
        mean, covariance = self._fitted_law(x)
        if (seen := self._observed) is None:
            return mean, to_linear_operator(covariance)
        expected, spread = self._fitted_law(seen.x)
        root = psd_safe_cholesky(spread + (seen.noise + self._nugget(seen.x)).diag_embed())
        between = self._exact.between(seen.x, x) + self._doubt(seen.x) @ self._doubt(x).mT
        gain, surprise = (
            torch.linalg.solve_triangular(root, each, upper=False)
            for each in (between, (seen.latents - expected)[..., None])
        )
        mean = mean + (gain.mT @ surprise)[..., 0]
        left = operators.SumLinearOperator(
            to_linear_operator(covariance), operators.MatmulLinearOperator(-gain.mT, gain)
        )
        return mean, left.expand(*mean.shape, mean.shape[-1])

    def _fitted_law(self, x: Tensor) -> tuple[Tensor, Tensor]:
        law, doubt = self._exact(x), self._doubt(x)
        return law.mean, law.covariance_matrix + doubt @ doubt.mT

    def _doubt(self, x: Tensor) -> Tensor:
        """A factor of the metric's doubt: a small term, left out of the gradient."""
        _, doubt = self._process.factors(x.detach().flatten(0, -2))
        return x[..., :0] if doubt is None else doubt.T.unflatten(0, x.shape[:-1])

    def _nugget(self, x: Tensor) -> Tensor:
        return NUGGET * self._exact.covar_module.forward(x, x, diag=True)

    def _noise(self, given: Tensor | None, slope: Tensor) -> Tensor:
        """A variance in the output's units, on the latent scale. By default, the fitted noise."""
        if given is None:
            return slope.new_full(slope.shape[-1:], self._process.noise)
        return given[..., 0] / slope**2

    def _slope(self, latents: Tensor, reach: Tensor | float) -> Tensor:
        inverse = self._process.fit.warp.inverse
        return (inverse(latents + reach) - inverse(latents - reach)) / (2 * reach)

    def _coordinates(self, X: Tensor) -> Tensor:
        return self._process.coordinates(standardised(X.double(), self._centre, self._scale))

    @contextmanager
    def _exactly(self) -> Iterator[None]:
        with exact_settings(), torch.device(self._centre.device):
            yield


def standardised(points: Tensor, centre: Tensor, scale: Tensor) -> Tensor:
    if points.shape[-1] != len(centre):
        raise InputError(
            f"x has {points.shape[-1]} columns, but the model has {len(centre)} inputs."
        )
    return (points - centre) / scale
