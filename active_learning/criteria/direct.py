"""Criteria that judge a point by the surrogate's mean and standard deviation there alone."""

import math
from dataclasses import dataclass

from torch import Tensor

from surrogate_rare.active_learning.criteria.base import Context
from surrogate_rare.errors import InputError, require_number
from surrogate_rare.tensors import normal_cdf


def normal_pdf(z: Tensor) -> Tensor:
    return (-0.5 * z.square()).exp() / math.sqrt(2 * math.pi)


def require_band(band: float) -> None:
    if require_number("band", band) <= 0:
        raise InputError(f"band is a number of standard deviations above 0, not {band!r}.")


@dataclass(frozen=True)
class U:
    """Echard's |mean| / std, negated so that the likeliest mistake scores highest."""

    def score(self, points: Tensor, context: Context) -> Tensor:
        mean, std = context.model.predict(points)
        return -mean.abs() / std

    def density(self, scores: Tensor) -> Tensor:
        """The chance of a mistake."""
        return normal_cdf(scores)


@dataclass(frozen=True, kw_only=True)
class ExpectedFeasibility:
    """EGRA: the expectation of max(0, (band * std)^power - |margin|^power).

    `power` 1 is Bichon's criterion, and 2 is Ranjan's.
    """

    power: int = 1
    band: float = 2.0

    def __post_init__(self) -> None:
        require_band(self.band)
        if self.power not in (1, 2):
            raise InputError(f"power must be 1 (Bichon) or 2 (Ranjan), not {self.power!r}.")

    def score(self, points: Tensor, context: Context) -> Tensor:
        mean, std = context.model.predict(points)
        distance = mean.abs() / std  # on this side the normal tails are small, and so accurate
        low, high = -self.band - distance, self.band - distance
        if self.power == 1:
            return std * (_ramp(high) - 2 * _ramp(-distance) + _ramp(low))
        inside = normal_cdf(high) - normal_cdf(low)
        edges = high * normal_pdf(low) - low * normal_pdf(high)
        return std.square() * ((-low * high - 1) * inside + edges)


def _ramp(z: Tensor) -> Tensor:
    """The expectation of max(0, z + a standard normal)."""
    return z * normal_cdf(z) + normal_pdf(z)


@dataclass(frozen=True, kw_only=True)
class MarginProbability:
    """The chance that the margin lies within `band` standard deviations of 0."""

    band: float = 1.96

    def __post_init__(self) -> None:
        require_band(self.band)

    def score(self, points: Tensor, context: Context) -> Tensor:
        mean, std = context.model.predict(points)
        distance = mean.abs() / std
        return normal_cdf(self.band - distance) - normal_cdf(-self.band - distance)


@dataclass(frozen=True)
class NearestBoundary:
    """The SVM margin rule: the point whose score is closest to 0. It needs no error estimate."""

    def score(self, points: Tensor, context: Context) -> Tensor:
        return -context.model.mean(points).abs()


@dataclass(frozen=True)
class RandomScore:
    """The control of a comparison: what the candidates achieve with no criterion at all."""

    def score(self, points: Tensor, context: Context) -> Tensor:
        return context.random.uniform(len(points))
