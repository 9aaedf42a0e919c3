"""The first- and second-order reliability methods."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.errors import require_count, require_fraction
from surrogate_rare.estimators.base import Estimate, LimitState, WeightedPoints
from surrogate_rare.estimators.geometric.design_points import (
    Found,
    Metered,
    OutOfBudgetError,
    find_design_points,
)
from surrogate_rare.estimators.on_simulator import OnSimulator
from surrogate_rare.estimators.physical import require_budget
from surrogate_rare.estimators.plain.monte_carlo import MonteCarlo, normal_points, unit_points
from surrogate_rare.estimators.sides import NEAR_ONE
from surrogate_rare.estimators.weighing import flagged
from surrogate_rare.inputs.space import InputSpace
from surrogate_rare.job import Job
from surrogate_rare.randomness import Random
from surrogate_rare.result import Result, Status
from surrogate_rare.tensors import CPU, normal_cdf, to_numpy, to_tensor

UNION_POINTS = 4096
FALLBACK_DRAWS = 1000
SLOPE_STEP = 0.01  # between two gradients, for a curvature


def tangent_basis(direction: Tensor) -> Tensor:
    """(d - 1, d): orthonormal rows, all at right angles to the unit `direction`."""
    return torch.linalg.qr(direction[:, None], mode="complete").Q.T[1:]


@dataclass(frozen=True, kw_only=True)
class FORM:
    """Replaces the limit state by its tangent plane at each design point. No error estimate.

    Args:
        max_design_points: The most to look for. With 1 it is the classical, cheapest method.
        step: Of the finite differences, in standard deviations. It grows if rounding or noise
            swamps it, and `details` then gives the one used.
    """

    max_design_points: int = 20
    step: float = 1e-4
    default_budget: ClassVar[int] = 10_000
    needs_slopes = True

    def __post_init__(self) -> None:
        require_count("max_design_points", self.max_design_points)
        require_fraction("step", self.step)

    def solve(self, job: Job) -> Result:
        result = OnSimulator(self).solve(job)
        details = dict(result.details)
        if "directions" in details:
            space = job.problem.space
            point = space.to_standard(space.as_points(result.design_points[0].inputs))[0]
            details["importance_factors"] = _importance(space, point, details.pop("directions")[0])
        return replace(result, details=details)

    def estimate(self, limit_state: LimitState, *, budget: int, random: Random) -> Estimate:
        reserve = self._reserve(limit_state)
        a_step = min(limit_state.dimension + 1, 4 if limit_state.has_slopes else math.inf)
        require_budget(type(self).__name__, budget, 3 * int(a_step) + reserve)
        search = find_design_points(
            limit_state,
            budget=min(budget - reserve, int(0.9 * budget)),
            random=random,
            most=self.max_design_points,
            step=self.step,
        )
        metered = Metered(limit_state, budget, search.n_calls)
        if not search.points:
            size = min(metered.remaining, FALLBACK_DRAWS)
            estimate = MonteCarlo().estimate(limit_state, budget=size, random=random)
            warning = f"No design point was found, so this is Monte Carlo with {size} draws."
            return replace(estimate, warnings=(warning,))
        doubts = [] if search.complete else [_UNFINISHED]
        if any(found.slope is None for found in search.points):
            doubts.append(_NO_GRADIENT)
        sign = -1.0 if search.origin_fails else 1.0
        points = torch.stack([found.point for found in search.points])
        directions = torch.stack([found.direction for found in search.points])
        near = points.norm(dim=1)
        depths = [_depth(found, metered, sign) for found in search.points]
        if min(depths) < math.inf:
            doubts.append(_BOUNDED)
        far = near + to_tensor(depths, random.device)
        # Second differences lose twice the digits that first ones do.
        step = max(0.05, self.step, 2 * math.sqrt(search.step or 0))
        factors = [self._correction(found, metered, sign, step, doubts) for found in search.points]
        masses = _union_shares(directions, near, far, random) * to_tensor(factors, random.device)
        union = min(1.0, float(masses.sum()))
        probability = 1 - union if search.origin_fails else union
        order = masses.argsort(descending=True)
        modes = WeightedPoints(points, torch.zeros_like(near), masses + 1e-300)[order]
        estimate = Estimate(
            probability=probability,
            interval=None,
            failures=None,
            design_points=modes.scaled_to(max(probability, 1e-300)),
            status=Status.APPROXIMATE,
            details={"directions": (sign * directions[order]).tolist()}
            | ({"step": search.step} if search.step else {}),
            safe=Estimate(probability=union, interval=None) if probability > NEAR_ONE else None,
        )
        for doubt in dict.fromkeys(doubts):
            estimate = flagged(estimate, doubt)
        return estimate

    def _reserve(self, limit_state: LimitState) -> int:
        """The evaluations needed after the search, for one design point."""
        return 1

    def _correction(
        self, found: Found, metered: Metered, sign: float, step: float, doubts: list[str]
    ) -> float:
        return 1.0


@dataclass(frozen=True, kw_only=True)
class SORM(FORM):
    """FORM with Breitung's correction for the curvatures: about d * d more calls a design point.

    If the model gives its gradient, d more.
    """

    def _reserve(self, limit_state: LimitState) -> int:
        dimension = limit_state.dimension
        return dimension + 1 if limit_state.has_slopes else dimension * (dimension - 1) + 2

    def _correction(
        self, found: Found, metered: Metered, sign: float, step: float, doubts: list[str]
    ) -> float:
        if found.slope is None or len(found.point) == 1:
            return 1.0
        with suppress(OutOfBudgetError):
            hessian = sign * _tangent_hessian(found, metered, step)
            if hessian.isfinite().all():
                terms = 1 + found.distance * torch.linalg.eigvalsh(hessian) / found.slope
                if terms.min() < 0.2:
                    doubts.append(_TOO_CURVED)
                return float(terms.clamp_min(0.05).rsqrt().prod())
        doubts.append(_NO_CURVATURE)
        return 1.0


def _tangent_hessian(found: Found, metered: Metered, step: float) -> Tensor:
    """From second differences along each tangent axis, and along the sum of each pair."""
    basis = tangent_basis(found.direction)
    size = len(basis)
    if metered.limit_state.has_slopes:  # or from first differences of those
        slopes = metered.with_slopes(found.point + SLOPE_STEP * torch.cat([0 * basis[:1], basis]))[
            1
        ]
        hessian = (slopes[1:] - slopes[0]) @ basis.T / SLOPE_STEP
        if hessian.isfinite().all():
            return (hessian + hessian.T) / 2
    first, second = torch.triu_indices(size, size, 1, device=basis.device)
    moves = step * torch.cat([basis, basis[first] + basis[second]])
    values = metered(found.point + torch.cat([moves, -moves, 0 * basis[:1]]))
    bends = (values[:-1].view(2, -1).sum(0) - 2 * values[-1]) / step**2
    hessian = bends[:size].diag()
    mixed = (bends[size:] - bends[first] - bends[second]) / 2
    hessian[first, second] = hessian[second, first] = mixed
    return hessian


def _depth(found: Found, metered: Metered, sign: float) -> float:
    """How far the domain goes on behind the design point: infinite, unless it soon ends."""

    def inside(depth: float) -> bool:
        value = float(metered((found.point + depth * found.direction)[None]))
        return (value < 0) == (sign > 0)

    low, high = 0.0, 5 / max(found.distance, 1.0)  # beyond lies under 1 % of the probability
    with suppress(OutOfBudgetError):
        if not inside(high):
            for _ in range(14):
                middle = (low + high) / 2
                low, high = (middle, high) if inside(middle) else (low, middle)
            return high
    return math.inf


def _union_shares(directions: Tensor, near: Tensor, far: Tensor, random: Random) -> Tensor:
    """Each slab's probability, with every overlap split evenly among the slabs that share it."""
    beyond = normal_cdf(-far)
    masses = normal_cdf(-near) - beyond
    if len(masses) == 1:
        return masses
    cube = unit_points("sobol", UNION_POINTS, 1, random)[random.permutation(UNION_POINTS)]
    noise = normal_points("sobol", UNION_POINTS, directions.shape[1], random) @ directions.T
    cosines, shares = directions @ directions.T, []
    for index, mass in enumerate(masses):
        along = -torch.special.ndtri(beyond[index] + cube * mass)
        reach = noise + (along - noise[:, index, None]) * cosines[index]
        covering = ((reach >= near) & (reach <= far)).sum(1).clamp_min(1)
        shares.append(mass * covering.double().reciprocal().mean())
    return torch.stack(shares)


def _importance(space: InputSpace, point: np.ndarray, direction: list[float]) -> dict[str, float]:
    """Each input's share of the margin's variance. Dependent inputs are taken one at a time."""
    moves = 1e-4 * np.eye(len(point))
    ahead, behind = (
        to_numpy(space.to_physical(to_tensor(point + side * moves, CPU))) for side in (1, -1)
    )
    jacobian = (ahead - behind)[:, space.random_columns].T
    jacobian /= np.linalg.norm(jacobian, axis=1, keepdims=True).clip(1e-300)
    factors = np.linalg.lstsq(jacobian.T, direction)[0] ** 2
    return dict(zip(space.laws, (factors / factors.sum()).tolist(), strict=True))


_UNFINISHED = (
    "The search for design points ended with leads left, so a mode may be missing and the "
    "probability too low. Raise the budget or max_design_points, or use 'subset'."
)
_NO_GRADIENT = (
    "The output is flat or jumps near the limit state, so a point found may not be the nearest. "
    "Print more digits if the output is only rounded; otherwise use 'subset'."
)
_BOUNDED = (
    "The failure domain ends just behind a design point, and was taken to be a slab. "
    "Check the result with a sampling method."
)
_TOO_CURVED = (
    "The limit state bends round the origin almost like a sphere, where the second-order formula "
    "breaks down. Use 'directional' or 'subset'."
)
_NO_CURVATURE = (
    "A design point's curvatures could not be measured, for want of budget or because of a crash, "
    "so it is taken to first order."
)
