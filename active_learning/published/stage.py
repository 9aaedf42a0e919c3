"""A published method is a chain of stages. Each holds a sample, on which a surrogate is refined.

A stage never changes. It follows from the stage before and the fit at which that one was left.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.base import Belief
from surrogate_rare.active_learning.belief.dataset import Dataset
from surrogate_rare.active_learning.interval.assessment import Region
from surrogate_rare.active_learning.proposers.base import Request
from surrogate_rare.randomness import Random

LEVEL_SHARE = 0.1  # of a sample, which lies past an intermediate level
MOST_LEVELS = 25
MOST_VALUES = 30_000_000  # numbers in a sample, which bounds memory


@dataclass(frozen=True, eq=False)
class Shifted:
    """`belief`, with failure below `level`. It predicts the `sample` only once."""

    belief: Belief
    level: float
    sample: Tensor | None = None

    @property
    def is_joint(self) -> bool:
        return self.belief.is_joint

    @cached_property
    def on_sample(self) -> tuple[Tensor, Tensor]:
        assert self.sample is not None
        return self.belief.predict(self.sample)

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        mean, std = self.on_sample if points is self.sample else self.belief.predict(points)
        return mean - self.level, std

    def mean(self, points: Tensor) -> Tensor:
        mean = self.on_sample[0] if points is self.sample else self.belief.mean(points)
        return mean - self.level

    def covariance(self, first: Tensor, second: Tensor) -> Tensor:
        return self.belief.covariance(first, second)


@dataclass(frozen=True, eq=False)
class Surface:
    """A fit to the `runs`, as a stage sees it. The `margin` is negative past the threshold."""

    runs: Dataset
    margin: Belief

    @property
    def dimension(self) -> int:
        return self.runs.space.dimension

    def at(self, level: float, known: Shifted | None = None) -> Belief:
        """Failure past `level`, with crashes read as the problem says, or else as failures."""
        return self.runs.crashes.readings(Shifted(known or self.margin, level))[0]

    def on(self, sample: Tensor) -> Shifted:
        return Shifted(self.margin, 0.0, sample)


@dataclass(frozen=True, eq=False, kw_only=True)
class View:
    """What a stage makes of a fit.

    Attributes:
        belief: The margin to the `level` that is being refined, which is 0 at the threshold.
        probability: Of passing that level, with the coefficient of `variation` of its sampling.
        is_settled: Whether to leave the stage. `None` leaves that to the method's rule.
    """

    belief: Belief
    sample: Region
    level: float = 0.0
    probability: float = 0.0
    variation: float = 0.0
    is_settled: bool | None = None
    details: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True, eq=False)
class Stage:
    """`size` is that of its sample, which may grow to `most`. `depth` counts the stages before."""

    size: int
    most: int
    streams: Random
    depth: int = 0

    def random(self, purpose: str) -> Random:
        return self.streams.stream(purpose, self.depth)

    def view(self, surface: Surface) -> View:
        raise NotImplementedError

    def following(self, surface: Surface, view: View) -> "Stage | None":
        """Once this one is settled. `None` ends the study."""
        return None

    def prescribed(self, surface: Surface, view: View, request: Request) -> Tensor | None:
        """The next runs, if the stage and not the criterion chooses them."""
        return None

    def set_aside(self, runs: Dataset) -> range:
        """The runs that the surrogate does not learn from."""
        return range(0)

    def concluded(self, surface: Surface) -> View | None:
        """The method's estimate with no more runs. `None` if it has no sampler for that."""
        stage: Stage | None = self
        while stage is not None:
            view = stage.view(surface)
            stage = stage.following(surface, view)
        return view


def weighed(terms: Tensor) -> tuple[float, float]:
    """The sum of independent `terms`, and its coefficient of variation."""
    if not (total := float(terms.sum())) > 0:
        return 0.0, float("inf")
    return total, max(float((terms / total).square().sum()) - 1 / len(terms), 0.0) ** 0.5


def evenly(points: Tensor, mass: float = 1.0) -> Region:
    return Region(points, torch.full_like(points[:, 0], mass / len(points)))


def next_level(means: Tensor, depth: int) -> float:
    """The level that a tenth of the `means` pass, or the threshold if that is nearer."""
    level = float(means.kthvalue(int(LEVEL_SHARE * len(means)) + 1).values)
    return max(level, 0.0) if depth < MOST_LEVELS and bool((means < level).any()) else 0.0
