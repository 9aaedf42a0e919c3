"""The runs made before any surrogate exists."""

import math
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import torch
from scipy import stats
from torch import Tensor

from surrogate_rare.active_learning.belief.dataset import Dataset
from surrogate_rare.active_learning.proposers.base import Proposer, Request
from surrogate_rare.active_learning.step import Step
from surrogate_rare.errors import require_count
from surrogate_rare.randomness import Random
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


@dataclass
class FirstRuns(Proposer):
    """The points of the `design`, until there are as many runs from any source.

    If gradients are to follow, which takes a model with one output, a `short` design does.
    If the model gives its own, the `sloped` one does.
    """

    design: Tensor
    short: Tensor | None = None
    sloped: Tensor | None = None

    def points(self, runs: Dataset) -> Tensor:
        if self.sloped is not None and runs.slopes and runs.slopes.cover_every_limit:
            return self.sloped
        return self.short if self.short is not None and runs.is_one_number else self.design

    def propose(self, step: Step, request: Request) -> Tensor:
        design = self.points(step.runs)
        return step.unrun(design, request.known)[: max(len(design) - len(request.known), 0)]
