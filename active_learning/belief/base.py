"""What a surrogate believes about the limit state: a normal law at each point, failing below 0."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from surrogate_rare.surrogates.base import JointPredictor, Predictor


class Belief(Protocol):
    @property
    def is_joint(self) -> bool:
        """Whether `covariance` is available."""
        ...

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """(n, d) -> the margin's mean (n,) and standard deviation (n,)."""
        ...

    def mean(self, points: Tensor) -> Tensor: ...

    def covariance(self, first: Tensor, second: Tensor) -> Tensor:
        """(n, d), (m, d) -> (n, m), without noise."""
        ...


def shifted(model: Belief | Predictor, points: Tensor, by: float) -> Tensor:
    """The mean, moved `by` that many standard deviations."""
    if own := getattr(model, "shifted", None):
        return own(points, by)
    return torch.add(*model.predict(points), alpha=by) if by else model.mean(points)


def informative(belief: Belief, points: Tensor) -> Tensor:
    """`points`, or others that would teach `belief` more about them, if it knows of any."""
    move = getattr(belief, "informative", None)
    return move(points) if move else points


@dataclass(frozen=True)
class Margin:
    """A predictor's latent value, less the latent `level` at which failure begins."""

    predictor: Predictor
    level: float

    @property
    def is_joint(self) -> bool:
        return isinstance(self.predictor, JointPredictor)

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        mean, std = self.predictor.predict(points)
        return mean - self.level, std.clamp_min(1e-150)

    def mean(self, points: Tensor) -> Tensor:
        return self.predictor.mean(points) - self.level

    def covariance(self, first: Tensor, second: Tensor) -> Tensor:
        assert isinstance(self.predictor, JointPredictor)
        return self.predictor.covariance(first, second)


@dataclass(frozen=True)
class Lifted:
    """A belief about the first `dimension` columns of the points, whatever the others are."""

    belief: Belief
    dimension: int

    @property
    def is_joint(self) -> bool:
        return self.belief.is_joint

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self.belief.predict(points[:, : self.dimension])

    def mean(self, points: Tensor) -> Tensor:
        return self.belief.mean(points[:, : self.dimension])

    def covariance(self, first: Tensor, second: Tensor) -> Tensor:
        return self.belief.covariance(first[:, : self.dimension], second[:, : self.dimension])


class Conditioned:
    """A joint belief, as it will be once runs at `pending` return what it expects of them."""

    is_joint = True

    def __init__(self, belief: Belief, pending: Tensor) -> None:
        self._belief, self._pending = belief, pending
        std = belief.predict(pending)[1]
        correlation = belief.covariance(pending, pending) / std / std[:, None]
        values, axes = torch.linalg.eigh(correlation.fill_diagonal_(1))
        self._whitener = axes / values.clamp_min(1e-6).sqrt() / std[:, None]

    def _explained(self, points: Tensor) -> Tensor:
        return self._belief.covariance(points, self._pending) @ self._whitener

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        mean, std = self._belief.predict(points)
        left = std.square() - self._explained(points).square().sum(1)
        return mean, torch.maximum(left, 1e-8 * std.square()).sqrt()

    def mean(self, points: Tensor) -> Tensor:
        return self._belief.mean(points)

    def covariance(self, first: Tensor, second: Tensor) -> Tensor:
        explained = self._explained(first) @ self._explained(second).T
        return self._belief.covariance(first, second) - explained
