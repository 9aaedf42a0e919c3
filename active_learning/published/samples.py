"""Stages whose sample is drawn from a known density: Monte Carlo and importance sampling."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from surrogate_rare.active_learning.interval.assessment import Region
from surrogate_rare.active_learning.interval.population import Population
from surrogate_rare.active_learning.published.stage import (
    MOST_VALUES,
    Stage,
    Surface,
    View,
    evenly,
    next_level,
    weighed,
)
from surrogate_rare.estimators.base import LimitState
from surrogate_rare.estimators.geometric.design_points import find_design_points
from surrogate_rare.estimators.importance.fixed import TYPICAL_BETA
from surrogate_rare.estimators.importance.proposals import (
    Kernels,
    Proposal,
    Scaled,
    normal_log_density,
)
from surrogate_rare.randomness import Random
from surrogate_rare.tensors import normal_cdf

ENOUGH = 0.05  # the coefficient of variation at which a sample grows no more
GROWTH = 4
SAME_MODE = 1.0  # a design point this near a centre is covered by its draws
MOST_SEARCHES = 10


@dataclass(frozen=True, kw_only=True, eq=False)
class Sample(Stage):
    """Fixed draws from `proposal`, or else the inputs' own population. It grows if too small.

    The estimate counts predicted failures, or if `expected`, adds up their chances.
    """

    dimension: int
    proposal: Proposal | None = None
    expected: bool = False

    @cached_property
    def region(self) -> Region:
        if self.proposal is None:
            return evenly(Population(self.size).points(self.dimension, self.streams))
        points = self.proposal.sample(self.size, self.random("sample"))
        ratios = normal_log_density(points) - self.proposal.log_density(points)
        return Region(points, ratios.exp() / self.size)

    def level(self, means: Tensor) -> float:
        return 0.0

    def view(self, surface: Surface) -> View:
        points, known = self.region.points, surface.on(self.region.points)
        level = self.level(known.predict(points)[0])
        belief = surface.at(level, known)
        mean, std = belief.predict(points)
        chances = normal_cdf(-mean / std) if self.expected else (mean < 0).double()
        probability, variation = weighed(self.region.weights * chances)
        return View(
            belief=belief,
            sample=self.region,
            level=level,
            probability=min(probability, 1.0),
            variation=variation,
        )

    def following(self, surface: Surface, view: View) -> Stage | None:
        size = min(GROWTH * self.size, self.most, MOST_VALUES // self.dimension)
        if view.variation <= ENOUGH or size <= self.size:
            return None
        return replace(self, size=size, depth=self.depth + 1)


@dataclass(frozen=True, kw_only=True, eq=False)
class Wide(Sample):
    """For a method that refines wherever it likes, and samples the surrogate only at the end."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "proposal", Scaled.reaching(self.dimension, TYPICAL_BETA))

    def following(self, surface: Surface, view: View) -> Stage | None:
        return None

    def concluded(self, surface: Surface) -> View | None:
        return None


@dataclass(frozen=True, kw_only=True, eq=False)
class RoundDesignPoints(Sample):
    """AK-IS: unit normals on the design points, drawn again if the surrogate's have moved."""

    def view(self, surface: Surface) -> View:
        view = super().view(surface)
        return view if self.proposal else replace(view, is_settled=True)

    def following(self, surface: Surface, view: View) -> Stage | None:
        if self.depth >= MOST_SEARCHES:
            return super().following(surface, view)
        limit_state = LimitState(surface.at(0.0).mean, self.dimension, surface.runs.landmarks)
        budget = 1000 * (self.dimension + 1)
        search = find_design_points(limit_state, budget=budget, random=self.random("search"))
        if search.origin_fails or not search.points:
            if self.proposal:
                return super().following(surface, view)
            wide = Scaled.reaching(self.dimension, 0.0 if search.origin_fails else TYPICAL_BETA)
            return replace(self, proposal=wide, depth=self.depth + 1)
        centres = torch.stack([found.point for found in search.points])
        shares = normal_cdf(-centres.norm(dim=1).clamp_max(30))
        centres = centres[shares >= 1e-3 * shares.max()]
        old = self.proposal
        if isinstance(old, Kernels) and torch.cdist(centres, old.centres).amin(1).max() < SAME_MODE:
            return super().following(surface, view)
        if isinstance(old, Kernels):  # a mode that this search has lost is still there
            lost = torch.cdist(old.centres, centres).amin(1) >= SAME_MODE
            lost &= surface.at(0.0).mean(1.1 * old.centres) < 0
            centres = torch.cat([centres, old.centres[lost]])
        shares = normal_cdf(-centres.norm(dim=1).clamp_max(30)).sqrt()
        return replace(self, proposal=Kernels(centres, shares), depth=self.depth + 1)


@dataclass(frozen=True, kw_only=True, eq=False)
class Adaptive(Sample):
    """Cross-entropy or NAIS: `fit` makes each density from the points past the level before."""

    fit: Callable[[Tensor, Tensor, Random], Proposal]
    has_arrived: bool = False  # the density was fitted to failures

    def level(self, means: Tensor) -> float:
        return 0.0 if self.has_arrived else next_level(means, self.depth)

    def following(self, surface: Surface, view: View) -> Stage | None:
        past = view.belief.predict(self.region.points)[0] < 0
        if not view.level and (view.variation <= ENOUGH or not past.any()):
            return None
        grown = super().following(surface, view) if self.has_arrived else self
        if grown is None or not past.any():
            return grown and replace(self, has_arrived=True, depth=self.depth + 1)
        weights = self.region.weights[past].clamp_min(1e-300)
        proposal = self.fit(self.region.points[past], weights / weights.sum(), self.random("fit"))
        return replace(
            self,
            size=grown.size,
            proposal=proposal,
            has_arrived=not view.level,
            depth=self.depth + 1,
        )
