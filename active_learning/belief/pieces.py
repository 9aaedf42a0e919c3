"""An output with kinks, as the system that its pieces make."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.logic import Margins, System
from surrogate_rare.logic import Gate, Logic
from surrogate_rare.surrogates.pieces.cliff_predictor import EDGE, Cliff
from surrogate_rare.surrogates.pieces.predictor import Piecewise
from surrogate_rare.tensors import CPU

STEPS = (0.0, 0.2, 0.4, 0.6, 0.75, 0.85)  # shares of the way
BEYOND = 1.5  # outwards from a run, where a piece that has just begun to fail shows better
SURELY = 0.8  # standard deviations
CLIFF_CUT_SETS = ((0, 3), (1, 2), (0, 1))  # where both pieces fail, the edge does not matter


@dataclass(eq=False)
class PieceMargins(Margins):
    """Each piece's latent value, less the `level` at which failure begins."""

    predictor: Piecewise
    level: float

    def __post_init__(self) -> None:
        self.size = len(self.predictor.pieces)

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        means, stds = self.predictor.moments(points)
        return means - self.level, stds

    def mean(self, points: Tensor) -> Tensor:
        return self.predictor.means(points) - self.level

    def covariance(self, first: Tensor, rows: Tensor, second: Tensor, columns: Tensor) -> Tensor:
        return self.predictor.covariance_of(first, rows, second, columns)

    def informative(self, points: Tensor, deciding: Tensor) -> Tensor:
        """A run shows only the piece that gives it, and of the others only a bound.

        So a point moves towards the nearest run of the piece in doubt, until that should show.
        """
        moved = points.clone()
        for row, k in enumerate(deciding.tolist()):
            if 0 <= k < self.size and len(self.predictor.own_runs[k]):
                moved[row] = self._showing(points[row], k)
        return moved

    def _showing(self, point: Tensor, k: int) -> Tensor:
        own, side = self.predictor.own_runs[k], self.predictor.frame.side
        nearest = own[(own - point).norm(dim=1).argmin()]
        beyond = nearest * (1 + BEYOND / nearest.norm().clamp_min(1))
        shares = point.new_tensor(STEPS)[:, None]
        way = torch.stack([point.lerp(goal, shares) for goal in (nearest, beyond)], 1).flatten(0, 1)
        means, stds = self.predictor.moments(way)
        gaps = side * (means - means[:, k, None]) / stds.hypot(stds[:, k, None])
        gaps[:, k] = math.inf
        gaps, is_young = gaps.amin(1), len(own) <= 2 * len(point)
        shows = gaps > (SURELY if is_young else -SURELY)
        if shows.any():
            return way[shows.int().argmax()]
        return way[gaps.argmax()] if is_young else point


@dataclass(eq=False)
class CliffMargins(Margins):
    """Those of the two pieces, then the edge's process and its negative."""

    predictor: Cliff
    level: float
    size = 4

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        means, stds = self.predictor.moments(points)
        return self._margins(means), torch.cat([stds, stds[:, EDGE:]], dim=1)

    def mean(self, points: Tensor) -> Tensor:
        return self._margins(self.predictor.means(points))

    def covariance(self, first: Tensor, rows: Tensor, second: Tensor, columns: Tensor) -> Tensor:
        found = self.predictor.covariance_of(
            first, rows.clamp_max(EDGE), second, columns.clamp_max(EDGE)
        )
        return found.where((rows > EDGE)[:, None] == (columns > EDGE), -found)

    def _margins(self, means: Tensor) -> Tensor:
        return torch.cat([means[:, :EDGE] - self.level, means[:, EDGE:], -means[:, EDGE:]], dim=1)


def system_of(predictor: Piecewise, level: float) -> System:
    """The least piece fails if any does, the greatest if all do, and a cliff's on its own side."""
    if isinstance(predictor, Cliff):
        gates = [Gate(2, torch.tensor(each, device=CPU)[:, None]) for each in CLIFF_CUT_SETS]
        return System(CliffMargins(predictor, level), Logic(gates))
    margins = PieceMargins(predictor, level)
    is_least = predictor.frame.side > 0
    return System(margins, Logic() if is_least else Logic.at_least(margins.size, margins.size))
