"""How well one form of model explains the values and the slopes together."""

import math

import numpy as np
import torch

from surrogate_rare.surrogates.kriging.covariance import NOISE, WARP, Form, factorise
from surrogate_rare.surrogates.kriging.evidence import (
    TYPICAL_VARIANCES,
    VARIANCE_PULL,
    Coordinates,
    Evidence,
)
from surrogate_rare.surrogates.kriging.slopes.covariance import (
    SLOPE_NOISE,
    Sites,
    SlopedCovariance,
)
from surrogate_rare.surrogates.kriging.slopes.observations import Observations
from surrogate_rare.surrogates.kriging.warps import WarpFamily
from surrogate_rare.tensors import to_numpy, to_tensor


class SlopedEvidence(Evidence):
    """Slopes have a noise of their own, since an adjoint is often less exact than its value."""

    def __init__(self, form: Form, observations: Observations, family: WarpFamily) -> None:
        super().__init__(form, Coordinates(observations.x), family)
        self.observations, self.size = observations, len(observations)
        self._sites = Sites(observations.x, observations.sloped)

    def likelihood(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        targets, jacobian = self._latents(parameters[WARP])
        with torch.inference_mode(False), torch.enable_grad():
            given = to_tensor(parameters, self._sites.x.device).clone().requires_grad_()
            covariance = SlopedCovariance(self.form, given, self.dimension)
            matrix, noise = covariance.among(self._sites), covariance.noise(self._sites)
            factor = factorise(matrix.detach().clone(), noise.detach())
            weights, pull = self.solve(factor, to_tensor(targets, factor.device))
            (twice,) = torch.autograd.grad([matrix, noise], given, [pull, pull.diagonal()])
        gradient, solved = to_numpy(twice) / 2, to_numpy(weights)
        for index, step in enumerate(1e-6 * np.eye(2)) if self._learns_warp else ():
            nudged, nudged_jacobian = self._latents(parameters[WARP] + step)
            change = solved @ (nudged - targets) - (nudged_jacobian - jacobian)
            gradient[WARP.start + index] = change / 1e-6
        cost = self.misfit(solved, targets) + float(factor.diagonal().log().sum())
        cost += 0.5 * self.size * math.log(2 * math.pi) + self.observations.log_volume
        return cost - jacobian, gradient

    def prior(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        cost, gradient = super().prior(parameters[:SLOPE_NOISE])
        pull = VARIANCE_PULL[NOISE]
        excess = parameters[SLOPE_NOISE] - TYPICAL_VARIANCES[NOISE]
        return cost + pull * excess, np.r_[gradient, pull]

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        bounds, scale = super().limits()
        return np.vstack([bounds, (TYPICAL_VARIANCES[NOISE], 3.0)]), np.r_[scale, scale[NOISE]]

    def _latents(self, parameters: np.ndarray) -> tuple[np.ndarray, float]:
        latents, of_slopes = self.observations.under(self.family.build(parameters))
        return latents, of_slopes + self.family.targets(parameters)[1]
