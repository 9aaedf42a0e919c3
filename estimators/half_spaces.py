"""Half-spaces that are known to fail, roughly, as a density for importance sampling.

A system may have a hundred modes, one for each instant or hot spot. No search finds them all, but
a caller that knows each component's design point can say where they are.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from surrogate_rare.randomness import Random
from surrogate_rare.tensors import normal_cdf

# Each has two Gaussians, by their offset and spread along its normal. One hugs the boundary, and
# the other is as wide as the inputs' law, which keeps the weights bounded.
OFFSETS, SPREADS = (0.2, 0.0), (0.4, 1.0)
TEMPERING = 0.8  # the chances are rough, so the lesser ones get more than their share


@dataclass(frozen=True, eq=False)
class HalfSpaces:
    """Failure is `u @ normals[i] > distances[i]`, with a boundary in doubt by `doubts[i]`.

    A failing point that they miss is taken for a sign of another mode, if it is within `reach`.
    """

    normals: Tensor
    distances: Tensor
    doubts: Tensor
    reach: float = math.inf

    @classmethod
    def joined(cls, parts: list["HalfSpaces"]) -> "HalfSpaces":
        columns = zip(*((each.normals, each.distances, each.doubts) for each in parts), strict=True)
        normals, distances, doubts = map(torch.cat, columns)
        return cls(normals, distances, doubts, min(each.reach for each in parts))

    def with_error(self, spread: float) -> "HalfSpaces":
        """On a space with one more input, which moves each boundary by `spread` of its doubt."""
        normals = torch.cat([self.normals, -spread * self.doubts[:, None]], dim=1)
        lengths = normals.norm(dim=1)
        distances = self.distances / lengths
        return HalfSpaces(normals / lengths[:, None], distances, 0 * self.doubts, self.reach)

    def seen_through(self, lift: Callable[[Tensor], Tensor], size: int) -> "HalfSpaces":
        """From a space of `size` inputs, whose map `lift` into this one is taken to be linear."""
        axes = torch.eye(size + 1, size, dtype=torch.float64, device=self.normals.device)
        ends, origin = lift(axes).split([size, 1])
        normals = self.normals @ (ends - origin).T + 1e-9  # one may face where the map never leads
        lengths = normals.norm(dim=1)
        distances = ((self.distances - self.normals @ origin[0]) / lengths).clamp(-10, 10)
        return HalfSpaces(normals / lengths[:, None], distances, self.doubts / lengths)

    @property
    def enough(self) -> float:
        """The share of draws that must be effective. Where a `reach` is set, no refit helps."""
        return 0.1 if math.isinf(self.reach) else 0.02

    @cached_property
    def chances(self) -> Tensor:
        """Each one's part of the probability of their union."""
        overlaps = overlap(self.normals @ self.normals.T, self.distances[:, None], self.distances)
        return normal_cdf(-self.distances) / overlaps.fill_diagonal_(1).sum(1)

    def draw(self, size: int, random: Random) -> Tensor:
        rows = random.resample(self._shares, size)[random.permutation(size)]
        points = random.normal(size, self.normals.shape[1])
        normals = self.normals[rows % len(self.normals)]
        along = (points * normals).sum(1)
        return points.addcmul_(
            normals, (self._centres[rows] + (self._spreads[rows] - 1) * along)[:, None]
        )

    def ratios(self, points: Tensor) -> Tensor:
        """This density over the standard normal one."""
        along = (points @ self.normals.T).repeat(1, len(SPREADS))
        standard = ((along - self._centres) / self._spreads).square_()
        logs = along.square_().sub_(standard).mul_(0.5)
        return logs.clamp_(-600, 600).exp_() @ (self._shares / self._spreads)

    @cached_property
    def _shares(self) -> Tensor:
        shares = (self.chances.clamp_min(1e-300) ** TEMPERING).repeat(len(SPREADS))
        return shares / shares.sum()

    @cached_property
    def _centres(self) -> Tensor:
        return torch.cat([self.distances.clamp_min(0) + offset for offset in OFFSETS])

    @cached_property
    def _spreads(self) -> Tensor:
        return self.distances.new_tensor(SPREADS).repeat_interleave(len(self.distances))


def overlap(cosines: Tensor, own: Tensor, other: Tensor) -> Tensor:
    """The chance that the `other` half-space fails, at a typical failure of one's `own`."""
    depth = own.clamp_min(0) + 1 / (own.clamp_min(0) + math.sqrt(math.pi / 2))
    return normal_cdf((cosines * depth - other) / (1 - cosines.square()).clamp_min(1e-4).sqrt())
