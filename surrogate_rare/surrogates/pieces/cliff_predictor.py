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
from surrogate_rare.tensors import normal_cdf, to_numpy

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
        """By the side that needs the lesser shift, of its piece or of the edge, to meet them."""
        gaps, edge = self._scores(points, latents)
        sizes = gaps.abs().maximum(torch.stack([-edge, edge], dim=1)).amin(1)
        return sizes.copysign(latents - self.mean(points))

    def chance_below(self, points: Tensor, latents: Tensor) -> Tensor:
        gaps, edge = self._scores(points, latents)
        return torch.lerp(normal_cdf(gaps[:, 1]), normal_cdf(gaps[:, 0]), normal_cdf(edge))

    def _scores(self, points: Tensor, latents: Tensor) -> tuple[Tensor, Tensor]:
        """In standard deviations: the `latents` above each piece, and the edge's process."""
        means, stds = self.moments(points)
        return ((latents[:, None] - means) / stds)[:, :EDGE], means[:, EDGE] / stds[:, EDGE]
