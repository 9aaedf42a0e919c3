"""Stratified sampling, on shells round the origin or on slabs along a direction."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy import ndimage, stats
from torch import Tensor

from surrogate_rare.errors import InputError, require_count, unknown_name
from surrogate_rare.estimators.base import Estimate, LimitState
from surrogate_rare.estimators.physical import as_rows, require_budget
from surrogate_rare.estimators.plain.monte_carlo import block_sizes
from surrogate_rare.estimators.weighing import EitherQuestion, Tally, student_interval
from surrogate_rare.randomness import Random
from surrogate_rare.tensors import to_tensor

OUTERMOST = 1e-10  # the probability of the last stratum, when allocation is optimal
PILOT_SHARE = 0.2
EVEN_SHARE = 0.2  # goes to all strata alike, since a pilot can overlook one


@dataclass(frozen=True, kw_only=True)
class StratifiedSampling(EitherQuestion):
    """Splits standard normal space into strata of known probability, and samples each.

    Args:
        allocation: "optimal" cuts ever rarer strata, and gives each draws in proportion to its
            probability times its standard deviation, which a pilot measures. "proportional" cuts
            equally likely strata with equal draws: never worse than Monte Carlo, nor much better.
        n_strata: How many.
        direction: In standard normal space, towards failure: the strata are slabs along it.
            By default they are shells round the origin, which help only with few inputs.
    """

    allocation: Literal["optimal", "proportional"] = "optimal"
    n_strata: int = 20
    direction: Any = None

    one_sided = True

    def __post_init__(self) -> None:
        require_count("n_strata", self.n_strata, 2)
        if self.allocation not in ("optimal", "proportional"):
            raise unknown_name("allocation", self.allocation, ["optimal", "proportional"])

    def _run(
        self, limit_state: LimitState, target: float | None, budget: int, random: Random
    ) -> Estimate:
        require_budget("stratified sampling", budget, 10 * self.n_strata)
        optimal, count = self.allocation == "optimal", self.n_strata
        outermost = target / 10 if target and target < OUTERMOST else OUTERMOST
        tails = np.geomspace(1, outermost, count) if optimal else 1 - np.arange(count) / count
        strata = _Strata(limit_state.dimension, np.append(tails, 0), self.direction, random)
        shares = np.full(count, 1 / count)
        if optimal:
            size = min(int(PILOT_SHARE * budget / count), 5000)
            values = np.array([limit_state(strata.draw(i, size)).tolist() for i in range(count)])
            budget -= size * count
            needs = strata.masses * _spreads(_hits(values, strata.masses, target), size)
            if needs.sum() > 0:
                shares = EVEN_SHARE * shares + (1 - EVEN_SHARE) * needs / needs.sum()
        sizes = 2 + np.diff(np.round(np.append(0, shares.cumsum()) * (budget - 2 * count)))
        tally, failed = Tally(budget, target), [0]
        for index, (mass, size) in enumerate(zip(strata.masses, sizes, strict=True)):
            for rows in block_sizes(int(size), limit_state.dimension):
                points = strata.draw(index, rows)
                log_weights = points.new_full((rows,), math.log(mass * budget / size))
                tally.add(points, limit_state(points), log_weights)
            failed.append(tally.n_failed)
        estimate = tally.estimate()
        if target is not None or estimate.probability in (0, 1):
            return estimate
        terms = (strata.masses * _spreads(np.diff(failed), sizes) / estimate.probability) ** 2
        variation = math.sqrt((terms / sizes).sum())
        interval = student_interval(estimate.probability, variation, tally.n_failed)
        return replace(estimate, interval=interval)


def _hits(values: np.ndarray, masses: np.ndarray, target: float | None) -> np.ndarray:
    """How many of each stratum's values fail, or lie below the level that has `target`."""
    if target is None:
        return (values < 0).sum(axis=1)
    weights = np.broadcast_to(masses[:, None], values.shape)
    return (values <= np.quantile(values, target, weights=weights, method="inverted_cdf")).sum(1)


def _spreads(hits: np.ndarray, sizes: np.ndarray | int) -> np.ndarray:
    """The indicator's standard deviation. Beside a stratum with hits, none is taken to be 0."""
    unsure = ndimage.binary_dilation(hits > 0) & ndimage.binary_dilation(hits < sizes)
    share = (hits + 0.5) / (sizes + 1)
    return np.sqrt(share * (1 - share)) * unsure


class _Strata:
    """Stratum i is where the chance of lying farther out is between `tails` i and i + 1."""

    def __init__(self, dimension: int, tails: np.ndarray, direction: Any, random: Random) -> None:
        self.dimension, self.tails, self.random = dimension, tails, random
        self.masses = -np.diff(tails)
        self.direction: Tensor | None = None
        if direction is not None:
            vector, *others = as_rows("direction", direction, dimension, random.device)
            if others or not vector.any():
                raise InputError("direction must be one vector, and not zero.")
            self.direction = vector / vector.norm()

    def draw(self, index: int, size: int) -> Tensor:
        tails = self.tails[index] - self.masses[index] * self.random.numpy.random(size)
        law = stats.chi(self.dimension) if self.direction is None else stats.norm()
        places = to_tensor(law.isf(tails.clip(1e-300, 1 - 1e-16)), self.random.device)[:, None]
        points = self.random.normal(size, self.dimension)
        if self.direction is None:
            return points * (places / points.norm(dim=1, keepdim=True))
        return points + (places - points @ self.direction[:, None]) * self.direction
