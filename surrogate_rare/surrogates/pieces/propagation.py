"""Which piece gave each run, and what the runs say of each piece, by expectation propagation.

A run is the least of several Gaussian processes: one of them equals it, and the others lie above.
Each piece has its own scale, so they may be in different units. For each piece, every run is
replaced by a noisy observation, its site, that has the same effect on the mean and the variance.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special
from scipy.spatial import distance

from surrogate_rare.surrogates.kriging.covariance import CONSTANT_VARIANCE
from surrogate_rare.surrogates.kriging.evidence import typical_log_length

# Of a piece's variances, against the first.  plane square cross stationary noise
TYPICAL_LOG_RATIOS = np.array([0.0, -4.0, -4.0, -5.0, -8.0])
LEAST_LOG_RATIOS = np.array([0.0, -25.0, -25.0, -25.0, -21.0])
MOST_LOG_RATIOS = np.array([0.0, 3.0, 3.0, 1.0, -1.0])
PULL = 0.5  # towards the typical ratios, in runs' worth of evidence
WEAKEST_SITE = 0.01  # the share of a run's variance, or deviation, below which a site is dropped


def kernel_parts(x: np.ndarray) -> np.ndarray:
    """(4, n, n): the terms of Kriging's covariance, with one fixed length for all inputs."""
    dimension = x.shape[1]
    product = x @ x.T / dimension
    squared = distance.cdist(x, x, "sqeuclidean") * math.exp(-2 * typical_log_length(dimension))
    squares = x**2 @ (x**2).T / dimension
    return np.stack([CONSTANT_VARIANCE + product, squares, product**2, np.exp(-squared / 2)])


@dataclass
class Piece:
    """Its `variances` (5,), and its sites: the `rows` that have one, with values and doubts."""

    variances: np.ndarray
    rows: np.ndarray
    targets: np.ndarray
    doubts: np.ndarray

    @classmethod
    def through(cls, y: np.ndarray, own: np.ndarray) -> "Piece":
        scale = float(np.mean(y[own] ** 2)) or float(np.median(y**2)) or 1.0
        return cls(scale * np.exp(TYPICAL_LOG_RATIOS), own, y[own], np.zeros(len(own)))

    def left_out(self, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its mean and variance at each run, without that run's site; and better `variances`."""
        rows, noise = self.rows, self.variances[-1]
        terms = parts[:, rows]
        cross = np.tensordot(self.variances[:-1], terms, 1)
        matrix = cross[:, rows] + np.diag(self.doubts + noise)
        whitener, _ = linalg.lapack.dtrtri(np.linalg.cholesky(matrix), lower=1)
        inverse = whitener.T @ whitener
        weights, precisions = whitener.T @ (whitener @ self.targets), inverse.diagonal()
        mean = weights @ cross
        prior = self.variances[:-1] @ parts.diagonal(axis1=1, axis2=2)
        variance = prior + noise - ((whitener @ cross) ** 2).sum(0)
        mean[rows] = self.targets - weights / precisions
        variance[rows] = 1 / precisions - self.doubts
        own = terms[:, :, rows]
        shown = np.append(own @ weights @ weights, weights @ weights)
        expected = np.append(own.reshape(len(own), -1) @ inverse.ravel(), precisions.sum())
        return mean, np.maximum(variance, noise), self._improved(shown, expected)

    def _improved(self, shown: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """MacKay's step: each variance moves by how much of its term the runs show."""
        away = np.tanh((np.log(self.variances / self.variances[0]) - TYPICAL_LOG_RATIOS) / 2)
        away[0] = -away.sum()
        up = np.maximum(self.variances * shown, 0) + PULL * np.maximum(-away, 0) + 0.1
        down = np.maximum(self.variances * expected, 0) + PULL * np.maximum(away, 0) + 0.1
        logs = np.log(self.variances) + np.log(up / down).clip(-2, 2)
        return np.exp(logs[0] + (logs - logs[0]).clip(LEAST_LOG_RATIOS, MOST_LOG_RATIOS))

    def moved(
        self, mean: np.ndarray, variance: np.ndarray, shift: np.ndarray, gain: np.ndarray
    ) -> "Piece":
        """With sites that `shift` the mean, and take the share `gain` off the variance.

        All sites move at once, so each goes only half way, unless its run is surely this piece's.
        """
        old_gain, old_shift = np.zeros((2, len(mean)))
        old_gain[self.rows] = variance[self.rows] / (variance[self.rows] + self.doubts)
        old_shift[self.rows] = old_gain[self.rows] * (self.targets - mean[self.rows])
        pace = np.where(gain > 0.999, 1.0, 0.5)
        gain, shift = old_gain + pace * (gain - old_gain), old_shift + pace * (shift - old_shift)
        rows = np.flatnonzero(gain > WEAKEST_SITE)
        gain = gain[rows]
        targets, doubts = mean[rows] + shift[rows] / gain, variance[rows] * (1 - gain) / gain
        return Piece(self.variances, rows, targets, doubts)


@dataclass(frozen=True)
class Division:
    """`pieces`, and how each run looks when it is left out. Arrays have a row a piece.

    Attributes:
        shares: The chance that the piece gave the run.
        log_densities: Of each run's value, (n,).
    """

    pieces: list[Piece]
    means: np.ndarray
    stds: np.ndarray
    shares: np.ndarray
    log_densities: np.ndarray

    @property
    def score(self) -> float:
        return float(self.log_densities.sum())

    @property
    def owners(self) -> np.ndarray:
        return self.shares.argmax(0)

    def errors(self, y: np.ndarray) -> np.ndarray:
        """How many standard deviations all pieces would have to move, to meet each run."""
        return ((y - self.means) / self.stds).max(0)


def all_left_out(pieces: list[Piece], parts: np.ndarray) -> Iterator[np.ndarray]:
    """The three arrays of `Piece.left_out`, with a row a piece."""
    return map(np.array, zip(*(piece.left_out(parts) for piece in pieces), strict=True))


def propagate(parts: np.ndarray, y: np.ndarray, pieces: list[Piece], rounds: int) -> Division:
    """A piece that no run needs is dropped."""
    while True:
        means, variances, better = all_left_out(pieces, parts)
        stds = np.sqrt(variances)
        shares, log_densities = shares_of(y, means, stds)
        if (rounds := rounds - 1) <= 0:
            return Division(pieces, means, stds, shares, log_densities)
        shifts, gains = moments_after((means - y) / stds, shares)
        pieces = [
            replace(
                piece.moved(means[k], variances[k], shifts[k] * stds[k], gains[k]),
                variances=better[k],
            )
            for k, piece in enumerate(pieces)
            if shares[k].sum() > 0.3
        ]
        if not (pieces := [piece for piece in pieces if len(piece.rows)]):
            raise FloatingPointError("No piece is left.")


def shares_of(y: np.ndarray, means: np.ndarray, stds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The chance that each piece gave each value, and the log density of the values."""
    above = ((means - y) / stds).clip(-1e4, 1e4)
    log_survivals = special.log_ndtr(above)
    log_hazards = -(above**2 + math.log(2 * math.pi)) / 2 - np.log(stds) - log_survivals
    total = np.logaddexp.reduce(log_hazards)
    return np.exp(log_hazards - total), total + log_survivals.sum(0)


def moments_after(above: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How a run shifts a piece's mean, in standard deviations, and the share of variance it takes.

    With the chance `shares` the piece equals the run, and otherwise it lies above.
    """
    rise = math.sqrt(2 / math.pi) / special.erfcx(-above.clip(max=30) / math.sqrt(2))
    gap = np.where(above < -100, 0.0, rise + above)
    left = np.where(above < -100, 0.0, 1 - rise * gap).clip(0, 1)
    shifts = (1 - shares) * rise - shares * above
    gains = 1 - (1 - shares) * (left + shares * gap**2)
    # A run that could be either piece's adds variance, which no site can. It gets a weak one.
    return shifts, np.maximum(gains, np.minimum(np.abs(shifts) / 2, 0.3))
