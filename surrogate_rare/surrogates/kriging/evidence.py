"""How well one form of model explains the data, and the parameters at which it does best.

This is GPyTorch's marginal likelihood with its gradient written out, since choosing among models
takes thousands of evaluations a study. The tests hold the two equal.
"""

import math
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from surrogate_rare.surrogates.kriging import warps
from surrogate_rare.surrogates.kriging.covariance import (
    ADDITIVE,
    ADDITIVE_LENGTH,
    CONSTANT_VARIANCE,
    FIRST_LENGTH,
    NOISE,
    STATIONARY,
    VARIANCES,
    WARP,
    Form,
    correlation_and_slope,
    factorise,
    lengths_and_metric,
    squared_distances,
)
from surrogate_rare.tensors import to_numpy, to_tensor

# Log variances have heavy-tailed priors, so that an exact polynomial can switch the rest off.
#                            linear square cross stationary additive noise
TYPICAL_VARIANCES = np.array([-1.0, -3.0, -3.0, -1.0, -1.0, -36.0])
VARIANCE_PULL = np.array([0.2, 0.2, 0.2, 0.5, 0.3, 0.12])
TYPICAL_NOISE = -5.0  # in place of the last, if the output is known to be noisy
# An output that takes many runs is seldom as smooth as the Gaussian kernel, which is then too sure.
GAUSSIAN_COST = 4.0  # in nats,
GAUSSIAN_RUNS = (12, 22)  # to which it rises between these many runs beyond one an input
LENGTH_SPREAD = 1.2  # of the mean log length
LENGTH_SCATTER = 1.0  # of the log lengths about their mean


@dataclass(frozen=True)
class Fit:
    """`cost` is minus the log evidence, up to a constant, at the time of fitting."""

    form: Form
    parameters: np.ndarray
    warp: warps.Warp
    cost: float

    def as_data(self) -> dict[str, Any]:
        return asdict(self) | {"parameters": self.parameters.tolist()}

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Fit":
        warp = warps.Warp(**data["warp"])
        return cls(Form(**data["form"]), np.array(data["parameters"]), warp, data["cost"])


def typical_log_length(dimension: int) -> float:
    return math.log(1.2 * math.sqrt(dimension))


def default_parameters(dimension: int) -> np.ndarray:
    variances = np.maximum(TYPICAL_VARIANCES, -14)
    return np.r_[variances, 0.0, warps.START, np.full(dimension, typical_log_length(dimension))]


class Coordinates:
    """Training points, with the kernel parts that no parameter changes."""

    def __init__(self, x: Tensor, noise: Tensor | None = None) -> None:
        self.x, self.noise = x, noise
        product, squares = x @ x.T / x.shape[1], x.square()
        parts = [product, squares @ squares.T / x.shape[1], product.square()]
        self.trend = torch.stack(parts).flatten(1)
        self._gaps: Tensor | None = None

    @property
    def gaps(self) -> Tensor:
        """Squared differences along each axis, (d, n, n)."""
        if self._gaps is None:
            columns = self.x.T.contiguous()
            self._gaps = (columns[:, :, None] - columns[:, None, :]).square_()
        return self._gaps


class Evidence:
    """The posterior over one form's parameters, as a cost to minimise."""

    known: Tensor | None = None  # a further term of the covariance, which no parameter changes

    def __init__(self, form: Form, coordinates: Coordinates, family: Any) -> None:
        self.form, self.coordinates, self.family = form, coordinates, family
        self.size, self.dimension = coordinates.x.shape
        self._learns_warp = form.warp in warps.LEARNED
        self._typical, self._most_noise = TYPICAL_VARIANCES, -1.0
        if coordinates.noise is not None:
            self._typical, self._most_noise = np.r_[TYPICAL_VARIANCES[:-1], TYPICAL_NOISE], 1.0
        if not self._learns_warp:
            self._targets = family.targets(warps.START)

    def likelihood(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log marginal likelihood of the unwarped values, and its gradient."""
        form, x, n, d = self.form, self.coordinates.x, self.size, self.dimension
        variances = np.exp(parameters[VARIANCES])
        log_lengths, metric = lengths_and_metric(parameters, d)
        targets, jacobian = (
            self.family.targets(parameters[WARP]) if self._learns_warp else self._targets
        )
        packed = np.concatenate([variances[:3], targets, np.exp(-log_lengths), metric.ravel()])
        trend_variances, y, inverse_lengths, columns = to_tensor(packed, x.device).split_with_sizes(
            [3, n, d, metric.size]
        )
        embedded = x * inverse_lengths
        if form.rank:
            embedded = torch.cat([embedded, x @ columns.view(d, -1)], dim=1)
        squared = squared_distances(embedded, embedded).fill_diagonal_(0)
        stationary, slope, slope_factor = correlation_and_slope(form.kernel, squared)
        matrix = (trend_variances @ self.coordinates.trend).view(n, n).add_(CONSTANT_VARIANCE)
        matrix.add_(stationary, alpha=variances[STATIONARY])
        if self.known is not None:
            matrix.add_(self.known)
        parts = [stationary]
        if form.additive:
            precision = math.exp(-2 * parameters[ADDITIVE_LENGTH])
            each = (self.coordinates.gaps * (-0.5 * precision)).clamp_min_(-200).exp_()
            parts += [each.mean(0), each.mul_(self.coordinates.gaps).mean(0)]
            matrix.add_(parts[1], alpha=variances[ADDITIVE])

        noise = self.coordinates.noise
        factor = factorise(matrix, variances[NOISE] if noise is None else noise * variances[NOISE])
        weights, pull = self.solve(factor, y)
        flat = pull.view(-1)
        of_noise = pull.trace() if noise is None else pull.diagonal() @ noise
        sums = [of_noise, factor.diagonal().log().sum(), *(flat @ p.view(-1) for p in parts)]
        trend_sums = self.coordinates.trend @ flat
        pull.mul_(slope)
        moved = (pull.sum(1, keepdim=True) * embedded).addmm_(pull, embedded, alpha=-1)
        pieces = [weights, trend_sums, (moved * embedded).sum(0)[:d]]
        if form.rank:
            pieces.append((moved[:, d:].T @ x).view(-1))
        host = to_numpy(torch.cat([*pieces, torch.stack(sums)]))
        solved, host = np.split(host, [len(weights)])
        trace, half_log_determinant, *part_sums = host[-len(sums) :]

        gradient = np.zeros_like(parameters)
        gradient[:3], gradient[NOISE] = host[:3], trace
        gradient[STATIONARY] = part_sums[0]
        if form.additive:
            gradient[ADDITIVE] = part_sums[1]
            gradient[ADDITIVE_LENGTH] = 0.5 * variances[ADDITIVE] * precision * part_sums[2]
        gradient[VARIANCES] *= 0.5 * variances
        gradient[FIRST_LENGTH:] = 2 * slope_factor * variances[STATIONARY] * host[3 : -len(sums)]
        gradient[FIRST_LENGTH : FIRST_LENGTH + d] *= -1
        if self._learns_warp:
            for index in range(1 if form.warp == "asinh" else 2):
                step = 1e-6 * np.eye(2)[index]
                nudged, nudged_jacobian = self.family.targets(parameters[WARP] + step)
                change = solved @ (nudged - targets) - (nudged_jacobian - jacobian)
                gradient[WARP.start + index] = change / 1e-6
        cost = self.misfit(solved, targets) + half_log_determinant + 0.5 * n * math.log(2 * math.pi)
        return float(cost - jacobian), gradient

    def solve(self, factor: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """What `misfit` needs, and twice the cost's derivative with respect to the matrix."""
        weights = torch.cholesky_solve(y[:, None], factor)[:, 0]
        inverse = torch.cholesky_inverse(factor).T.contiguous()  # it is symmetric
        return weights, inverse.addr_(weights, weights, alpha=-1)

    def misfit(self, solved: np.ndarray, targets: np.ndarray) -> float:
        return 0.5 * solved @ targets

    def prior(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log prior, and its gradient."""
        form, d = self.form, self.dimension
        gradient = np.zeros_like(parameters)
        offset = parameters[VARIANCES] - self._typical
        distance = np.sqrt(1 + offset**2)
        cost = VARIANCE_PULL @ (distance - 1)
        gradient[VARIANCES] = VARIANCE_PULL * offset / distance

        log_lengths, metric = lengths_and_metric(parameters, d)
        mean = log_lengths.sum() / d
        scatter = (log_lengths - mean) / LENGTH_SCATTER
        shift = (mean - typical_log_length(d)) / LENGTH_SPREAD
        cost += 0.5 * (scatter @ scatter + shift**2)
        length_gradient, metric_gradient = lengths_and_metric(gradient, d)
        length_gradient[:] = scatter / LENGTH_SCATTER + shift / (LENGTH_SPREAD * d)
        if form.rank:
            cost += 0.5 * (metric**2).sum()
            metric_gradient[:] = metric
        if form.additive:
            cost += 0.25 * parameters[ADDITIVE_LENGTH] ** 2
            gradient[ADDITIVE_LENGTH] = 0.5 * parameters[ADDITIVE_LENGTH]
        if self._learns_warp:
            away = parameters[WARP] - warps.START
            gradient[WARP] = away / np.array([9.0, 1.0])
            cost += 0.5 * away @ gradient[WARP]
        return float(cost), gradient

    def __call__(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        (cost, gradient), (penalty, pull) = self.likelihood(parameters), self.prior(parameters)
        return cost + penalty + self._complexity, gradient + pull

    @cached_property
    def _complexity(self) -> float:
        """What fitting extra parameters gains by chance, which a best-fit cost does not charge."""
        form = self.form
        directions = form.rank * self.dimension - form.rank * (form.rank - 1) / 2
        warp = 0.0 if form.warp == "none" else 3.0 if self._learns_warp else 1.0
        crowding = self.size / max(self.size - directions, 1)
        gaussian = float(np.interp(self.size - self.dimension, GAUSSIAN_RUNS, (0, GAUSSIAN_COST)))
        terms = 2.0 * form.additive + gaussian * (form.kernel == "gaussian")
        return 0.35 * math.log(self.size) * directions * crowding + warp + terms

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """Each parameter's bounds, and a unit in which a step of 1 means about as much for all."""
        d, middle = self.dimension, typical_log_length(self.dimension)
        bounds = np.array(
            [(-32.0, 9.0)] * 5 + [(-40.0, self._most_noise), (-4.0, 3.0), *warps.BOUNDS]
            + [(middle - 6, middle + 7)] * d + [(-30.0, 30.0)] * (d * self.form.rank)
        )  # fmt: skip
        scale = np.ones(len(bounds))
        scale[VARIANCES], scale[WARP.stop - 1] = 2.0, 0.2
        scale[FIRST_LENGTH + d :] = 0.2 / math.sqrt(d)
        return bounds, scale

    def minimise(
        self, start: np.ndarray, evaluations: int, to_beat: float = math.inf, patience: int = 6
    ) -> Fit:
        """Gives up if the last `patience` steps gained too little, or cannot reach `to_beat`."""
        d = self.dimension
        if self.coordinates.noise is not None and start[NOISE] == default_parameters(d)[NOISE]:
            start = np.where(np.arange(len(start)) == NOISE, TYPICAL_NOISE, start)
        bounds, scale = self.limits()
        best = (math.inf, start)
        record: list[float] = []

        def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best
            record.append(best[0])
            gain = record[-patience - 1] - best[0] if len(record) > patience else math.inf
            if len(record) > evaluations or gain < 0.1 or best[0] - to_beat > 1 + 4 * gain:
                raise StopIteration
            cost, gradient = self(scaled * scale)
            if cost < best[0]:
                best = (cost, scaled * scale)
            return cost, gradient * scale

        with suppress(StopIteration), torch.inference_mode():
            optimize.fmin_l_bfgs_b(
                objective,
                np.clip(start, *bounds.T) / scale,
                bounds=(bounds / scale[:, None]).tolist(),
                factr=1e11,
                pgtol=0.03,
                maxls=8,
                m=20,
            )
        return Fit(self.form, best[1], self.family.build(best[1][WARP]), best[0])
