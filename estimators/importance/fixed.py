"""Importance sampling from a density that is fixed before the draws begin."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from surrogate_rare.errors import InputError, require_fraction, require_number
from surrogate_rare.estimators.base import Estimate, LimitState
from surrogate_rare.estimators.geometric.design_points import find_design_points
from surrogate_rare.estimators.importance.proposals import (
    LOG_ROOT_TWO_PI,
    Kernels,
    Proposal,
    Scaled,
    defended,
    normal_log_density,
)
from surrogate_rare.estimators.physical import InPhysicalUnits, as_rows, independent_input
from surrogate_rare.estimators.plain.monte_carlo import block_sizes
from surrogate_rare.estimators.weighing import EitherQuestion, Tally
from surrogate_rare.inputs.marginal import Marginal, as_marginal
from surrogate_rare.problem import Problem
from surrogate_rare.randomness import Random
from surrogate_rare.result import Step
from surrogate_rare.tensors import normal_cdf, to_numpy, to_tensor

DEFENSIVE_SHARE = 0.1
TYPICAL_BETA = 4.0  # how far wide draws reach while the failure domain's distance is unknown


@dataclass(frozen=True, kw_only=True)
class ImportanceEstimate(Estimate):
    """An estimate with the density that it was drawn from, which can start a later run."""

    proposal: Proposal


def sample_from(
    proposal: Proposal,
    limit_state: LimitState,
    *,
    size: int,
    random: Random,
    target: float | None = None,
) -> ImportanceEstimate:
    """P(g < 0) from `size` draws; or the level that has the `target` probability."""
    tally = Tally(size, target)
    for rows in block_sizes(size, limit_state.dimension):
        points = proposal.sample(rows, random)
        log_weights = normal_log_density(points) - proposal.log_density(points)
        tally.add(points, limit_state(points), log_weights)
        if target is None:
            limit_state.report(Step(tally.n_drawn, *tally.so_far()))
    estimate = tally.estimate()
    return ImportanceEstimate(proposal=proposal, **vars(estimate))


def reliability_index(probability: float) -> float:
    return float(-special.ndtri(min(max(probability, 1e-300), 0.5)))


@dataclass(frozen=True, kw_only=True)
class ImportanceSampling(InPhysicalUnits, EitherQuestion):
    """Draws where failure is likelier, and weighs each draw back.

    With no option it searches for the design points, and centres a unit normal on each.

    Args:
        shift: Mean translation, in standard deviations: a number for each random input.
            Several rows give a mixture.
        scale: Multiplies the spread of standard normal space, round the origin or each `shift`.
        density: Laws to draw some inputs from instead of their own, by name, in physical units.
        proposal: Any density on standard normal space, with `sample` and `log_density`.
        defensive: The share of wide draws, which bound the weights and reveal missed modes.
            With 0, a mode that the density does not reach goes unnoticed.
    """

    shift: Any = None
    scale: float | None = None
    density: Mapping[str, Any] | None = None
    proposal: Proposal | None = None
    defensive: float = DEFENSIVE_SHARE

    one_sided = True

    @property
    def follows_slope(self) -> bool:
        """When it searches for the design points itself."""
        return all(getattr(self, each.name) is None for each in fields(self)[:4])

    needs_slopes = follows_slope

    def __post_init__(self) -> None:
        given = [each.name for each in fields(self)[:4] if getattr(self, each.name) is not None]
        if len(given) > 1 and given != ["shift", "scale"]:
            raise InputError(f"{' and '.join(given)} cannot be combined. Give one of them.")
        if self.scale is not None and require_number("scale", self.scale) <= 0:
            raise InputError(f"scale must be positive, not {self.scale!r}. Try 2.")
        if self.density is not None and not isinstance(self.density, Mapping):
            raise InputError('density maps names to laws: {"load": sr.Normal(mean=4, std=1)}.')
        if self.proposal is not None and not isinstance(self.proposal, Proposal):
            raise InputError("proposal needs the methods sample and log_density.")
        if self.defensive != 0:
            require_fraction("defensive", self.defensive)

    def translated(self, problem: Problem) -> "ImportanceSampling":
        if self.density is None:
            return self
        swaps = [
            _Swap(*independent_input("density", name, problem.space), name, law)
            for name, law in self.density.items()
        ]
        return replace(self, density=None, proposal=_Swapped(problem.space.dimension, swaps))

    def _run(
        self, limit_state: LimitState, target: float | None, budget: int, random: Random
    ) -> Estimate:
        if self.density is not None:
            raise InputError("density is in physical units, so it works only in sr.estimate.")
        dimension, centres, proposal = limit_state.dimension, None, self.proposal
        beta = TYPICAL_BETA if target is None else reliability_index(target)
        if self.shift is not None:
            centres = as_rows("shift", self.shift, dimension, random.device)
        elif self.scale is not None:
            proposal = Scaled(dimension, self.scale)
        elif proposal is None and target is None:
            search = find_design_points(limit_state, budget=budget // 3, random=random)
            budget -= search.n_calls
            if search.origin_fails:
                proposal = Scaled(dimension)
            elif search.points:
                centres = torch.stack([found.point for found in search.points])
        if centres is not None:
            distances = centres.norm(dim=1)
            likelihoods = normal_cdf(-distances.clamp_max(30))
            shares = likelihoods / likelihoods.sum() + 0.2 / len(centres)
            proposal, beta = Kernels(centres, shares, self.scale or 1.0), float(distances.min())
        proposal = proposal or Scaled.reaching(dimension, beta)
        proposal = defended(proposal, dimension, beta, self.defensive)
        return sample_from(proposal, limit_state, size=budget, random=random, target=target)


class _Swap:
    """One input drawn from another law, cut to the values that the input can take."""

    def __init__(self, axis: int, own: Marginal, name: str, law: Any) -> None:
        self.axis, self.own, self.law = axis, own, as_marginal(f"density of {name!r}", law)
        self.start, end = (float(self.law.cdf(np.array([edge]))[0]) for edge in own.support())
        self.mass = end - self.start
        if not self.mass > 1e-6:
            raise InputError(f"density of {name!r} lies outside the range of {own!r}.")

    def draw(self, uniform: np.ndarray) -> np.ndarray:
        x = self.law.from_standard(special.ndtri(self.start + self.mass * uniform))
        return self.own.to_standard(np.clip(x, *self.own.support()))

    def log_density(self, u: np.ndarray) -> np.ndarray:
        x = self.own.from_standard(u)
        with np.errstate(all="ignore"):
            ratio = np.nan_to_num(self.law.logpdf(x) - self.own.logpdf(x), neginf=-np.inf)
        return ratio - math.log(self.mass) - u**2 / 2 - LOG_ROOT_TWO_PI


@dataclass(frozen=True)
class _Swapped:
    dimension: int
    swaps: list[_Swap]

    def sample(self, size: int, random: Random) -> Tensor:
        points = random.normal(size, self.dimension)
        for swap in self.swaps:
            points[:, swap.axis] = to_tensor(swap.draw(random.numpy.random(size)), random.device)
        return points

    def log_density(self, points: Tensor) -> Tensor:
        terms = -points.square() / 2 - LOG_ROOT_TWO_PI
        for swap in self.swaps:
            own = swap.log_density(to_numpy(points[:, swap.axis]))
            terms[:, swap.axis] = to_tensor(own, points.device)
        return terms.sum(1)
