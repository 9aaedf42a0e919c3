"""Points chosen without the surrogate's advice: the first design, and more like it."""

import math
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import torch
from scipy import stats
from torch import Tensor

from surrogate_rare.errors import require_count
from surrogate_rare.randomness import Random
from surrogate_rare.surrogates.base import TrainingData
from surrogate_rare.tensors import to_tensor


@runtime_checkable
class FirstDesign(Protocol):
    def points(self, dimension: int, random: Random) -> Tensor:
        """The first points to run, (n, dimension), in standard normal space."""
        ...


@dataclass(frozen=True)
class WideDesign:
    """The median point, then a Latin hypercube that reaches into the tails."""

    size: int | None = None

    def __post_init__(self) -> None:
        if self.size is not None:
            require_count("size", self.size, 3)

    def points(self, dimension: int, random: Random) -> Tensor:
        size = self.size or max(10, dimension + 4)
        best, best_gap = None, -1.0
        for _ in range(30):
            cube = stats.qmc.LatinHypercube(dimension, rng=random.numpy).random(size - 1)
            points = to_tensor(2 * cube - 1, random.device) * reach(dimension)
            points = torch.cat([points.new_zeros(1, dimension), points])
            if (gap := float(torch.pdist(points).min())) > best_gap:
                best, best_gap = points, gap
        assert best is not None
        return best


def reach(dimension: int) -> float:
    """Half the side of the box that a first design fills."""
    return min(5.0, max(2.0, 8.5 / math.sqrt(dimension)))


def past_the_worst(data: TrainingData) -> Tensor:
    """A run farther out than the worst so far, or none. Kriging expects a dip to level off."""
    point = 1.3 * data.points[data.values.argmin(), None]
    return point[point.abs().amax(1) <= 8]


def fill_space(evaluated: Tensor, n: int, random: Random, stretch: float = 1.0) -> Tensor:
    """`n` points in the first design's box times `stretch`, each far from all before it."""
    dimension = evaluated.shape[1]
    half_side = min(reach(dimension) * stretch, 8.0)
    candidates = (2 * random.uniform(64 + 4 * n, dimension) - 1) * half_side
    known = evaluated
    for _ in range(n):
        gaps = torch.cdist(candidates, known).amin(1) if len(known) else candidates[:, 0]
        known = torch.cat([known, candidates[gaps.argmax(), None]])
    return known[len(evaluated) :]
