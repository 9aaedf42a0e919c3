"""Predicting with a piece on each side of a cliff."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.surrogates.base import TrainingData
from surrogate_rare.surrogates.pieces.cliffs import pinned
from surrogate_rare.surrogates.pieces.predictor import Piecewise
from surrogate_rare.surrogates.pieces.propagation import Piece
from surrogate_rare.surrogates.pieces.search import Frame, PieceSearch
from surrogate_rare.tensors import to_numpy

EDGE = 2  # its place, after the two pieces


class Cliff(Piecewise):
    """The output is the first piece where the edge's process is positive, and else the second."""

    has_mixed_units = False
    can_be_measured = False  # a run does not show how far from the edge it lay

    def __init__(
        self, frame: Frame, pieces: list[Piece], data: TrainingData, single: dict[str, Any]
    ) -> None:
        edge = pinned(pieces[EDGE], PieceSearch(data).parts(frame))
        super().__init__(frame, [*pieces[:EDGE], edge], data, single)
        self.pieces = pieces
        self._scales[EDGE] = self._scales[:EDGE].min()  # as steep as they, for a sampler's sake

    @property
    def shape(self) -> str:
        return "a cliff"

    @cached_property
    def _owners(self) -> np.ndarray:
        means = to_numpy(self.means(self.data.points))[:, :EDGE]
        return np.abs(means - self._y[:, None]).argmin(1)

    def extreme(self, latents: Tensor) -> tuple[Tensor, Tensor]:
        which = (latents[:, EDGE] < 0).long()
        return latents.gather(1, which[:, None])[:, 0], which

    def shifted(self, points: Tensor, by: float) -> Tensor:
        """The edge moves too, so that the upper piece gains ground."""
        means, stds = self.moments(points)
        stds[:, EDGE] *= (means[:, 0] - means[:, 1]).sign()
        return self.extreme(means + by * stds)[0]

    def errors(self, points: Tensor, latents: Tensor) -> Tensor:
        means, stds = self.moments(points)
        turn = -means[:, EDGE] * (means[:, 0] - means[:, 1]).sign()
        gaps = torch.cat([latents[:, None] - means[:, :EDGE], turn[:, None]], dim=1)
        return (gaps / stds).median(1).values
