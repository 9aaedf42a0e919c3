"""Where in the box a surrogate's failure probability is highest or lowest.

CMA-ES proposes the parameters. Each generation is weighed with one importance density, which
cross-entropy refits from the generation before (Balesdent, Morio and Brevault, 2016).
"""

import itertools
import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from surrogate_rare.active_learning.interval.topped_up import ToppedUp
from surrogate_rare.epistemic.box import Box
from surrogate_rare.errors import require_extra
from surrogate_rare.estimators.base import Estimate, Estimator, LimitState, WeightedPoints
from surrogate_rare.estimators.importance.mixture import Mixture
from surrogate_rare.estimators.importance.scouted import SMALLEST_BUDGET, ScoutedSampling
from surrogate_rare.randomness import Random

DRAWS = 1500  # shared by a generation, so that its ranks are far surer than its probabilities
SCAN = 16  # corners, and as many points inside
COLD_STARTS = 4
FEWEST_FAILURES = 15  # effective; with fewer, the warm density does not fit that place
OVERHANG = 0.1  # CMA-ES searches a little past the box, so that it can settle on a face


def load_cma() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it complains if it cannot plot
        return require_extra("cma", "bounds")


def sliced(limit_state: LimitState, box: Box, place: np.ndarray) -> LimitState:
    """A limit state on the joint space, at one place. Any further columns pass through."""
    width, marks = box.joint.space.dimension, limit_state.landmarks
    if marks is not None:
        marks = torch.cat([box.near(marks), marks[:, width:]], dim=1)
    size, modes = limit_state.dimension - width + box.dimension, limit_state.modes
    return LimitState(
        lambda u: limit_state(_lifted(u, box, place)),
        size,
        marks,
        modes=modes and modes.seen_through(lambda u: _lifted(u, box, place), size),
    )


def _lifted(u: Tensor, box: Box, place: np.ndarray) -> Tensor:
    return torch.cat([box.to_joint(u[:, : box.dimension], place[None]), u[:, box.dimension :]], 1)


@dataclass(frozen=True, eq=False)
class AtPlace:
    """An estimator on the joint space, which draws the inputs from their law at `place`.

    The active-learning loop refines what its estimator samples, so this is what aims it.
    """

    box: Box
    place: np.ndarray
    estimator: Estimator | None
    final_samples: int
    rtol: float

    sizes_itself = True

    def estimate(self, limit_state: LimitState, *, budget: int, random: Random) -> Estimate:
        variation = self.rtol / 8 if budget >= self.final_samples else 0.05
        estimator = self.estimator or ScoutedSampling(variation=variation)
        if self.estimator and budget >= self.final_samples:
            estimator = ToppedUp(self.estimator, variation)
        found = estimator.estimate(
            sliced(limit_state, self.box, self.place), budget=budget, random=random
        )
        if found.failures is None:
            return found
        points = _lifted(found.failures.points, self.box, self.place)
        return replace(found, failures=replace(found.failures, points=points), design_points=None)


def scanned(size: int, random: Random) -> np.ndarray:
    """Places from which a search may start: corners, and as many inside."""
    if 2**size <= SCAN:
        corners = np.array(list(itertools.product((0.0, 1.0), repeat=size)))
    else:
        corners = random.numpy.integers(2, size=(SCAN, size)).astype(float)
    return np.vstack([corners, stats.qmc.Sobol(size, rng=random.numpy).random(SCAN)])


def evolution_from(start: np.ndarray, random: Random) -> Any:
    return load_cma().CMAEvolutionStrategy(
        np.resize(start, max(len(start), 2)),  # it needs two dimensions
        0.2,
        {
            "bounds": [-OVERHANG, 1 + OVERHANG],
            "randn": lambda *shape: random.numpy.standard_normal(shape),
            "seed": math.nan,
            "verbose": -9,
        },
    )


class Search:
    """For the highest probability of `limit_state` if `sign` is 1, and the lowest if it is -1."""

    def __init__(self, limit_state: LimitState, box: Box, sign: int, random: Random) -> None:
        self._limit_state, self._box, self._sign, self._random = limit_state, box, sign, random
        self._cover: Mixture | None = None
        self._density: Mixture | None = None

    def best(self, earlier: np.ndarray) -> np.ndarray:
        """Scan the box, then let CMA-ES go on from the best place, or from the `earlier` best."""
        places = np.vstack([earlier, scanned(self._box.size, self._random)])
        spaced = places[np.linspace(0, len(places) - 1, COLD_STARTS).astype(int)]
        self._refit([self._cold_start(place) for place in spaced])
        self._cover = self._density
        losses = self._losses(places, DRAWS, cold_starts=SCAN)
        start = places[losses.argmin()]
        if not np.isfinite(losses.min()):
            return start  # no failure there, or none anywhere
        size = self._box.size
        strategy = evolution_from(start, self._random)
        for _ in range(4 + 3 * size):
            asked = strategy.ask()
            places = np.array(asked)[:, :size].clip(0, 1)
            losses = self._losses(places, DRAWS)
            if losses.min() == -math.inf:
                return places[losses.argmin()]
            strategy.tell(asked, np.minimum(losses, 1e3).tolist())
        centre = np.array(strategy.result.xfavorite)[:size].clip(0, 1)
        return self._polish(np.array([start, centre, places[losses.argmin()]]))

    def _polish(self, places: np.ndarray) -> np.ndarray:
        """Pick among the finalists, then try each parameter at its ends, where most optima lie."""
        place = places[self._losses(places, 4 * DRAWS, 3).argmin()]
        for axis in range(self._box.size):
            places = np.tile(place, (3, 1))
            places[1:, axis] = 0, 1
            place = places[self._losses(places, 2 * DRAWS, 3).argmin()]
        return place

    def _losses(self, places: np.ndarray, draws: int, cold_starts: int = 2) -> np.ndarray:
        """Minus the signed log probability. A place that could not be weighed comes last."""
        samples: list[WeightedPoints | None] = [None] * len(places)
        if self._density is not None:
            u = self._density.draw(draws, self._random)
            weights = self._density.weights(u) / draws
            values = self._limit_state(self._box.to_joint(u, places)).reshape(len(places), -1)
            samples = [WeightedPoints(u, row, weights)[row < 0] for row in values]
        losses, found = np.full(len(places), math.inf), {}
        rough = [self._sign * float(sample.weights.sum()) if sample else 0.0 for sample in samples]
        for row in np.argsort(rough)[::-1]:  # the most promising get the cold starts
            sample = samples[row]
            if not sample or sample.effective_size < FEWEST_FAILURES:
                if not cold_starts or losses.min() == -math.inf:
                    continue
                sample, cold_starts = self._cold_start(places[row]), cold_starts - 1
            probability, found[row] = float(sample.weights.sum()), sample
            losses[row] = -self._sign * (math.log(probability) if probability else -math.inf)
        self._refit(
            [found[row] for row in losses.argsort()[: max(len(found) // 2, 2)] if row in found]
        )
        return losses

    def _cold_start(self, place: np.ndarray) -> WeightedPoints:
        limit_state = sliced(self._limit_state, self._box, place)
        sampler = ScoutedSampling(variation=0.1)
        found = sampler.estimate(limit_state, budget=SMALLEST_BUDGET, random=self._random).failures
        assert found is not None
        return found

    def _refit(self, samples: list[WeightedPoints]) -> None:
        """Cross-entropy: fit to the failures at these places, each place counting the same."""
        if not (samples := [sample for sample in samples if len(sample)]):
            return
        pool = WeightedPoints.joined([sample.scaled_to(1.0) for sample in samples])
        likeliest = max(float(sample.weights.sum()) for sample in samples)
        self._density = Mixture.covering(
            pool.points,
            pool.weights.clamp_max(0.05),
            independence=1 / len(samples),  # places share their draws
            plain_share=min(max(likeliest, 0.03), 0.9),
        )
        if self._cover is not None:  # so that a mode which fades here is not lost for elsewhere
            self._density = self._density.blended(self._cover, 0.2)
