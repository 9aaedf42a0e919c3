"""A response to the outputs, predicted from their surrogates, with their errors carried through.

A norm or a peak has kinks that its arguments lack, so they are learned in its place.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.calibration import Calibration
from surrogate_rare.active_learning.belief.logic import CHUNK_VALUES, Margins
from surrogate_rare.active_learning.belief.system.array import Shared
from surrogate_rare.active_learning.belief.system.floors import Floors
from surrogate_rare.active_learning.belief.system.groups import FAR, Group, Own
from surrogate_rare.active_learning.belief.system.runs import SystemRuns
from surrogate_rare.active_learning.belief.system.table import Learned
from surrogate_rare.event import Event
from surrogate_rare.simulators.layout import Layout
from surrogate_rare.tensors import to_numpy, to_tensor

REACH = 3.0  # standard deviations either way, so that a step in the response is seen coming
MOST_DIRECTIONS = 8  # of an array's errors; each takes two calls of the response


@dataclass(frozen=True, eq=False)
class Response(Group):
    """Every limit of the `event`, from the model's own `outputs`."""

    runs: SystemRuns
    event: Event
    outputs: Learned
    errors: tuple[float, ...]

    @property
    def calibration(self) -> Calibration:
        return Calibration(self.errors, int(self.runs.admitted.sum()) - self.runs.space.dimension)

    @cached_property
    def units(self) -> Tensor:
        table = self.runs.table[self.runs.admitted]
        spreads = (table - table.nanmean(0)).square().nanmean(0).sqrt()
        return spreads.where(spreads > 0, 1.0)

    def margins(self, levels: Tensor) -> Margins:
        return _Linearised(self, levels)

    def values(self, points: Tensor, shift: float) -> Tensor:
        if not shift:
            return torch.cat([self.of(self.outputs.values(each)) for each in self._chunks(points)])
        values, slopes = self.linearised(points)
        return values + shift * slopes.norm(dim=0)

    def to_margins(self, values: Tensor, levels: Tensor) -> Tensor:
        return (self._floors.open(values) - self._floors.moved(levels)) / self.units

    def describe(self) -> str:
        return "a response to " + "; ".join(
            each.describe() for each in self.outputs.groups.values()
        )

    def of(self, outputs: Tensor) -> Tensor:
        """The limits' values. Where the response has none, it counts as failed, as a crash does."""
        limits = self.runs.limits
        if not len(outputs):
            return outputs.new_empty(0, len(limits))
        judged = self.event.judged(self.runs.raw.layout.unflatten(to_numpy(outputs)))
        values = to_tensor(limits.oriented(Layout.of(judged).flatten(judged)), outputs.device)
        return values.where(~values.isnan(), self._worst)

    def linearised(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The values (n, limits), and their change with each independent error, (k, n, limits)."""
        values, slopes = zip(*map(self._linearised, self._chunks(points)), strict=True)
        return torch.cat(values), torch.cat(slopes, dim=1)

    def correlations(self, first: Tensor, second: Tensor) -> Iterator[Tensor]:
        """Of each independent error between the points, in the order of `linearised`."""
        for group in self.outputs.groups.values():
            if isinstance(group, Own | Shared):
                model = (
                    group.fit.predictor if isinstance(group, Own) else group.kriging.best.process
                )
                rows, columns = (
                    model.predict(each)[1].clamp_min(1e-150) for each in (first, second)
                )
                correlation = model.covariance(first, second) / rows[:, None] / columns  # type: ignore[attr-defined]
                yield from [correlation] * (
                    1 if isinstance(group, Own) else len(self._directions[group])
                )

    @cached_property
    def _floors(self) -> Floors:
        return Floors.of(self.runs.table, self.runs.admitted, self.runs.levels)

    @cached_property
    def _worst(self) -> Tensor:
        lowest = self.runs.table.nan_to_num(torch.inf).amin(0)
        return (
            lowest if self.runs.levels is None else lowest.minimum(self.runs.levels)
        ) - FAR * self.units

    @cached_property
    def _directions(self) -> dict[Group, Tensor]:
        arrays = (each for each in self.outputs.groups.values() if isinstance(each, Shared))
        return {group: _condensed(group.kriging.best.factors) for group in arrays}

    def _chunks(self, points: Tensor) -> tuple[Tensor, ...]:
        return points.split(max(CHUNK_VALUES // 16 // self.runs.raw.layout.size, 1))

    def _linearised(self, points: Tensor) -> tuple[Tensor, Tensor]:
        errors = list(self._errors(points))
        moved = self.outputs.values(points).repeat(1 + 2 * len(errors), 1, 1)
        for pair, (columns, ends) in zip(moved[1:].split(2), errors, strict=True):
            pair[:, :, columns] = torch.stack(ends)
        values = self.of(moved.flatten(0, 1))  # in one call, since most are on a few points
        opened = self._floors.open(values).view(len(moved), len(points), values.shape[1])
        down, up = (opened[1::2] - opened[0]) / REACH, (opened[2::2] - opened[0]) / REACH
        return values[: len(points)], torch.where(up.abs() >= down.abs(), up, -down)

    def _errors(self, points: Tensor) -> Iterator[tuple[Tensor, list[Tensor]]]:
        """For each independent error: the columns that it moves, and their values at either end."""
        for group in self.outputs.groups.values():
            if isinstance(group, Own):
                predictor = group.fit.predictor
                mean, std = map(to_numpy, predictor.predict(points))
                ends = (predictor.from_latent(mean + side * std) for side in (-REACH, REACH))
                yield group.columns, [to_tensor(each, points.device)[:, None] for each in ends]
            elif isinstance(group, Shared):
                best = group.kriging.best
                means, stds = best.predict(points)
                for direction in self._directions[group]:
                    error = stds * (direction / best.scales)
                    yield (
                        group.columns,
                        [best.warp.inverse(means + side * error) for side in (-REACH, REACH)],
                    )


def _condensed(factors: Tensor) -> Tensor:
    """A few rows with nearly the same inner products between columns, and the very same norms."""
    axes = torch.linalg.eigh(factors @ factors.T).eigenvectors.flip(1)
    rows = axes.T @ factors
    kept = rows[: min(MOST_DIRECTIONS, factors.shape[1])].clone()
    if len(rest := rows[len(kept) :]):  # folded in with mixed signs, so that none is lost
        mixing = np.random.default_rng(0).choice([-1.0, 1.0], (len(kept), len(rest)))
        kept += to_tensor(mixing, factors.device) @ rest / len(kept) ** 0.5
    return kept * factors.norm(dim=0) / kept.norm(dim=0).clamp_min(1e-300)


class _Linearised(Margins):
    def __init__(self, response: Response, levels: Tensor) -> None:
        self._response, self._levels, self.size = response, levels, len(levels)
        own = (each for each in response.outputs.groups.values() if isinstance(each, Own))
        self.is_joint = all(each.fit.is_regression for each in own)

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        values, slopes = self._response.linearised(points)
        std = slopes.square().sum(0).sqrt() / self._response.units
        return self._margins(values), std.clamp_min(1e-12)

    def mean(self, points: Tensor) -> Tensor:
        return self._margins(self._response.values(points, 0.0))

    def covariance(self, first: Tensor, rows: Tensor, second: Tensor, columns: Tensor) -> Tensor:
        left, right = self._slopes(first, rows), self._slopes(second, columns)
        terms = zip(left, right, self._response.correlations(first, second), strict=True)
        return torch.stack([a[:, None] * b * correlation for a, b, correlation in terms]).sum(0)

    def _margins(self, values: Tensor) -> Tensor:
        return self._response.to_margins(values, self._levels)

    def _slopes(self, points: Tensor, limits: Tensor) -> Tensor:
        slopes = self._response.linearised(points)[1] / self._response.units
        return slopes.take_along_dim(limits[None, :, None], 2)[..., 0]
