"""Densities on standard normal space that importance sampling can draw from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor

from surrogate_rare.randomness import Random

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
ROWS_AT_ONCE = 4096  # bounds the table of distances between points and kernels


@runtime_checkable
class Proposal(Protocol):
    def sample(self, size: int, random: Random) -> Tensor:
        """(size, dimension), in no particular order."""
        ...

    def log_density(self, points: Tensor) -> Tensor:
        """(n, dimension) -> (n,), normalised."""
        ...


def normal_log_density(points: Tensor) -> Tensor:
    return -0.5 * points.square().sum(1) - points.shape[1] * LOG_ROOT_TWO_PI


def laplace_noise(random: Random, *shape: int) -> Tensor:
    centred = 2 * random.uniform(*shape) - 1
    return -centred.sign() * (1 - centred.abs()).clamp_min(1e-300).log()


@dataclass(frozen=True)
class Scaled:
    """The inputs' own law, stretched about the origin."""

    dimension: int
    scale: float = 1.0

    @classmethod
    def reaching(cls, dimension: int, beta: float) -> "Scaled":
        """The stretch that puts most density at a distance `beta`, whatever the direction."""
        return cls(dimension, math.sqrt(1 + beta**2 / dimension))

    def sample(self, size: int, random: Random) -> Tensor:
        return random.normal(size, self.dimension).mul_(self.scale)

    def log_density(self, points: Tensor) -> Tensor:
        return normal_log_density(points / self.scale) - self.dimension * math.log(self.scale)


@dataclass(frozen=True)
class Gaussian:
    """A normal law with the standard deviations `spreads` along the columns of `axes`."""

    mean: Tensor
    axes: Tensor
    spreads: Tensor

    def sample(self, size: int, random: Random) -> Tensor:
        return self.mean + random.normal(size, len(self.mean)) @ (self.axes * self.spreads).T

    def log_density(self, points: Tensor) -> Tensor:
        whitened = (points - self.mean) @ (self.axes / self.spreads)
        return normal_log_density(whitened) - self.spreads.log().sum()


@dataclass(frozen=True)
class Kernels:
    """One Gaussian or Laplace kernel on each centre, all with the same width on each axis."""

    centres: Tensor
    shares: Tensor
    widths: Tensor | float = 1.0
    laplace: bool = False

    def sample(self, size: int, random: Random) -> Tensor:
        chosen = random.resample(self.shares, size)[random.permutation(size)]
        shape = (size, self.centres.shape[1])
        noise = laplace_noise(random, *shape) if self.laplace else random.normal(*shape)
        return self.centres[chosen] + noise * self.widths

    def log_density(self, points: Tensor) -> Tensor:
        widths = torch.ones_like(self.centres[0]) * self.widths
        centres, log_shares = self.centres / widths, (self.shares / self.shares.sum()).log()

        def log_sum(rows: Tensor) -> Tensor:
            if self.laplace:
                return (log_shares - torch.cdist(rows, centres, p=1)).logsumexp(1)
            exponents = torch.addmm(log_shares - centres.square().sum(1) / 2, rows, centres.T)
            return exponents.logsumexp(1) - rows.square().sum(1) / 2

        constant = widths.log().sum() + len(widths) * (
            math.log(2) if self.laplace else LOG_ROOT_TWO_PI
        )
        return torch.cat([*map(log_sum, (points / widths).split(ROWS_AT_ONCE))]) - constant


@dataclass(frozen=True)
class LaplaceProduct:
    """Independent inputs, each Laplace with probability `shares` and otherwise left as it is."""

    locations: Tensor
    scales: Tensor
    shares: Tensor

    def sample(self, size: int, random: Random) -> Tensor:
        shape = (size, len(self.shares))
        moved = self.locations + self.scales * laplace_noise(random, *shape)
        return torch.where(random.uniform(*shape) < self.shares, moved, random.normal(*shape))

    def parts(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Each input's log density, split into its Laplace and its normal term."""
        distances = (points - self.locations).abs() / self.scales
        return (
            (self.shares / (2 * self.scales)).log() - distances,
            (-self.shares).log1p() - LOG_ROOT_TWO_PI - points.square() / 2,
        )

    def log_density(self, points: Tensor) -> Tensor:
        return torch.logaddexp(*self.parts(points)).sum(1)


@dataclass(frozen=True)
class Blend:
    """Several proposals, with `shares` that sum to 1."""

    parts: Sequence[Proposal]
    shares: Sequence[float]

    def sample(self, size: int, random: Random) -> Tensor:
        counts = random.numpy.multinomial(size, self.shares).tolist()
        drawn = [part.sample(n, random) for part, n in zip(self.parts, counts, strict=True) if n]
        return torch.cat(drawn)[random.permutation(size)]

    def log_density(self, points: Tensor) -> Tensor:
        terms = [
            part.log_density(points) + math.log(share)
            for part, share in zip(self.parts, self.shares, strict=True)
            if share > 0
        ]
        return torch.stack(terms).logsumexp(0)


def defended(proposal: Proposal, dimension: int, beta: float, share: float) -> Proposal:
    """`proposal`, with a share of wide draws that bound the weights and reveal missed modes."""
    return Blend([proposal, Scaled.reaching(dimension, beta)], [1 - share, share])
