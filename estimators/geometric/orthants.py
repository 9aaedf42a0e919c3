"""Directions, stratified by their signs (Morio and Balesdent, 2016, section 7.4.3)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from surrogate_rare.randomness import Random

EVEN_SHARE = 0.1  # of the rays, since a cone that seemed empty may not be


@dataclass(frozen=True)
class Orthants:
    """Equally likely cones: one for each pattern of signs on the first `split` axes."""

    dimension: int
    split: int
    random: Random

    def __len__(self) -> int:
        return 1 << self.split

    def shared(self, size: int, spreads: Tensor | None) -> Tensor:
        """At most `size` rays in proportion to `spreads`, but two or more for each cone."""
        shares = torch.ones(len(self), dtype=torch.float64, device=self.random.device) / len(self)
        if spreads is not None and spreads.sum() > 0:
            shares = (spreads / spreads.sum()).lerp(shares, EVEN_SHARE)
        return 2 + (shares * max(size - 2 * len(self), 0)).long()

    def draw(self, counts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Unit rays, the cone of each, and the weights that undo the `counts`."""
        cones = torch.repeat_interleave(counts)
        rays = self.random.normal(len(cones), self.dimension)
        bits = cones[:, None] >> torch.arange(self.split, device=cones.device) & 1
        rays[:, : self.split] = rays[:, : self.split].abs() * (1 - 2 * bits)
        weights = len(cones) / (len(self) * counts[cones].double())
        return rays / rays.norm(dim=1, keepdim=True), cones, weights

    def variances(self, values: Tensor, cones: Tensor) -> Tensor:
        """Within each cone."""
        return torch.stack([each.var() for each in values.split(cones.bincount().tolist())])
