"""The search for design points: the points of the limit state that are nearest the origin."""

import math
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from surrogate_rare.estimators.base import LimitState
from surrogate_rare.estimators.geometric.differences import usable_step
from surrogate_rare.estimators.geometric.given import GivenGradients
from surrogate_rare.randomness import Random
from surrogate_rare.tensors import to_numpy, to_tensor

FARTHEST = 15.0  # no search goes farther along an axis
SCOUT_REACH = 1.3  # times the nearest distance: a mode beyond that adds next to nothing
FRUITLESS_SEARCHES = 3
FLAT_STARTS = 3  # at which a longer step is tried, before the output counts as flat


class OutOfBudgetError(Exception):
    """Ends a search from inside SciPy's optimiser."""


@dataclass
class Metered:
    """A limit state that counts its evaluations, and stops at a budget."""

    limit_state: LimitState
    budget: int
    n_calls: int = 0

    @property
    def remaining(self) -> int:
        return self.budget - self.n_calls

    def __call__(self, points: Tensor) -> Tensor:
        self._pay(len(points))
        return self.limit_state(points) if len(points) else points.new_empty(0)

    def with_slopes(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """They are NaN, unless the model gives them."""
        if not (self.limit_state.slopes and self.limit_state.has_slopes):
            return self(points), torch.full_like(points, math.nan)
        self._pay(len(points))
        return self.limit_state.slopes.measure(points)

    def _pay(self, count: int) -> None:
        if count > self.remaining:
            raise OutOfBudgetError
        self.n_calls += count


@dataclass(frozen=True)
class Found:
    """A point of the limit state, with the unit `direction` in which it leaves the origin's side.

    `slope` is the gradient's norm. It is `None` where the limit state is flat or jumps: the point
    is then only a crossing, which may not be the nearest.
    """

    point: Tensor
    direction: Tensor
    slope: float | None

    @property
    def distance(self) -> float:
        return float(self.point.norm())


@dataclass
class Search:
    """Design points, nearest first. `complete` is false if leads were left unfollowed."""

    points: list[Found] = field(default_factory=list)
    origin_fails: bool = False
    complete: bool = False
    n_calls: int = 0
    step: float | None = None  # of the differences, if the one given proved too short


def find_design_points(
    limit_state: LimitState, *, budget: int, random: Random, most: int = 20, step: float = 1e-4
) -> Search:
    """Descends from the origin, then from scouts that the points found so far do not explain."""
    metered, search = Metered(limit_state, budget), Search()
    with suppress(OutOfBudgetError):
        _Seeker(metered, search, random, step).run(most)
    search.points.sort(key=lambda found: found.distance)
    search.n_calls = metered.n_calls
    return search


class _Seeker:
    def __init__(self, metered: Metered, search: Search, random: Random, step: float) -> None:
        self.metered, self.search, self.random, self.step = metered, search, random, step
        self.dimension = metered.limit_state.dimension
        self.origin = to_tensor(np.zeros(self.dimension), random.device)
        self._given = GivenGradients(metered.with_slopes, metered.limit_state, random.device)
        self.at_origin = self._given.value(to_numpy(self.origin))
        search.origin_fails = self.at_origin < 0
        self.sign = -1.0 if search.origin_fails else 1.0
        self._values = {to_numpy(self.origin).tobytes(): self.sign * self.at_origin}
        self._gradients: dict[bytes, np.ndarray] = {}
        self._starts_to_try = FLAT_STARTS

    def run(self, most: int) -> None:
        self._keep(self._descend(self.origin))
        if most > 1 or not self.search.points:
            scouts, values = self._scout()
            fruitless = 0
            for scout, value in zip(scouts, values.tolist(), strict=True):
                crossed = self._crossed(value)
                if fruitless >= FRUITLESS_SEARCHES * (1 + 2 * crossed):
                    break
                if self._explained(scout, crossed):
                    continue
                if len(self.search.points) >= most:
                    self.search.complete = most == 1 or not crossed
                    return
                found = self._descend(scout) or (self._bisect(scout) if crossed else None)
                fruitless = 0 if self._keep(found) else fruitless + 1
        self.search.complete = True

    def _crossed(self, value: float) -> bool:
        return (value < 0) != self.search.origin_fails

    def _scout(self) -> tuple[Tensor, Tensor]:
        """Points on a sphere beyond the nearest design point, the most promising first."""
        nearest = min((found.distance for found in self.search.points), default=None)
        axes = torch.eye(self.dimension, dtype=torch.float64, device=self.random.device)
        spread = self.random.normal(0 if self.dimension == 1 else 16, self.dimension)
        known = [found.direction[None] for found in self.search.points]
        rays = torch.cat([*known, spread / spread.norm(dim=1, keepdim=True), axes])
        rays = torch.stack([rays, -rays], dim=1).flatten(0, 1)[len(known) :]
        rays = rays[: max(2, self.metered.remaining // 4)]
        for radius in (3.0, 5.0, 8.0) if nearest is None else (SCOUT_REACH * max(nearest, 2.5),):
            values = self.metered(radius * rays)
            if any(map(self._crossed, values.tolist())):
                break
        order = (self.sign * values).argsort(stable=True)
        scouts = radius * rays[order]
        if (landmarks := self.metered.limit_state.landmarks) is not None and len(landmarks):
            landmarks = landmarks[landmarks.norm(dim=1).argsort()[:50]]
            return torch.cat([landmarks, scouts]), torch.cat(
                [self.metered(landmarks), values[order]]
            )
        return scouts, values[order]

    def _explained(self, scout: Tensor, crossed: bool) -> bool:
        share = 0.9 if crossed else 0.6
        return any(
            float(scout @ found.direction) > share * found.distance for found in self.search.points
        )

    def _keep(self, found: Found | None) -> bool:
        if found is None:
            return False
        points = self.search.points
        for index, known in enumerate(points):
            if float(known.direction @ found.direction) > 0.95:
                points[index] = min(known, found, key=lambda each: each.distance)
                return False
        points.append(found)
        return True

    def _value(self, point: np.ndarray) -> float:
        """Signed so that the origin is on the positive side."""
        key = point.tobytes()
        if key not in self._values:
            self._values[key] = self.sign * self._given.value(point)
        return self._values[key]

    def _gradient(self, point: np.ndarray) -> np.ndarray:
        if self.metered.limit_state.has_slopes:
            self._value(point)
            if (given := self._given.at(point)) is not None:
                return self.sign * given
        key = point.tobytes()
        if key not in self._gradients:
            ahead = to_tensor(point + self.step * np.eye(self.dimension), self.random.device)
            rises = self.sign * self.metered(ahead) - self._value(point)
            self._gradients[key] = to_numpy(rises.nan_to_num(0, 0, 0)) / self.step
        return self._gradients[key]

    def _is_smooth_at(self, point: np.ndarray) -> bool:
        """Lengthens the step if rounding or noise swamps it there."""
        if self.metered.limit_state.has_slopes:
            self._value(point)
            if self._given.holds_at(point):
                return True
        if not self.metered.limit_state.may_be_rough:
            return True

        def values(points: np.ndarray) -> np.ndarray:
            return self.sign * to_numpy(self.metered(to_tensor(points, self.random.device)))

        with np.errstate(invalid="ignore"):
            step = usable_step(values, point, self._value(point), self._gradient(point), self.step)
        if step is not None and step > self.step:
            self.step = self.search.step = step
            self._gradients.clear()
        return step is not None

    def _descend(self, start: Tensor) -> Found | None:
        first = to_numpy(start)
        if self._starts_to_try:
            self._starts_to_try = 0 if self._is_smooth_at(first) else self._starts_to_try - 1
        step, longer = self.step, self.search.step or 0.0
        had_slopes = self.metered.limit_state.has_slopes
        slope = float(np.linalg.norm(self._gradient(first)))
        if slope == 0:
            return None
        scale = max(slope, abs(self._value(first)) / 5)
        point = optimize.minimize(
            lambda u: (u @ u / 2, u),
            first,
            jac=True,
            method="SLSQP",
            bounds=[(-FARTHEST, FARTHEST)] * self.dimension,
            constraints={
                "type": "eq",
                "fun": lambda u: np.clip(self._value(u) / scale, -1e6, 1e6),
                "jac": lambda u: self._gradient(u) / scale,
            },
            options={"maxiter": 40, "ftol": max(2e-3, longer / 20) if longer else 1e-5},
        ).x
        if not np.isfinite(point).all():
            return None
        is_smooth = self._is_smooth_at(point)
        if self.step > step:  # the output is coarser here than at the start
            return self._descend(start)
        if had_slopes and not self.metered.limit_state.has_slopes:  # they are wrong here
            return self._descend(start)
        gradient, distance = self._gradient(point), float(np.linalg.norm(point))
        slope = float(np.linalg.norm(gradient))
        if not abs(self._value(point)) < (max(5e-3, longer / 10) if longer else 1e-3) * slope:
            return None
        direction = -gradient / slope
        if direction @ point < -0.99 * distance < -1e-3:  # the far wall of a bounded domain
            return self._descend_again(point - min(10 * self.step, 0.3) * gradient / slope)
        if direction @ point < 0.99 * distance - 1e-3:
            return None
        direction = point / distance if distance > 0.1 else direction
        device = start.device
        return Found(
            to_tensor(point, device), to_tensor(direction, device), slope if is_smooth else None
        )

    def _descend_again(self, inside: np.ndarray) -> Found | None:
        near = self._bisect(to_tensor(inside, self.random.device))
        slope = float(np.linalg.norm(self._gradient(to_numpy(near.point))))
        return Found(near.point, near.direction, slope or None)

    def _bisect(self, beyond: Tensor) -> Found:
        low, high, length = 0.0, 1.0, float(beyond.norm())
        for _ in range(math.ceil(math.log2(max(length, 1) / 1e-3))):
            middle = (low + high) / 2
            crossed = self._crossed(float(self.metered(middle * beyond[None])))
            low, high = (low, middle) if crossed else (middle, high)
        return Found(high * beyond, beyond / length, None)
