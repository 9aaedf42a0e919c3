"""The columns of a long array, learned under one covariance."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.calibration import Calibration
from surrogate_rare.active_learning.belief.logic import Margins, Remembered
from surrogate_rare.active_learning.belief.system.floors import Floors
from surrogate_rare.active_learning.belief.system.groups import Group
from surrogate_rare.logic import Logic
from surrogate_rare.surrogates.kriging.shared import SharedKriging, SharedProcess

TILE = 2048  # columns ranked at a time, so that their scores stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Shared(Group):
    """Many columns under one covariance, whose form was chosen on those in `focus`.

    If an array has been divided into zones, this one has the columns most like its `centre`.
    """

    kriging: SharedKriging
    floors: Floors
    focus: list[int]
    errors: tuple[float, ...]
    centre: int | None = None

    @property
    def calibration(self) -> Calibration:
        return Calibration(self.errors, self.size - self.kriging.selection.data.points.shape[1])

    @property
    def size(self) -> int:
        return len(self.kriging.selection.x)

    def is_search_due(self, size: int) -> bool:
        return self.kriging.selection.has_outgrown(size, max(self.errors[-1:], default=0.0) > 6)

    def margins(self, levels: Tensor) -> Margins:
        return _Array(self.kriging.best, self.floors.moved(levels))

    def rivals(self, levels: Tensor) -> list[tuple[float, Margins]]:
        rivals = self.kriging.rivals if self.matters else []
        return [(odds, _Array(each, self.floors.moved(levels))) for odds, each in rivals]

    def values(self, points: Tensor, shift: float) -> Tensor:
        best = self.kriging.best
        return self.floors.close(best.warp.inverse(torch.add(*best.predict(points), alpha=shift)))

    def to_margins(self, values: Tensor, levels: Tensor) -> Tensor:
        warp = self.kriging.best.warp
        return warp.forward(self.floors.open(values)) - warp.forward(self.floors.moved(levels))

    def state(self) -> dict[str, Any]:
        plain = {name: getattr(self, name) for name in ("matters", "focus", "errors", "centre")}
        return plain | {"surrogate": self.kriging.state()}

    def describe(self) -> str:
        return repr(self.kriging)


class _Array(Margins):
    def __init__(self, process: SharedProcess, levels: Tensor) -> None:
        self._process, self.size = process, process.size
        self._levels = process.warp.forward(levels)
        # All share one standard deviation but for their scales, so chances rank linearly too.
        self._likeliest = Remembered(_Worst(process, self._levels, process.scales))
        self._lowest = _Worst(process, self._levels, torch.ones_like(self._levels))

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        mean, std = self._process.predict(points)
        return mean.sub_(self._levels), std

    def mean(self, points: Tensor) -> Tensor:
        return self._process.mean(points).sub_(self._levels)

    def predict_at(self, points: Tensor, which: Tensor) -> tuple[Tensor, Tensor]:
        features, std = map(torch.cat, zip(*self._process.features(points), strict=True))
        return self._lowest.at(features, std, which)

    def covariance(self, first: Tensor, rows: Tensor, second: Tensor, columns: Tensor) -> Tensor:
        return self._process.covariance(first, rows, second, columns)

    def decided(self, points: Tensor, logic: Logic) -> tuple[Tensor, Tensor, Tensor]:
        return self._likeliest(points) if logic.is_series else super().decided(points, logic)

    def joined_mean(self, points: Tensor, logic: Logic) -> Tensor:
        return self._lowest(points)[0] if logic.is_series else super().joined_mean(points, logic)


@dataclass(eq=False)
class _Worst:
    """The column whose margin is least in `units`, with its mean and standard deviation.

    It is found in single precision, which is twice as fast, and then worked out in double.
    """

    process: SharedProcess
    levels: Tensor
    units: Tensor

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        found = []
        for features, std in self.process.features(points):
            single = features.float()
            lowest = [_lowest(torch.addmm(offsets, single, each)) for offsets, each in self._tiles]
            scores, columns = (torch.cat(each, dim=1) for each in zip(*lowest, strict=True))
            tile = scores.argmin(1, keepdim=True)
            worst = (columns.gather(1, tile) + tile * TILE)[:, 0]
            found.append((*self.at(features, std, worst), worst))
        mean, std, worst = map(torch.cat, zip(*found, strict=True))
        return mean, std, worst

    def at(self, features: Tensor, std: Tensor, which: Tensor) -> tuple[Tensor, Tensor]:
        mean = (features * self.process.by_column[which]).sum(1) - self.levels[which]
        return mean, std * self.process.scales[which]

    @cached_property
    def _tiles(self) -> list[tuple[Tensor, Tensor]]:
        offsets = (-self.levels / self.units).clamp(-1e30, 1e30).float().split(TILE)
        weights = (self.process.whitened / self.units).float().split(TILE, dim=1)
        return [(offset, each.contiguous()) for offset, each in zip(offsets, weights, strict=True)]


def _lowest(scores: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's least score and its column, (n, 1) each."""
    if scores.device.type == "cpu":  # NumPy's is vectorised, and several times as fast
        columns = torch.from_numpy(scores.numpy().argmin(1))[:, None]
    else:
        columns = scores.argmin(1, keepdim=True)
    return scores.gather(1, columns), columns
