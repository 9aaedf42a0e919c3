"""Subset simulation on a Kriging that is refined at each level: AK-SS, and its Bayesian form."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from scipy import optimize
from torch import Tensor

from surrogate_rare.active_learning.belief.base import Belief
from surrogate_rare.active_learning.interval.assessment import Region
from surrogate_rare.active_learning.published.stage import (
    LEVEL_SHARE,
    MOST_LEVELS,
    MOST_VALUES,
    Stage,
    Surface,
    View,
    evenly,
    next_level,
    weighed,
)
from surrogate_rare.estimators.splitting.chains import walk
from surrogate_rare.tensors import normal_cdf

MOVES = 10


@dataclass(frozen=True, kw_only=True, eq=False)
class Subset(Stage):
    """Particles that the surrogate put past the level before (Echard, 2012).

    That level has the probability `mass`. `variance` is its squared coefficient of variation, as
    if the particles were independent.
    """

    dimension: int
    particles: Region | None = None
    mass: float = 1.0
    variance: float = 0.0
    opened_at: int = 0

    # U >= 2 at an intermediate level on more particles than these could take all the runs.
    refined = 1000

    @cached_property
    def region(self) -> Region:
        return self.particles or evenly(self.random("first").normal(self.size, self.dimension))

    def chances(self, belief: Belief, points: Tensor) -> Tensor:
        return (belief.mean(points) < 0).double()

    def level(self, mean: Tensor, std: Tensor) -> float:
        return next_level(mean, self.depth)

    def view(self, surface: Surface) -> View:
        points, known = self.region.points, surface.on(self.region.points)
        level = self.level(*known.predict(points))
        belief = surface.at(level, known)
        probability, variation = weighed(self.region.weights * self.chances(belief, points))
        size = self.refined if level and self.refined < self.size else None
        return View(
            belief=belief,
            sample=Region(points[:size], self.region.weights[:size]) if size else self.region,
            level=level,
            probability=min(probability, 1.0),
            variation=math.sqrt(self.variance + variation**2),
        )

    def following(self, surface: Surface, view: View) -> Stage | None:
        if not (view.level and view.probability):
            return None
        random, points = self.random("moves"), self.region.points
        rows = random.resample(self.region.weights * self.chances(view.belief, points), self.size)
        rows = rows[random.permutation(self.size)]
        points = walk(points[rows], lambda u: self.chances(view.belief, u), MOVES, random)
        # The particles' density is the inputs' times their chances, which the weights undo.
        chances = self.chances(view.belief, points).clamp_min(1e-100)
        return replace(
            self,
            particles=Region(points, view.probability / self.size / chances),
            mass=view.probability,
            variance=view.variation**2,
            opened_at=len(surface.runs),
            depth=self.depth + 1,
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class BayesianSubset(Subset):
    """Li, Bect and Vazquez (2012): a particle counts by its chance of being past the level."""

    refined = MOST_VALUES
    fewest_runs = 2  # at each level

    def chances(self, belief: Belief, points: Tensor) -> Tensor:
        mean, std = belief.predict(points)
        return normal_cdf(-mean / std)

    def level(self, mean: Tensor, std: Tensor) -> float:
        shares = self.region.weights / self.mass

        def excess(level: float) -> float:
            return float(shares @ normal_cdf((level - mean) / std)) - LEVEL_SHARE

        highest = float(torch.add(mean, std, alpha=5).max())
        if self.depth >= MOST_LEVELS or excess(0.0) >= 0 or excess(highest) <= 0:
            return 0.0
        return float(optimize.brentq(excess, 0.0, highest, xtol=1e-9))

    def view(self, surface: Surface) -> View:
        view = super().view(surface)
        is_early = len(surface.runs) < self.opened_at + self.fewest_runs
        return replace(view, is_settled=False) if is_early else view
