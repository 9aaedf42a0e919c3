"""Kriging for the many components of one array: one covariance, and a scale for each.

One Cholesky factor then serves any number of components. Their errors are correlated as their
leave-one-out errors are, so neighbours on a mesh are wrong together.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.surrogates.base import TrainingData
from surrogate_rare.surrogates.kriging import warps
from surrogate_rare.surrogates.kriging.covariance import Form
from surrogate_rare.surrogates.kriging.evidence import Evidence, Fit
from surrogate_rare.surrogates.kriging.process import Process
from surrogate_rare.surrogates.kriging.selection import Choices, Selection
from surrogate_rare.tensors import to_tensor

POWERS = {
    "none": 1.0,
    "log": 0.0,
    "sqrt": 0.5,
    "square": 2.0,
    "inverse": -1.0,
    "inverse-square": -2.0,
}
CHOICES = Choices(warps=tuple(POWERS), largest_rank=0)
CHUNK_VALUES = 1_000_000


@dataclass(frozen=True, eq=False)
class PowerWarps:
    """A power of each column, then standardised. A column whose sign changes keeps its values."""

    power: float
    units: Tensor  # signed, so that a column over its unit is positive; 0 where it is not warped
    centres: Tensor
    spreads: Tensor

    @classmethod
    def of(cls, name: str, values: Tensor, levels: Tensor | None) -> "PowerWarps":
        covered = values if levels is None else torch.cat([values, levels[None]])
        low, high = covered.aminmax(dim=0)
        units = values.mean(0) * ((low > 0) | (high < 0)) * (name != "none")
        unscaled = cls(POWERS[name], units, torch.zeros_like(units), torch.ones_like(units))
        spreads, centres = torch.std_mean(unscaled.forward(values), dim=0, correction=0)
        return replace(unscaled, centres=centres, spreads=spreads.clamp_min(1e-300))

    def forward(self, values: Tensor) -> Tensor:
        if self.power != 1:
            logs = (values / self.units).clamp_min(1e-100).log()
            warped = (self.power * logs).expm1() / self.power if self.power else logs
            values = torch.where(self.units != 0, warped * self.units.sign(), values)
        return (values - self.centres) / self.spreads

    def inverse(self, latents: Tensor) -> Tensor:
        warped = latents * self.spreads + self.centres
        if self.power == 1:
            return warped
        logs = warped * self.units.sign()
        if self.power:
            logs = (self.power * logs).clamp_min(1e-15 - 1).log1p() / self.power
        return torch.where(self.units != 0, logs.clamp_max(200).exp() * self.units, warped)

    def log_slopes(self, values: Tensor) -> Tensor:
        """Of each column, summed over the rows."""
        slopes = (self.power - 1) * (values / self.units).log() - self.units.abs().log()
        return (slopes.where(self.units != 0, 0.0) - self.spreads.log()).sum(0)


class _Family:
    """What `Evidence` asks of a family of warps, for several columns at once."""

    def __init__(self, name: str, values: Tensor, levels: Tensor | None) -> None:
        warp = PowerWarps.of(name, values, levels)
        self.columns = warp.forward(values)
        self._jacobian = float(warp.log_slopes(values).mean())
        # On a plateau, a warp could gain without bound by stretching the tied values.
        tied = (values.sort(0).values.diff(dim=0) == 0).double().mean() > 0.2
        self.applies = name == "none" or bool(warp.units.any() and not tied)

    def targets(self, parameters: np.ndarray) -> tuple[np.ndarray, float]:
        return np.zeros(len(self.columns)), self._jacobian

    def build(self, parameters: np.ndarray) -> warps.Warp:
        return warps.Warp()


class _SharedEvidence(Evidence):
    """The mean over the columns, each at the scale that suits it best."""

    def solve(self, factor: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        columns = self.family.columns
        weights = torch.cholesky_solve(columns, factor)
        variances = (weights * columns).mean(0).clamp_min(1e-30)
        weights = weights / (variances * len(variances)).sqrt()
        return variances, torch.cholesky_inverse(factor).T.contiguous().addmm_(
            weights, weights.T, alpha=-1
        )

    def misfit(self, solved: np.ndarray, targets: np.ndarray) -> float:
        return 0.5 * self.size * (1 + float(np.log(solved).mean()))


@dataclass(frozen=True, eq=False)
class SharedChoices(Choices):
    """The search for a form, on the `values` (n, q) of the columns that matter most."""

    values: Any = None
    levels: Tensor | None = None
    surprised: bool = False

    def is_surprised(self, previous: Selection, data: TrainingData) -> bool:
        return self.surprised

    def families(self, data: TrainingData) -> dict[str, Any]:
        values = self.values[data.values.long()]
        return {name: _Family(name, values, self.levels) for name in POWERS}

    def evidence(self, form: Form, coordinates: Any, family: Any) -> Evidence:
        return _SharedEvidence(form, coordinates, family)


class SharedProcess:
    """The posterior of every column of `values` (n, m) under one fitted covariance."""

    def __init__(self, fit: Fit, data: TrainingData, values: Tensor, levels: Tensor | None) -> None:
        self.process = process = Process(fit, data)
        self.warp = PowerWarps.of(fit.form.warp, values, levels)
        self.size = values.shape[1]
        self.whitened = process.whitener @ self.warp.forward(values)
        errors = process.whitener.T @ self.whitened / process.whitener.norm(dim=0)[:, None]
        sizes = errors.square().mean(0).sqrt().clamp_min(1e-15)
        # The likelihood's scale is diluted by a trend that fits; leaving one out rests on few runs.
        self.scales = torch.maximum(self.whitened.square().mean(0).sqrt(), sizes)
        self.factors = errors.mul_(self.scales / sizes / math.sqrt(len(values)))

    def features(self, points: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """In chunks: rows that times `whitened` give the means, and the std at a scale of 1."""
        rows = max(32, min(self.process.chunk_rows, CHUNK_VALUES // self.size))
        for x in self.process.coordinates(points).split(max(rows, self.process.chunk_rows)):
            whitened, std = self.process.whitened(x)
            yield from zip(whitened.T.split(rows), std.split(rows), strict=True)

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Latent means and standard deviations, (n, m) each."""
        rows, std = map(torch.cat, zip(*self.features(points), strict=True))
        return rows @ self.whitened, std[:, None] * self.scales

    def covariance(self, first: Tensor, rows: Tensor, second: Tensor, columns: Tensor) -> Tensor:
        """Between component `rows[i]` at `first[i]`, and `columns[j]` at `second[j]`."""
        between = self.factors[:, rows].T @ self.factors[:, columns]
        return self.process.covariance(first, second) * between


class SharedKriging:
    """Chooses the form on the columns `focus`, and predicts all of `values`."""

    def __init__(self, selection: Selection, values: Tensor, levels: Tensor | None) -> None:
        self.selection, self._values, self._levels = selection, values, levels
        self.best = SharedProcess(selection.fit, selection.data, values, levels)

    def __repr__(self) -> str:
        return f"{self.selection!r} shared by {self.best.size:,} components"

    @classmethod
    def of(
        cls,
        data: TrainingData,
        values: Tensor,
        levels: Tensor | None,
        focus: list[int],
        earlier: "SharedKriging | dict[str, Any] | None",
        *,
        surprised: bool = False,
    ) -> "SharedKriging":
        """`earlier` is the fit before, to start from; or this very fit's `state()`, to restore."""
        choices = SharedChoices(
            **vars(CHOICES),
            surprised=surprised,
            values=values[:, focus],
            levels=None if levels is None else levels[focus],
        )
        # The search only needs to know which runs it has kept, so their numbers stand for values.
        data = TrainingData(
            data.points, to_tensor(range(len(values)), values.device), None, data.physical
        )
        if isinstance(earlier, dict):
            return cls(Selection.from_state(earlier, data, choices), values, levels)
        return cls(
            Selection.of(data, choices, earlier.selection if earlier else None), values, levels
        )

    def state(self) -> dict[str, Any]:
        return self.selection.state()

    @cached_property
    def rivals(self) -> list[tuple[float, SharedProcess]]:
        rivals: Any = self.selection.rivals()[:1]  # each costs as much as the best
        return [
            (odds, SharedProcess(each.fit, each.data, self._values, self._levels))
            for odds, each in rivals
        ]
