"""Importance sampling on paths: the noise is shifted towards failure until the path fails."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from surrogate_rare.errors import InputError
from surrogate_rare.estimators.base import Estimate
from surrogate_rare.estimators.paths.swarm import Swarm
from surrogate_rare.estimators.paths.tally import pooled, tally
from surrogate_rare.estimators.paths.work import Work
from surrogate_rare.process import Process
from surrogate_rare.randomness import Random

BATCH_SIZE = 10_000
MIRRORED = 0.1  # the share of paths shifted the opposite way, for failure on two sides
ELITE = 0.25
UNEVEN = 0.05  # the least effective share of the failing paths that is trusted
TERMS = 3  # a learned shift is a quadratic in time

Shift = Callable[[np.ndarray, float], Any]


def _basis(share: Any) -> np.ndarray:
    """Orthonormal polynomials of the share of the duration that has passed."""
    x = 2 * share - 1
    return np.array([1 + 0 * x, math.sqrt(3) * x, math.sqrt(1.25) * (3 * x * x - 1)])


class _Shifted:
    """Adds the shift, times each path's sign, and keeps what the likelihood ratio needs."""

    def __init__(self, process: Process, shift: Shift | list, signs: np.ndarray) -> None:
        self.process, self.signs = process, signs[:, None]
        self.shift = shift if callable(shift) else np.array(shift)
        self.along, self.energy = np.zeros(len(signs)), np.zeros(len(signs))

    def bend(self, noise: np.ndarray, rows: np.ndarray, states: np.ndarray, index: int) -> None:
        if callable(self.shift):
            given = self.shift(states, self.process.time(index))
        else:
            given = _basis((index + 0.5) / self.process.n_steps) @ self.shift
        try:
            shift = np.broadcast_to(np.asarray_chkfinite(given, dtype=float), noise.shape)
        except ValueError:
            raise InputError(f"shift must give finite numbers that fit {noise.shape}.") from None
        noise += shift * self.signs[rows]
        self.along[rows] += np.einsum("ij,ij->i", shift, noise)
        self.energy[rows] += np.einsum("ij,ij->i", shift, shift)

    def mark(self, rows: np.ndarray) -> None:
        pass

    def log_weights(self) -> np.ndarray:
        """Against the mixture of both signs, in the shares that were drawn."""
        mirrored = float(np.mean(self.signs < 0))
        opposite = math.log(mirrored) - self.along if mirrored else -math.inf
        return self.energy / 2 - np.logaddexp(math.log1p(-mirrored) + self.along, opposite)


class _Learning(_Shifted):
    """Also keeps, as of each path's peak, the sums that regress its noise on the basis."""

    def __init__(self, process: Process, shift: list, size: int) -> None:
        super().__init__(process, shift, np.ones(size))
        self.sums, self.gram = (
            np.zeros((size, TERMS, process.noise_width)),
            np.zeros((TERMS, TERMS)),
        )
        self.peak_sums, self.peak_grams = self.sums.copy(), np.zeros((size, TERMS, TERMS))
        self.peak_log_weights = np.zeros(size)

    def bend(self, noise: np.ndarray, rows: np.ndarray, states: np.ndarray, index: int) -> None:
        super().bend(noise, rows, states, index)
        basis = _basis((index + 0.5) / self.process.n_steps)
        self.sums[rows] += basis[:, None] * noise[:, None]
        self.gram += basis[:, None] * basis

    def mark(self, rows: np.ndarray) -> None:
        self.peak_sums[rows], self.peak_grams[rows] = self.sums[rows], self.gram
        self.peak_log_weights[rows] = self.energy[rows] / 2 - self.along[rows]


def improve_shift(process: Process, random: Random, size: int, *, shift: list) -> dict[str, Any]:
    """One round of cross-entropy: the mean noise of the paths that came closest to failure."""
    swarm, steering = Swarm.started(process, size, random), _Learning(process, shift, size)
    swarm.run(process, random, level=process.failing_score, steering=steering)
    failed, quota = int((swarm.peaks > process.failing_score).sum()), int(ELITE * size)
    elite = np.argsort(-swarm.peaks)[: max(failed, quota)]
    logs = steering.peak_log_weights[elite]
    weights = np.exp(logs - logs.max())
    while weights.sum() ** 2 < 0.6 * len(elite) * (weights @ weights):
        weights **= 0.8  # a few heavy paths would fit their own noise
    gram = np.tensordot(weights, steering.peak_grams[elite], 1)
    sums = np.tensordot(weights, steering.peak_sums[elite], 1)
    # The ridge keeps the shift tame at times that no elite path says anything about.
    ridge = process.n_steps * np.diag([0.001, 0.01, 0.1])
    fitted = np.linalg.solve(gram + ridge, sums)
    return {"cost": size, "shift": fitted.tolist(), "arrived": failed >= quota}


def shifted_paths(
    process: Process, random: Random, size: int, *, shift: Shift | list, mirrored: float
) -> dict[str, Any]:
    swarm = Swarm.started(process, size, random)
    steering = _Shifted(process, shift, np.where(np.arange(size) < int(mirrored * size), -1.0, 1.0))
    swarm.run(process, random, level=process.failing_score, steering=steering)
    failed = swarm.peaks > process.failing_score
    failures = swarm[failed]
    failures.weights *= np.exp(steering.log_weights()[failed])
    counts = tally(failures.weights, failures.families, size)
    paths = failures.shown(process, random)
    return {"cost": size, "count": len(failures), "paths": paths, **counts}


@dataclass(frozen=True, kw_only=True)
class ImportanceSampling:
    """Shifts the mean of the noise, and weights each path by its likelihood ratio.

    Args:
        shift: A number, one number a noise, or `shift(state, time)`, in standard deviations of
            one step's noise. By default a pilot learns a smooth function of time.

    A learned shift aims at one way and one time of failing, and at its mirror image. It does not
    suit a process that can fail at any time of a long stretch, or in several unrelated ways.
    """

    shift: Any = None

    def estimate(self, work: Work) -> Estimate:
        remedy = "The shift does not suit this process: try 'gaisa' or 'weighted-resampling'."
        shift: Any = self.shift
        if shift is None:
            shift = self._learn(work)
        elif not callable(shift):
            shift = self._constant(work.process).tolist()
        mirrored = MIRRORED if self.shift is None else 0.0
        blocks = work.spend(shifted_paths, BATCH_SIZE, shift=shift, mirrored=mirrored)
        # Weights this uneven have a tail that the sample has not seen.
        fewest = UNEVEN * sum(block["count"] for block in blocks)
        if callable(shift):
            return pooled(blocks, remedy, fewest)
        shares = np.linspace(0, 1, 11)
        curve = {"time": shares * work.process.duration, "shift": _basis(shares).T @ shift}
        return pooled(blocks, remedy, fewest, shift=curve)

    def _constant(self, process: Process) -> np.ndarray:
        coefficients = np.zeros((TERMS, process.noise_width))
        try:
            coefficients[0] = np.asarray_chkfinite(self.shift, dtype=float)
        except (TypeError, ValueError):
            raise InputError(
                f"shift must be a number, {process.noise_width} numbers, or a function of the "
                f"state and the time, not {self.shift!r}."
            ) from None
        return coefficients

    def _learn(self, work: Work) -> list:
        work.require(500, "importance sampling that learns its shift")
        size = min(max(work.budget // 40, 50), 5_000)
        shift, arrivals = np.zeros((TERMS, work.process.noise_width)).tolist(), 0
        while arrivals < 3 and work.n_calls + size <= work.budget / 2:
            outcome = work.pilot(improve_shift, size, shift=shift)
            shift, arrivals = outcome["shift"], arrivals + outcome["arrived"]
        return shift
