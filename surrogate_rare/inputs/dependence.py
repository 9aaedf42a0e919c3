"""All the dependence between the inputs' normal scores: correlations, and copulas on blocks."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from surrogate_rare.errors import InputError, unknown_name
from surrogate_rare.inputs.copulas.base import Copula
from surrogate_rare.inputs.nataf import copula_factor, require_own_order
from surrogate_rare.tensors import to_tensor


class Dependence:
    """`names` are the inputs that are tied to any other. Blocks are independent of each other."""

    def __init__(self, laws: Mapping[str, Any], correlation: Any, copula: Any) -> None:
        self.factor = None if correlation is None else copula_factor(correlation, laws)
        self.names = {name for pair, value in (correlation or {}).items() if value for name in pair}
        several = copula if isinstance(copula, list | tuple) else [copula]
        self.copulas: tuple[Copula, ...] = () if copula is None else tuple(several)
        for each in self.copulas:
            if not isinstance(each, Copula):
                raise InputError(
                    'copula must be one of sr.copulas, as sr.copulas.Clayton(["load", "wind"], '
                    f"tau=0.5), or a list of them, not {each!r}."
                )
            for name in each.names:
                if name not in laws:
                    raise unknown_name("random input in copula:", name, laws)
                if name in self.names:
                    raise InputError(
                        f"copula: {name!r} is also in correlation, or in another copula. Put the "
                        "inputs that depend on each other in one copula."
                    )
                require_own_order("copula", name, laws[name])
                self.names.add(name)
        self._blocks = [(each, [*map(list(laws).index, each.names)]) for each in self.copulas]
        self._factors: dict[torch.device, Tensor] = {}

    def tied(self, u: Tensor) -> Tensor:
        z = u if self.factor is None else u @ self._factor_on(u.device).T
        z = z.clone() if self._blocks else z
        for copula, axes in self._blocks:
            z[:, axes] = copula.tied(u[:, axes])
        return z

    def untied(self, z: Tensor) -> Tensor:
        u = self._uncorrelated(z)
        u = u.clone() if self._blocks else u
        for copula, axes in self._blocks:
            u[:, axes] = copula.untied(z[:, axes])
        return u

    def log_density(self, z: Tensor) -> Tensor:
        """Over that of independent scores, and up to a constant."""
        own = (z.square() - self._uncorrelated(z).square()).sum(1) / 2
        return sum((copula.log_density(z[:, axes]) for copula, axes in self._blocks), own)

    def slopes(self, z: Tensor) -> Tensor:
        """Of `log_density`, along each score."""
        found = torch.zeros_like(z)
        if self.factor is not None:
            found = z - z @ self._factor_on(z.device).cholesky_inverse()
        for copula, axes in self._blocks:
            steps = 1e-4 * torch.eye(len(axes), dtype=z.dtype, device=z.device)
            for axis, step in zip(axes, steps, strict=True):
                ahead, behind = (copula.log_density(z[:, axes] + side * step) for side in (1, -1))
                found[:, axis] = (ahead - behind) / 2e-4
        return found

    def _uncorrelated(self, z: Tensor) -> Tensor:
        if self.factor is None:
            return z
        return torch.linalg.solve_triangular(self._factor_on(z.device), z.T, upper=False).T

    def _factor_on(self, device: torch.device) -> Tensor:
        if device not in self._factors:
            self._factors[device] = to_tensor(self.factor, device)
        return self._factors[device]
