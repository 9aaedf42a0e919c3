"""Kriging for the many components of one array: one covariance, and a scale for each.

One Cholesky factor then serves any number of components. Their errors are correlated as their
leave-one-out errors are, so neighbours on a mesh are wrong together.
"""

import copy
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
from surrogate_rare.surrogates.kriging.covariance import VARIANCES, Form
from surrogate_rare.surrogates.kriging.evidence import Evidence, Fit, default_parameters
from surrogate_rare.surrogates.kriging.process import Process
from surrogate_rare.surrogates.kriging.search import Choices, Search
from surrogate_rare.surrogates.kriging.selection import Selection
from surrogate_rare.tensors import to_tensor

POWERS = {
    "none": 1.0,
    "log": 0.0,
    "sqrt": 0.5,
    "square": 2.0,
    "inverse": -1.0,
    "inverse-square": -2.0,
}
MIXED = "mixed"  # the name of the warp under which each column has its own power
CHOICES = Choices(warps=(*POWERS, MIXED), largest_rank=0)
MOST_MIXED = 500  # columns; a longer array is all of one kind
BARE_QUADRATIC = (0.0, -3.0, -3.0, -30.0, -30.0, -20.0)  # log variances
WORTH_A_POWER = 2.0  # in nats
FARTHEST_GUESS = 10.0  # at a missing value, in ranges of its column: a warp may have a pole
CHUNK_VALUES = 1_000_000


@dataclass(frozen=True, eq=False)
class PowerWarps:
    """A power of each column, then standardised. A column whose sign changes keeps its values."""

    powers: Tensor
    units: Tensor  # signed, so that a column over its unit is positive; 0 where it is not warped
    centres: Tensor
    spreads: Tensor

    @classmethod
    def of(cls, power: float | list[float], values: Tensor, levels: Tensor | None) -> "PowerWarps":
        low, high = values.aminmax(dim=0)
        if levels is not None:
            low, high = low.minimum(levels), high.maximum(levels)
        powers = to_tensor(power, values.device).expand(values.shape[1])
        units = values.mean(0) * ((low > 0) | (high < 0)) * (powers != 1)
        powers = powers.where(powers != 0, 1e-12)  # as good as the logarithm
        unscaled = cls(powers, units, torch.zeros_like(units), torch.ones_like(units))
        spreads, centres = torch.std_mean(unscaled.forward(values), dim=0, correction=0)
        return replace(unscaled, centres=centres, spreads=spreads.clamp_min(1e-300))

    def forward(self, values: Tensor) -> Tensor:
        if self.units.any():
            warped = (values / self.units).clamp_min_(1e-60).log_().mul_(self.powers).expm1_()
            values = torch.where(
                self.units != 0, warped.mul_(self.units.sign() / self.powers), values
            )
        return (values - self.centres).div_(self.spreads)

    def inverse(self, latents: Tensor) -> Tensor:
        warped = latents * self.spreads + self.centres
        if not self.units.any():
            return warped
        logs = (warped * (self.units.sign() * self.powers)).clamp_min_(1e-15 - 1).log1p_()
        values = logs.div_(self.powers).clamp_(-200, 200).exp_().mul_(self.units)
        return torch.where(self.units != 0, values, warped)

    def log_slopes(self, values: Tensor) -> Tensor:
        """Of each column, summed over the rows."""
        slopes = (self.powers - 1) * (values / self.units).log() - self.units.abs().log()
        return (slopes.where(self.units != 0, 0.0) - self.spreads.log()).sum(0)


def _are_tied(values: Tensor) -> Tensor:
    """On a plateau, a warp could gain without bound by stretching the tied values."""
    return (values.sort(0).values.diff(dim=0) == 0).double().mean(0) > 0.2


def _with_means(values: Tensor) -> Tensor:
    missing = values.isnan()
    return values.where(~missing, values.nanmean(0)) if missing.any() else values


def _completed(
    values: Tensor, process: Process, mixed: list[float], levels: Tensor | None
) -> Tensor:
    """Each missing value as its column's other values predict it, which leaves the mean as it is.

    A history that stops at collapse lacks its end, and must still teach that it collapsed.
    """
    missing, values = values.isnan(), _with_means(values)
    if not missing.any():
        return values
    powers = mixed if len(mixed) == values.shape[1] else 1.0
    warp = PowerWarps.of(POWERS.get(process.fit.form.warp, powers), values, levels)
    latents, (gappy,) = warp.forward(values), missing.any(0).nonzero().T
    patterns, kinds = missing[:, gappy].unique(dim=1, return_inverse=True)
    for kind, pattern in enumerate(patterns.T):
        columns = gappy[kinds == kind]
        whitened = process.whitener @ latents[:, columns]
        shifts = torch.linalg.lstsq(process.whitener[:, pattern], whitened, driver="gels").solution
        latents[pattern.nonzero(), columns] -= shifts
    low, high = values.aminmax(dim=0)
    reach = FARTHEST_GUESS * (high - low)
    return values.where(~missing, warp.inverse(latents).clamp(low - reach, high + reach))


def _best_powers(
    fit: Fit, data: TrainingData, values: Tensor, levels: Tensor | None
) -> list[float]:
    """For each column, the likeliest under the covariance of `fit`, or under a bare quadratic.

    A covariance that was fitted to the wrong powers is too lax to show that one is exactly right.
    """
    parameters = fit.parameters.copy()
    parameters[VARIANCES] = BARE_QUADRATIC
    whiteners = [
        Process(each, data).whitener for each in (fit, replace(fit, parameters=parameters))
    ]
    costs, are_tied = [], _are_tied(values)
    for power in POWERS.values():
        warp = PowerWarps.of(power, values, levels)
        misfits = [
            (each @ warp.forward(values)).square().mean(0).log() * len(values) / 2
            - each.diagonal().log().sum()
            for each in whiteners
        ]
        charge = 0.0 if power == 1 else torch.where(are_tied, math.inf, WORTH_A_POWER)
        costs.append(torch.minimum(*misfits) - warp.log_slopes(values) + charge)
    return [list(POWERS.values())[best] for best in torch.stack(costs).argmin(0).tolist()]


class _Family:
    """What `Evidence` asks of a family of warps, for several columns at once."""

    def __init__(self, power: float | list[float], values: Tensor, levels: Tensor | None) -> None:
        warp = PowerWarps.of(power, values, levels)
        self.columns = warp.forward(values)
        self._jacobian = float(warp.log_slopes(values).mean())
        self.applies = power == 1 or bool(
            warp.units.any() and not _are_tied(values)[warp.units != 0].any()
        )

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
    mixed: Any = None
    searches: bool = False
    evaluations: int = 12

    def refit(self, search: Search, fit: Fit) -> Fit:
        return search.refit(fit, self.evaluations)

    def is_search_due(self, previous: Selection, data: TrainingData, refitted: Fit) -> bool:
        return self.searches

    def families(self, data: TrainingData) -> dict[str, Any]:
        values = self.values[data.values.long()]
        powers: dict[str, Any] = {**POWERS, MIXED: self.mixed}
        return {name: _Family(power, values, self.levels) for name, power in powers.items()}

    def evidence(self, form: Form, coordinates: Any, family: Any) -> Evidence:
        return _SharedEvidence(form, coordinates, family)


class SharedProcess:
    """The posterior of every column of `values` (n, m) under one fitted covariance.

    NaN is a missing value. The doubt at its run is not kept, so that run must settle the outcome
    without it, or count as a crash.
    """

    def __init__(
        self, process: Process, mixed: list[float], values: Tensor, levels: Tensor | None
    ) -> None:
        self.process, present = process, (~values.isnan()).sum(0).to(values) / len(values)
        values = _completed(values, process, mixed, levels)
        self.warp = PowerWarps.of(POWERS.get(process.fit.form.warp, mixed), values, levels)
        self.size = values.shape[1]
        self.whitened = process.whitener @ self.warp.forward(values)
        errors = process.whitener.T @ self.whitened / process.whitener.norm(dim=0)[:, None]
        sizes = errors.square().mean(0).sqrt().clamp_min(1e-15)
        # The likelihood's scale is diluted by a trend that fits; leaving one out rests on few runs.
        self.scales = torch.maximum(self.whitened.square().mean(0).sqrt(), sizes)
        self.scales /= present.sqrt()  # a value that was filled in shows no error
        self.factors = errors.mul_(self.scales / sizes / math.sqrt(len(values)))

    @cached_property
    def by_column(self) -> Tensor:
        return self.whitened.T.contiguous()

    def mean(self, points: Tensor) -> Tensor:
        return torch.cat([rows for rows, _ in self.features(points)]) @ self.whitened

    def without_noise(self) -> "SharedProcess":
        smooth = copy.copy(self)
        smooth.process = self.process.without_noise()
        return smooth

    def features(self, points: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """In chunks: rows that times `whitened` give the means, and the std at a scale of 1."""
        rows = max(256, min(self.process.chunk_rows, CHUNK_VALUES // self.size))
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
    """Chooses the form on the columns `focus`, and predicts all of `values`.

    `mixed` has the power of each column, in case they do best with different ones.
    """

    def __init__(
        self, selection: Selection, mixed: list[float], values: Tensor, levels: Tensor | None
    ) -> None:
        self.selection, self._mixed, self._levels = selection, mixed, levels
        self._values = values
        self.best = SharedProcess(selection, mixed, values, levels)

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
        **effort: Any,
    ) -> "SharedKriging":
        """`earlier` is the fit before, to start from; or this very fit's `state()`, to restore.

        `effort` is `searches` for another form, or the `evaluations` of a refit.
        """
        # The search only needs to know which runs it has kept, so their numbers stand for values.
        numbers = to_tensor(range(len(values)), values.device)
        data = TrainingData(data.points, numbers, None, data.physical, noise=data.noise)
        mixed = earlier["mixed"] if isinstance(earlier, dict) else []
        whole = cls._guessed(data, values, levels, earlier) if values.isnan().any() else values
        if isinstance(earlier, SharedKriging) and values.shape[1] <= MOST_MIXED:
            mixed = _best_powers(earlier.selection.fit, data, whole, levels)
        choices = SharedChoices(
            **vars(CHOICES),
            values=whole[:, focus],
            levels=None if levels is None else levels[focus],
            mixed=[mixed[column] if mixed else 1.0 for column in focus],
            **effort,
        )
        if isinstance(earlier, dict):
            return cls(Selection.from_state(earlier, data, choices), mixed, values, levels)
        selection = Selection.of(data, choices, earlier.selection if earlier else None)
        if whole is values:
            return cls(selection, mixed, values, levels)
        # Guessed again by the new fit, as a resumed study would.
        return cls.of(data, values, levels, focus, selection.state() | {"mixed": mixed})

    @staticmethod
    def _guessed(
        data: TrainingData,
        values: Tensor,
        levels: Tensor | None,
        earlier: "SharedKriging | dict[str, Any] | None",
    ) -> Tensor:
        """`values`, completed by the `earlier` fit, so that a form can be chosen on them."""
        if earlier is None:
            fit = Fit(Form(), default_parameters(data.points.shape[1]), warps.Warp(), 0.0)
            return _completed(values, Process(fit, data), [], levels)
        state = earlier if isinstance(earlier, dict) else earlier.state()
        return _completed(
            values, Selection.from_state(state, data, CHOICES), state["mixed"], levels
        )

    def state(self) -> dict[str, Any]:
        return self.selection.state() | {"mixed": self._mixed}

    @cached_property
    def rivals(self) -> list[tuple[float, SharedProcess]]:
        rivals: Any = self.selection.rivals()[:1]  # each costs as much as the best
        rest = self._mixed, self._values, self._levels
        return [(odds, SharedProcess(process, *rest)) for odds, process in rivals]
