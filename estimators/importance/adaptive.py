"""Importance sampling that learns its density level by level: cross-entropy and NAIS."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from surrogate_rare.errors import InputError, require_count, require_fraction, unknown_name
from surrogate_rare.estimators.base import LimitState, WeightedPoints
from surrogate_rare.estimators.importance import families
from surrogate_rare.estimators.importance.fixed import (
    DEFENSIVE_SHARE,
    ImportanceEstimate,
    reliability_index,
    sample_from,
)
from surrogate_rare.estimators.importance.proposals import (
    Proposal,
    Scaled,
    defended,
    normal_log_density,
)
from surrogate_rare.estimators.physical import require_budget
from surrogate_rare.randomness import Random

LEARNING_SHARE = 0.7  # the most of the budget that goes to finding the density
MOST_STAGES = 20
FIRST_REACH = 2.0  # a wide start sees every mode before the density settles on any

FAMILIES = {
    "gaussian": families.fit_gaussian,
    "laplace": families.fit_laplace,
    "mixture": families.fit_mixture,
}


class _Stages:
    """All draws so far, weighted as one sample from the mixture of the stages' densities."""

    def __init__(self, limit_state: LimitState, size: int, random: Random) -> None:
        self.limit_state, self.size, self.random = limit_state, size, random
        self.proposals: list[Proposal] = []
        self.points = random.normal(0, limit_state.dimension)
        self.values = self._log_sums = random.normal(0)

    def draw(self, proposal: Proposal) -> Tensor:
        points = proposal.sample(self.size, self.random)
        values = self.limit_state(points)
        if self.proposals:
            self._log_sums = self._log_sums.logaddexp(proposal.log_density(self.points))
        self.proposals.append(proposal)
        log_sums = torch.stack([each.log_density(points) for each in self.proposals]).logsumexp(0)
        self._log_sums = torch.cat([self._log_sums, log_sums])
        self.points = torch.cat([self.points, points])
        self.values = torch.cat([self.values, values])
        return values

    def log_weights(self) -> Tensor:
        return normal_log_density(self.points) - self._log_sums - math.log(self.size)

    def forget_above(self, level: float) -> None:
        kept = self.values <= level
        self.points, self.values = self.points[kept], self.values[kept]
        self._log_sums = self._log_sums[kept]


@dataclass(frozen=True, kw_only=True)
class _AdaptiveImportance(ABC):
    """Fits a density to the lowest values so far, until it reaches failure; then draws afresh."""

    n_samples: int | None = None
    level_probability: float = 0.15
    start: Proposal | None = None

    one_sided = follows_slope = True

    def __post_init__(self) -> None:
        require_fraction("level_probability", self.level_probability)
        if self.n_samples is not None:
            require_count("n_samples", self.n_samples, 10)
        if self.start is not None and not isinstance(self.start, Proposal):
            raise InputError("start must be the `proposal` of an earlier estimate.")

    @abstractmethod
    def fit(self, points: Tensor, weights: Tensor, random: Random) -> Proposal: ...

    def estimate(
        self, limit_state: LimitState, *, budget: int, random: Random
    ) -> ImportanceEstimate:
        return self._run(limit_state, None, budget, random)

    def quantile(
        self, limit_state: LimitState, probability: float, *, budget: int, random: Random
    ) -> ImportanceEstimate:
        return self._run(limit_state, probability, budget, random)

    def _run(
        self, limit_state: LimitState, target: float | None, budget: int, random: Random
    ) -> ImportanceEstimate:
        require_budget("adaptive importance sampling", budget, 2 * (self.n_samples or 10))
        dimension = limit_state.dimension
        size = self.n_samples or min(
            max(budget // 14, min(100, budget // 2)), 400 * dimension, 5000
        )
        stages = _Stages(limit_state, size, random)
        proposal: Proposal = Scaled.reaching(dimension, FIRST_REACH)
        if self.start is not None:
            proposal = defended(self.start, dimension, FIRST_REACH, 0.3)
        goal, level, reach, arrivals = math.nextafter(0, -1), math.inf, FIRST_REACH, 0
        for _ in range(min(MOST_STAGES, max(1, int(LEARNING_SHARE * budget / size)))):
            values = stages.draw(proposal)
            log_weights = stages.log_weights()
            if target is not None:
                sample = WeightedPoints(stages.points, stages.values, log_weights.exp())
                goal = sample.level_at(target)
            level = min(level, self._next_level(values, stages.values))
            elite = stages.values <= max(level, goal)
            if level > goal and bool(elite.all()) and len(elite) >= size:
                reach *= 1.5  # a plateau gives no direction, so look farther out
                proposal = Scaled.reaching(dimension, min(reach, 8.0))
                continue
            fitted = self.fit(stages.points[elite], _tamed(log_weights[elite]), random)
            beta = reliability_index(float(log_weights[elite].logsumexp(0).exp()))
            proposal = defended(fitted, dimension, beta, DEFENSIVE_SHARE)
            if target is None:
                stages.forget_above(max(level, goal))
            # The first fit to the failures themselves is rough: a second look finds thin modes.
            arrivals += level <= goal
            if arrivals == 2 or (arrivals and self.start is not None):
                break
        spent = size * len(stages.proposals)
        estimate = sample_from(
            proposal, limit_state, size=budget - spent, random=random, target=target
        )
        return replace(estimate, details={**estimate.details, "n_stages": len(stages.proposals)})

    def _next_level(self, latest: Tensor, pooled: Tensor) -> float:
        """The latest stage's low quantile; just under it when it is a plateau with points below."""
        rank = min(len(latest), max(2, int(self.level_probability * len(latest))))
        level = float(latest.kthvalue(rank).values)
        tied = int((latest == level).sum()) > 1 and bool((pooled < level).any())
        return math.nextafter(level, -math.inf) if tied else level


def _tamed(log_weights: Tensor) -> Tensor:
    """Weights for a fit: the heaviest are clipped, so that no few points can capture it."""
    ceiling = log_weights.topk(math.ceil(len(log_weights) ** 0.5)).values[-1]
    return log_weights.clamp_max(ceiling).softmax(0)


@dataclass(frozen=True, kw_only=True)
class CrossEntropy(_AdaptiveImportance):
    """Importance sampling from the member of a family that is closest to the ideal density.

    Args:
        family: "gaussian" (a full covariance), "mixture" (several Gaussians, for several modes),
            or "laplace" (input by input, for many inputs of which any few may be extreme).
        n_samples: Draws a stage. What the stages leave of the budget goes to the final sample.
        level_probability: The share of a stage's draws that sets the next level.
        start: The `proposal` of an earlier estimate on a similar problem, as a warm start.
    """

    family: Literal["gaussian", "laplace", "mixture"] = "gaussian"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.family not in FAMILIES:
            raise unknown_name("family", self.family, FAMILIES)

    def fit(self, points: Tensor, weights: Tensor, random: Random) -> Proposal:
        return FAMILIES[self.family](points, weights, random)


@dataclass(frozen=True, kw_only=True)
class NAIS(_AdaptiveImportance):
    """Nonparametric adaptive importance sampling: any shape of domain, up to about ten inputs.

    Args:
        kernel: "gaussian" or "laplace". The other options are those of `CrossEntropy`.
    """

    kernel: Literal["gaussian", "laplace"] = "gaussian"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.kernel not in ("gaussian", "laplace"):
            raise unknown_name("kernel", self.kernel, ["gaussian", "laplace"])

    def fit(self, points: Tensor, weights: Tensor, random: Random) -> Proposal:
        return families.fit_kernels(points, weights, random, laplace=self.kernel == "laplace")
