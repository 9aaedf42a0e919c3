"""Points chosen without the surrogate's advice: the first design, and probes of safe ground."""

import math
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import torch
from scipy import special, stats
from torch import Tensor

from surrogate_rare.active_learning.belief import Belief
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
        size = self.size or max(10, min(2 * dimension + 2, dimension + 6))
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


def probe(belief: Belief, evaluated: Tensor, probability: float, random: Random) -> Tensor:
    """The safe-looking point that would expose the most failure modes which no run could have.

    A hidden mode is taken to be a half-space as likely as the failure already known. It faces along
    an axis, or in a random direction, and a run exposes it by lying inside.
    """
    dimension = evaluated.shape[1]
    beta = min(max(-special.ndtri(probability), 1.0), 7.0)
    axes = torch.eye(dimension, dtype=torch.float64, device=evaluated.device)
    directions = torch.cat([axes, -axes, random.normal(512, dimension)])
    directions /= directions.norm(dim=1, keepdim=True)
    weights = directions.new_full((len(directions),), 1 / 512)
    weights[: 2 * dimension] = 0.25 / dimension
    reached = (directions @ evaluated.T).amax(1)
    weights = weights * normal_ramp(beta - reached) * (belief.mean(beta * directions) > 0) + 1e-9

    radius = (beta + 0.7) * min(1.0 + 0.25 * math.log2(dimension), PROBE_STRETCH)
    candidates = directions[random.resample(weights, 128)] * radius
    for _ in range(3):  # lean towards the other open directions nearby
        pull = (normal_ramp(candidates @ directions.T - beta, 1.0) * weights) @ directions
        candidates = (radius * pull / pull.norm(dim=1, keepdim=True)).clamp(-beta - 0.7, beta + 0.7)
    gains = normal_ramp(candidates @ directions.T - beta) @ weights
    gains = gains * torch.where(belief.mean(candidates) > 0, 1.0, 0.2)
    gains = gains * (torch.cdist(candidates, evaluated).amin(1) > 0.05)
    if not float(gains.max()) > 0:
        return fill_space(evaluated, 1, random)
    return candidates[gains.argmax(), None]


PROBE_STRETCH = 1.6


def normal_ramp(excess: Tensor, softness: float = 0.25) -> Tensor:
    return torch.sigmoid(excess / softness)
