"""A Gaussian mixture that covers a weighted sample, for importance sampling in any dimension."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from surrogate_rare.estimators.half_spaces import HalfSpaces
from surrogate_rare.randomness import Random

MOST_CLUSTERS = 24


@dataclass(frozen=True)
class Cluster:
    """Two Gaussians on the same centre and axes.

    The tight one follows the sample. The loose one is nowhere narrower than the inputs' law, which
    keeps the importance weights bounded.
    """

    centre: Tensor
    axes: Tensor
    tight: Tensor  # standard deviations along the axes
    share: float

    @property
    def spreads(self) -> Tensor:
        return torch.stack([self.tight, self.tight.clamp_min(1)])


@dataclass(frozen=True)
class Mixture:
    """The clusters, and the standard normal law itself with the share that they leave."""

    clusters: list[Cluster]
    dimension: int
    modes: HalfSpaces | None = None
    share_of_modes: float = 0.0

    @classmethod
    def covering(
        cls, points: Tensor, weights: Tensor, *, independence: float = 1.0, plain_share: float
    ) -> "Mixture":
        """Split the sample wherever it is wider than the inputs' law by more than chance.

        `independence` is the share of the points that count as independent draws.
        """
        weights = weights / weights.sum()
        waiting = [(points, weights)]
        found: list[tuple[Tensor, Tensor, Tensor, float]] = []
        while waiting:
            points, weights = waiting.pop(0)
            mass = float(weights.sum())
            centre = weights @ points / mass
            offsets = points - centre
            variances, axes = _principal((offsets.T * (weights / mass)) @ offsets)
            size = max(independence * mass**2 / float(weights.square().sum()), 1.0)
            # Marchenko and Pastur's range for the eigenvalues of pure noise.
            noise = math.sqrt(points.shape[1] / size)
            widest, narrowest = 1.15 * (1 + noise) ** 2, 0.7 * max(1 - noise, 0) ** 2
            if float(variances[-1]) > widest and len(found) + len(waiting) + 2 <= MOST_CLUSTERS:
                side = _split(offsets @ axes[:, -1], weights)
                if 0 < int(side.sum()) < len(side):
                    waiting += [(points[side], weights[side]), (points[~side], weights[~side])]
                    continue
            real = (variances > widest) | (variances < narrowest)
            widened = torch.where(variances < 1, (2 * variances).clamp(1e-12, 1), variances)
            found.append((centre, axes, torch.where(real, widened, 1.0).sqrt(), math.sqrt(mass)))
        scale = (1 - plain_share) / sum(each[-1] for each in found)
        clusters = [Cluster(*each[:3], each[3] * scale) for each in found]
        return cls(clusters, points.shape[1])

    def blended(self, other: "Mixture", share: float) -> "Mixture":
        """This mixture, with `other` taking `share` of the draws."""
        parts = ((self, 1 - share), (other, share))
        clusters = [
            Cluster(each.centre, each.axes, each.tight, each.share * factor)
            for mixture, factor in parts
            for each in mixture.clusters
        ]
        return Mixture(clusters, self.dimension)

    def guided(self, modes: HalfSpaces | None, share: float) -> "Mixture":
        """This mixture, with the known `modes`, if any, taking `share` of the draws."""
        return replace(self, modes=modes, share_of_modes=share) if modes else self

    def _shares(self) -> list[float]:
        halves = [each.share / 2 for each in self.clusters for _ in range(2)]
        return [*halves, max(1 - sum(halves), 0.0)]

    def draw(self, size: int, random: Random) -> Tensor:
        if self.modes:
            known = int(random.numpy.binomial(size, self.share_of_modes))
            rest = replace(self, modes=None).draw(size - known, random)
            return torch.cat([self.modes.draw(known, random), rest])
        counts = random.numpy.multinomial(size, self._shares()).tolist()
        points = random.normal(size, self.dimension)
        blocks = iter(points.split(counts))
        for cluster in self.clusters:
            for spread in cluster.spreads:
                block = next(blocks)
                block.copy_(torch.addmm(cluster.centre, block * spread, cluster.axes.T))
        return points

    def weights(self, points: Tensor) -> Tensor:
        """The standard normal density over this one."""
        if self.modes:
            rest = (1 - self.share_of_modes) / replace(self, modes=None).weights(points)
            return 1 / (self.share_of_modes * self.modes.ratios(points) + rest)
        plain, logs = points.new_zeros(len(points), 1), []
        for cluster in self.clusters:
            own, centre = cluster.tight != 1, cluster.centre  # few axes, in many dimensions
            spreads, axes = cluster.spreads[:, own], cluster.axes[:, own]
            squares = (points @ axes).sub_(centre @ axes).square_()
            shifted = (points @ centre - centre.square().sum() / 2)[:, None] - spreads.log().sum(1)
            logs.append(torch.addmm(shifted, squares, 0.5 - 0.5 * spreads.T**-2))
        ratios = torch.cat([*logs, plain], dim=1).clamp_(-600, 600).exp_()
        return 1 / (ratios @ points.new_tensor(self._shares()))


def _principal(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues and vectors. A few points in many dimensions give too many zeros for LAPACK."""
    try:
        return torch.linalg.eigh(covariance)
    except torch.linalg.LinAlgError:
        shifted, axes = torch.linalg.eigh(covariance + torch.ones_like(covariance[0]).diag())
        return shifted - 1, axes


def _split(positions: Tensor, weights: Tensor) -> Tensor:
    """The best cut of a line into two groups, by the variance between them."""
    ordered, order = positions.sort()
    mass = weights[order].cumsum(0)
    moment = (weights[order] * ordered).cumsum(0)
    between = moment.square() / (mass * (mass[-1] - mass) + 1e-9 * mass[-1] ** 2)
    return positions <= ordered[between[:-1].argmax()]
