"""Predicting with pieces."""

import math
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.surrogates.base import TrainingData
from surrogate_rare.surrogates.kriging.covariance import (
    CROSS,
    LINEAR,
    NOISE,
    SQUARE,
    STATIONARY,
    Form,
)
from surrogate_rare.surrogates.kriging.evidence import Fit, default_parameters
from surrogate_rare.surrogates.kriging.process import DESIGN_SPREAD, Process, coordinates_of
from surrogate_rare.surrogates.kriging.warps import Warp
from surrogate_rare.surrogates.pieces.propagation import LEAST_LOG_RATIOS, Piece, shares_of
from surrogate_rare.surrogates.pieces.search import Frame, PieceSearch
from surrogate_rare.tensors import CPU, normal_cdf, to_numpy, to_tensor

MIXED_UNITS = 30.0  # a ratio of two pieces' sizes


class Piecewise:
    """The least, or the greatest, of several processes.

    `single` is the state of the one Kriging that they have beaten, when they were last compared.
    """

    def __init__(
        self, frame: Frame, pieces: list[Piece], data: TrainingData, single: dict[str, Any]
    ) -> None:
        self.frame, self.pieces, self.data, self.single = frame, pieces, data, single
        self._coordinates = coordinates_of(data, frame.physical)
        seen = self._seen(data.points)
        self._processes = [_process(piece, seen) for piece in pieces]
        self._scales = to_tensor([piece.variances[0] ** 0.5 for piece in pieces], seen.device)

    def __repr__(self) -> str:
        words = [f"{len(self.data.values)} points", self.shape]
        words += ["physical coordinates"] * self.frame.physical
        return f"Kriging({', '.join(words)})"

    @property
    def shape(self) -> str:
        return f"{len(self.pieces)} pieces"

    @cached_property
    def _y(self) -> np.ndarray:
        return self.frame.side * self.to_latent(to_numpy(self.data.values))

    @cached_property
    def _owners(self) -> np.ndarray:
        means, stds = (to_numpy(each).T for each in self.moments(self.data.points))
        return shares_of(self._y, self.frame.side * means, stds)[0].argmax(0)

    @cached_property
    def own_runs(self) -> list[Tensor]:
        """For each piece, the points at which it gave the output."""
        return [self.data.points[(self._owners == k).tolist()] for k in range(len(self.pieces))]

    @cached_property
    def has_mixed_units(self) -> bool:
        return are_in_mixed_units(self.frame, self._y, self._owners)

    @property
    def noise_share(self) -> float:
        """Of the variance with which a typical run is predicted from the others."""
        noises = np.array([piece.variances[-1] for piece in self.pieces])[self._owners]
        is_noise = (
            noises > 100 * np.exp(LEAST_LOG_RATIOS[-1]) * to_numpy(self._scales)[self._owners] ** 2
        )
        return float(np.median(is_noise * noises / to_numpy(self.leave_one_out()[1]) ** 2))

    @property
    def can_be_measured(self) -> bool:
        """By trials: not while a piece has too few runs to show its slope."""
        return not any(0 < len(each) <= each.shape[1] + 1 for each in self.own_runs)

    def moments(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Each piece's latent mean and standard deviation, (n, pieces)."""
        seen = self._seen(points)
        means, stds = zip(*(each.predict(seen) for each in self._processes), strict=True)
        scales = self._scales
        return torch.stack(means, 1) * (self.frame.side * scales), torch.stack(stds, 1) * scales

    def means(self, points: Tensor) -> Tensor:
        seen = self._seen(points)
        means = torch.stack([each.mean(seen) for each in self._processes], 1)
        return means * (self.frame.side * self._scales)

    def covariance_of(self, first: Tensor, rows: Tensor, second: Tensor, columns: Tensor) -> Tensor:
        """Between piece `rows[i]` at `first[i]`, and piece `columns[j]` at `second[j]`."""
        total = first.new_zeros(len(first), len(second))
        first, second = self._seen(first), self._seen(second)
        for k, process in enumerate(self._processes):
            left, right = (rows == k).nonzero(), (columns == k).nonzero()[:, 0]
            if len(left) and len(right):
                block = process.covariance(first[left[:, 0]], second[right])
                total[left, right] = block * self._scales[k] ** 2
        return total

    def extreme(self, latents: Tensor) -> tuple[Tensor, Tensor]:
        """Of each row of the pieces' `latents`, the one that is the output, and its number."""
        found, which = (self.frame.side * latents).min(1)
        return self.frame.side * found, which

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        means, stds = self.moments(points)
        mean, which = self.extreme(means)
        return mean, stds.gather(1, which[:, None])[:, 0]

    def mean(self, points: Tensor) -> Tensor:
        return self.extreme(self.means(points))[0]

    def covariance(self, first: Tensor, second: Tensor) -> Tensor:
        rows, columns = (self.extreme(self.means(each))[1] for each in (first, second))
        return self.covariance_of(first, rows, second, columns)

    def shifted(self, points: Tensor, by: float) -> Tensor:
        """With every piece moved `by` that many of its own standard deviations."""
        return self.extreme(torch.add(*self.moments(points), alpha=by))[0]

    def errors(self, points: Tensor, latents: Tensor) -> Tensor:
        """The shift at which the `latents` are met."""
        means, stds = self.moments(points)
        return -self.extreme((means - latents[:, None]) / stds)[0]

    def chance_below(self, points: Tensor, latents: Tensor) -> Tensor:
        return normal_cdf(self.errors(points, latents))

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        division = PieceSearch(self.data).fitted(self.frame, self.pieces, 1).division
        owners = division.owners if self.frame.is_cliff else division.means.argmin(0)
        own = owners, np.arange(len(self.data.values))
        found = to_tensor(
            [self.frame.side * division.means[own], division.stds[own]], self._scales.device
        )
        return found[0], found[1]

    def to_latent(self, values: np.ndarray) -> np.ndarray:
        return self.frame.warp.forward(values)

    def from_latent(self, latents: np.ndarray) -> np.ndarray:
        return to_numpy(self.frame.warp.inverse(to_tensor(latents, CPU)))

    def state(self) -> dict[str, Any]:
        pieces = [
            {name: part.tolist() for name, part in vars(each).items()} for each in self.pieces
        ]
        return self.single | {"frame": asdict(self.frame), "pieces": pieces}

    @classmethod
    def from_state(cls, state: dict[str, Any], data: TrainingData) -> "Piecewise":
        frame = Frame(**state["frame"] | {"warp": Warp(**state["frame"]["warp"])})
        pieces = [
            Piece(**{name: np.array(part) for name, part in each.items()})
            for each in state["pieces"]
        ]
        return cls(frame, pieces, data, {key: state[key] for key in ("fits", "searched_at")})

    def carried_over(self, data: TrainingData) -> list[Piece]:
        """The pieces, with their sites renumbered for `data`, which may have other runs."""
        gaps, rows = map(to_numpy, torch.cdist(self.data.points, data.points, p=math.inf).min(1))
        kept = [(piece, gaps[piece.rows] == 0) for piece in self.pieces]
        return [
            Piece(piece.variances, rows[piece.rows[own]], piece.targets[own], piece.doubts[own])
            for piece, own in kept
            if own.any()
        ]

    def _seen(self, points: Tensor) -> Tensor:
        """The map to physical units is slow, so it is made once for all pieces."""
        return self._coordinates(points) * DESIGN_SPREAD


def are_in_mixed_units(frame: Frame, y: np.ndarray, owners: np.ndarray) -> bool:
    """By the sizes of the pieces' own values, if no warp has squeezed them."""
    sizes = sorted(float(np.quantile(np.abs(y[owners == k]), 0.75)) for k in np.unique(owners))
    return frame.warp.power == 1 and sizes[-1] > MIXED_UNITS * sizes[0] > 0


def _process(piece: Piece, points: Tensor) -> Process:
    variances, device = piece.variances, points.device
    parameters = default_parameters(points.shape[1])
    parameters[[LINEAR, SQUARE, CROSS, STATIONARY, NOISE]] = np.log(variances / variances[0])
    data = TrainingData(
        points[piece.rows.tolist()],
        to_tensor(piece.targets / variances[0] ** 0.5, device),
        noise=to_tensor(1 + piece.doubts / variances[-1], device),
    )
    return Process(Fit(Form("gaussian"), parameters, Warp(), 0.0), data)
