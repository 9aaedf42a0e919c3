"""Where a failure mode could hide from every run so far, and the run that would expose it."""

import torch
from scipy import special
from torch import Tensor

from surrogate_rare.active_learning.belief.base import Belief
from surrogate_rare.job import RAREST
from surrogate_rare.randomness import Random

RANDOM_DIRECTIONS = 512
FARTHEST = 8.0  # in standard deviations, unless failure itself is nearly that far


def reliability_index(probability: float) -> float:
    """With no failure within reach, probes keep to a distance at which one would matter."""
    return abs(float(special.ndtri(probability))) if RAREST / 1e3 < probability < 1 else 6.5


class BlindSpots:
    """A hidden mode is taken to be a half-space with `smallest` times the known probability.

    It faces along an axis, along a few inputs alike, or in a random direction, and a run exposes it
    by lying inside it.
    A surrogate cannot warn of such a mode: it may fit every run so far exactly. If known failure is
    `masking`, a run that lies in it exposes less.
    """

    def __init__(
        self,
        belief: Belief,
        evaluated: Tensor,
        probability: float,
        smallest: float,
        random: Random,
        masking: bool = False,
    ) -> None:
        self._belief, self._evaluated, self._random = belief, evaluated, random
        dimension = evaluated.shape[1]
        self._beta = reliability_index(probability)
        self._distance = reliability_index(smallest * probability)
        axes = torch.eye(dimension, dtype=torch.float64, device=evaluated.device)
        dense = random.normal(RANDOM_DIRECTIONS, dimension)
        counts = 2 + torch.arange(RANDOM_DIRECTIONS // 2, device=dense.device)[:, None] % 4
        few = random.normal(len(counts), dimension)
        few = few.sign() * (random.normal(len(counts), dimension).argsort(1) < counts)
        directions = torch.cat([axes, -axes, dense, few])
        self._directions = directions / directions.norm(dim=1, keepdim=True)
        self._weights = directions.new_full((len(directions),), 0.75 / (len(dense) + len(few)))
        self._weights[: 2 * dimension] = 0.125 / dimension
        looks_safe = belief.mean(self._distance * self._directions) > 0
        exposure = self._exposure(evaluated)
        if masking:
            exposure *= self._visibility(evaluated)[:, None]
        self._weights *= (1 - exposure.amax(0)) * looks_safe

    @property
    def share(self) -> float:
        """Of the directions in which a mode could still hide."""
        return float(self._weights.sum())

    def probe(self, reach: float = 1.0) -> Tensor:
        """The point, (1, d), that would expose the most.

        It is a corner of a box, since in high dimension only a far point lies in many half-spaces.
        """
        side, weights = (
            max(self._beta + 1, min(reach * (self._beta + 1), FARTHEST)),
            self._weights + 1e-12,
        )
        points = self._directions[self._random.resample(weights, 128)] * side * 2
        for _ in range(3):  # lean towards the other open directions nearby
            pull = (self._exposure(points, softness=1.0) * weights) @ self._directions
            points = (1.5 * pull / pull.abs().mean(1, keepdim=True)).clamp(-1, 1) * side
        gains = self._exposure(points) @ weights * self._visibility(points)
        gains *= torch.cdist(points, self._evaluated).amin(1) > 0.05
        return points[gains.argmax(), None] if float(gains.max()) > 0 else points[:0]

    def _visibility(self, points: Tensor) -> Tensor:
        """Deep in known failure, another mode may not show."""
        return torch.where(self._belief.mean(points) > 0, 1, 0.3)

    def _exposure(self, points: Tensor, softness: float = 0.25) -> Tensor:
        return torch.sigmoid((points @ self._directions.T - self._distance) / softness)
