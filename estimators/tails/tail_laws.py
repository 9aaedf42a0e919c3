"""The laws of extreme value theory, fitted to the upper tail of a sample.

Fits take one sample a row, so that all the bootstrap's resamples are fitted at once.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

FEWEST_EXTREMES = 20
MOST_EXTREMES = 2000
RESAMPLES = 400
GOOD_FIT = 1.0  # of Anderson and Darling's statistic: about a test at 5 %


@dataclass(frozen=True)
class Tail:
    """The hazard H(y) = rate * (1 + shape * (y - location) / scale) ** (-1 / shape).

    For peaks it is the probability above y. For block maxima, that is 1 - exp(-H).
    """

    location: np.ndarray
    scale: np.ndarray
    shape: np.ndarray
    rate: np.ndarray

    def hazard(self, y: Any) -> np.ndarray:
        z = (y - self.location) / self.scale
        with np.errstate(all="ignore"):
            return self.rate * np.exp(-np.log1p(np.maximum(self.shape * z, -1)) / self.shape)

    def level(self, hazard: float) -> np.ndarray:
        return self.location + self.scale * special.boxcox(self.rate / hazard, self.shape)


def _pareto(excesses: np.ndarray, threshold: float, rate: Any) -> Tail:
    """The generalised Pareto law, by the likelihood's mean on a grid (Zhang and Stephens, 2009)."""
    size = excesses.shape[1]
    quartile, largest = np.quantile(excesses, [0.25, 1], axis=1)
    spread = 1 - np.sqrt(40 / (np.arange(40) + 0.5))
    grid = 1 / largest[:, None] + spread / (3 * quartile[:, None])
    shapes = np.stack([np.log1p(-each[:, None] * excesses).mean(1) for each in grid.T], axis=1)
    likelihoods = size * (np.log(-grid / shapes) - shapes - 1)
    ratio = (special.softmax(likelihoods, axis=1) * grid).sum(axis=1)
    shape = np.log1p(-ratio[:, None] * excesses).mean(axis=1)
    return Tail(np.full_like(shape, threshold), -shape / ratio, shape, rate + 0 * shape)


def _extreme_value(maxima: np.ndarray, block_size: int) -> Tail:
    """The generalised extreme value law, by probability-weighted moments."""
    ordered, size = np.sort(maxima, axis=1), maxima.shape[1]
    ranks = np.arange(size)
    first = ordered @ (ranks / (size - 1)) / size
    second = ordered @ (ranks * (ranks - 1) / (size - 1) / (size - 2)) / size
    mean = ordered.mean(axis=1)
    with np.errstate(all="ignore"):
        skew = (2 * first - mean) / (3 * second - mean) - math.log(2) / math.log(3)
        shape = np.minimum(-7.859 * skew - 2.9554 * skew**2, 0.99)
        scale = (2 * first - mean) * shape / (special.gamma(1 - shape) * (2**shape - 1))
        location = mean - scale * (special.gamma(1 - shape) - 1) / shape
    return Tail(location, scale, shape, np.full_like(shape, 1 / block_size))


def _misfit(above: np.ndarray) -> float:
    """Anderson and Darling's statistic, from each value's fitted probability of being exceeded."""
    uniform = np.sort(above).clip(1e-12, 1 - 1e-12)
    weights = 2 * np.arange(len(uniform)) + 1
    return float(-len(uniform) - (weights * (np.log(uniform) + np.log1p(-uniform[::-1]))).mean())


@dataclass(frozen=True)
class Fit:
    best: Tail
    resampled: Tail
    misfit: float
    details: dict[str, Any]
    of_maxima: bool


def fit_peaks(y: np.ndarray, count: int | None, random: np.random.Generator) -> Fit | None:
    """The lowest of a few thresholds above which the law fits."""
    ordered = np.sort(y)[::-1]
    # A share that shrinks as the sample grows, so that the law's own bias fades with the noise.
    most = int(len(y) ** (2 / 3) / math.log(math.log(len(y))))
    most = min(max(most, FEWEST_EXTREMES), MOST_EXTREMES)
    counts = [count] if count else np.geomspace(most, max(most // 4, FEWEST_EXTREMES), 5)
    trials = []
    for rank in dict.fromkeys(map(round, counts)):
        excesses = ordered[ordered > ordered[rank]] - ordered[rank]
        if len(np.unique(excesses)) < FEWEST_EXTREMES // 2:
            continue
        fit = _pareto(excesses[None], ordered[rank], len(excesses) / len(y))
        trials.append((_misfit(fit.hazard(ordered[: len(excesses)]) / fit.rate), fit, excesses))
    if not trials:
        return None
    misfit, best, excesses = min(trials, key=lambda trial: max(trial[0], GOOD_FIT))
    threshold, size = float(best.location[0]), len(excesses)
    rates = random.beta(size, len(y) - size + 1, RESAMPLES)
    resampled = _pareto(random.choice(excesses, (RESAMPLES, size)), threshold, rates)
    diagnostics = [
        {
            "threshold": fit.location[0],
            "n_exceedances": len(over),
            "mean_excess": over.mean(),
            "excesses": over.tolist(),
            "shape": fit.shape[0],
            "misfit": statistic,
        }
        for statistic, fit, over in trials
    ]
    details = {"threshold": threshold, "n_exceedances": size, "diagnostics": diagnostics}
    return Fit(best, resampled, misfit, details, of_maxima=False)


def fit_maxima(y: np.ndarray, block_size: int | None, random: np.random.Generator) -> Fit | None:
    block_size = block_size or max(min(math.isqrt(len(y)), len(y) // 30), len(y) // MOST_EXTREMES)
    maxima = y[: len(y) // block_size * block_size].reshape(-1, block_size).max(axis=1)
    if len(np.unique(maxima)) < FEWEST_EXTREMES // 2:
        return None
    best = _extreme_value(maxima[None], block_size)
    resampled = _extreme_value(random.choice(maxima, (RESAMPLES, len(maxima))), block_size)
    misfit = _misfit(-np.expm1(-block_size * best.hazard(maxima)))
    details = {"location": best.location[0], "block_size": block_size, "n_blocks": len(maxima)}
    return Fit(best, resampled, misfit, details, of_maxima=True)
