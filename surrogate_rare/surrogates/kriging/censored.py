"""Kriging with runs that gave only a bound, by expectation propagation.

Each bound is replaced by the noisy observation that would move the posterior's mean and variance
as the bound does. One that the other runs imply anyway becomes no observation at all.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from surrogate_rare.surrogates.base import Predictor, TrainingData
from surrogate_rare.surrogates.kriging.process import Process
from surrogate_rare.surrogates.kriging.search import Choices, Search
from surrogate_rare.surrogates.kriging.selection import Selection
from surrogate_rare.surrogates.kriging.warps import Warp
from surrogate_rare.tensors import to_numpy, to_tensor

SWEEPS = 6
CONTRADICTION = 3.0  # standard deviations; such a bound has a say in the parameters too
IDLE = 1e-6  # of a run's precision before it: a bound that adds less is left out


def _rows_of(data: TrainingData, rows: Tensor) -> TrainingData:
    return replace(data, points=data.points[rows], values=data.values[rows], sides=None)


def with_values(data: TrainingData) -> TrainingData:
    assert data.sides is not None
    return _rows_of(data, data.sides == 0)


def with_bounds(data: TrainingData, rows: list[list[float]]) -> TrainingData:
    """Each row is a point, its bound and its side."""
    table = to_tensor(rows, data.points.device)
    return replace(
        data,
        points=torch.cat([data.points, table[:, :-2]]),
        values=torch.cat([data.values, table[:, -2]]),
        sides=torch.cat([torch.zeros_like(data.values), table[:, -1]]),
    )


class CensoredProcess(Process):
    """`exact` has been fitted to those runs of `data` that gave a value."""

    def __init__(self, exact: Process, data: TrainingData, choices: Choices) -> None:
        assert data.sides is not None
        known, is_bound, device = exact.data, data.sides != 0, data.points.device
        # A warp is made for the values and the level, and a bound beyond them all holds at them.
        reach = [*known.values.tolist(), *([] if data.level is None else [data.level])]
        weaker = torch.where(
            data.sides > 0, data.values.clamp_max(max(reach)), data.values.clamp_min(min(reach))
        )
        points, ends, sides = data.points[is_bound], weaker[is_bound], data.sides[is_bound]
        data = replace(data, values=weaker.where(is_bound, data.values))

        def standing(process: Process) -> tuple[Tensor, Tensor, Tensor]:
            mean, std = process.predict(points)
            limits = to_tensor(process.to_latent(to_numpy(ends)), device)
            return mean, std, (sides * (limits - mean) / std).clamp_max(1e4)

        if (refuting := standing(exact)[2] > CONTRADICTION).any():
            rows = ~is_bound
            rows[is_bound] = refuting
            exact = Process(Search(_rows_of(data, rows), choices).refit(exact.fit, 20), known)
        mean, std, limits = standing(exact)
        signed = sides * std
        correlation = exact.covariance(points, points) / signed / signed[:, None]
        found = _sites(to_numpy(correlation.clamp(-1, 1).fill_diagonal_(1)), to_numpy(limits))
        precisions, shifts = (to_tensor(each, device) for each in found)
        tells = precisions > IDLE
        latent = replace(
            known,
            points=torch.cat([known.points, points[tells]]),
            values=torch.cat([exact.targets, (mean + signed * shifts / precisions)[tells]]),
            noise=torch.cat(
                [torch.ones_like(known.values), 1 + (std**2 / precisions)[tells] / exact.noise]
            ),
        )
        super().__init__(replace(exact.fit, warp=Warp()), latent)
        self.fit, self.data = exact.fit, known

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Of the runs with a value."""
        mean, std = (each[: len(self.data.values)] for each in super().leave_one_out())
        return mean, std


class CensoredSelection(CensoredProcess):
    """The form is chosen on the runs with a value."""

    def __init__(self, selection: Selection, data: TrainingData) -> None:
        super().__init__(selection, data, selection.choices)
        self.selection, self._all = selection, data

    def rivals(self) -> list[tuple[float, Predictor]]:
        return self._rivals

    @cached_property
    def _rivals(self) -> list[tuple[float, Predictor]]:
        rivals: Any = self.selection.rivals()
        choices = self.selection.choices
        return [(odds, CensoredProcess(each, self._all, choices)) for odds, each in rivals]

    def state(self) -> dict[str, Any]:
        """With a row for each bound, since a saved surrogate's own runs are those with a value."""
        data = self._all
        assert data.sides is not None
        rows = torch.column_stack([data.points, data.values, data.sides])[data.sides != 0]
        return self.selection.state() | {"bounds": rows.tolist()}


def _sites(correlation: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For standard normals that lie above `limits`: each stand-in's precision, and that times its
    value."""
    values, axes = np.linalg.eigh(correlation)
    covariance = (axes * values.clip(1e-8)) @ axes.T
    mean, precisions, shifts = np.zeros((3, len(limits)))
    for run in np.tile(np.argsort(-limits), SWEEPS):
        others = 1 / max(covariance[run, run], 1e-14) - precisions[run]
        if others <= 0:  # by rounding
            continue
        centre = (mean[run] * (others + precisions[run]) - shifts[run]) / others
        reach = (limits[run] - centre) * others**0.5
        rise = np.sqrt(2 / np.pi) / special.erfcx(max(reach, -25) / np.sqrt(2))
        left = 1 - rise * (rise - reach) if reach < 50 else reach**-2
        precision = others * (1 / max(left, 1e-6) - 1)
        shift = (centre + rise / others**0.5) * (others + precision) - centre * others
        column, gain = covariance[run].copy(), precision - precisions[run]
        scale = 1 + gain * column[run]
        mean += column * (shift - shifts[run] - gain * mean[run]) / scale
        covariance -= np.outer(column, column * gain / scale)
        precisions[run], shifts[run] = precision, shift
    return precisions, shifts
