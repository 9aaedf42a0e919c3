"""The laws of extreme value theory, fitted to the upper tail of a sample."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from surrogate_rare.estimators.tails.posterior import Tail, plausible_maxima, plausible_peaks

FEWEST_EXTREMES = 20
MOST_EXTREMES = 2000
GOOD_FIT = 1.0  # of Anderson and Darling's statistic: about a test at 5 %


def _pareto(excesses: np.ndarray, threshold: float, rate: float) -> Tail:
    """The generalised Pareto law, by the likelihood's mean on a grid (Zhang and Stephens, 2009)."""
    quartile, largest = np.quantile(excesses, [0.25, 1])
    grid = 1 / largest + (1 - np.sqrt(40 / (np.arange(40) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-grid[:, None] * excesses).mean(1)
    ratio = special.softmax(len(excesses) * (np.log(-grid / shapes) - shapes - 1)) @ grid
    shape = np.log1p(-ratio * excesses).mean()
    return Tail(threshold, -shape / ratio, shape, rate)


def _extreme_value(maxima: np.ndarray, block_size: int) -> Tail:
    """The generalised extreme value law, by probability-weighted moments."""
    ordered, size = np.sort(maxima), len(maxima)
    ranks = np.arange(size)
    first = ordered @ (ranks / (size - 1)) / size
    second = ordered @ (ranks * (ranks - 1) / (size - 1) / (size - 2)) / size
    mean = ordered.mean()
    with np.errstate(all="ignore"):
        skew = (2 * first - mean) / (3 * second - mean) - math.log(2) / math.log(3)
        shape = np.minimum(-7.859 * skew - 2.9554 * skew**2, 0.99)
        scale = (2 * first - mean) * shape / (special.gamma(1 - shape) * (2**shape - 1))
        location = mean - scale * (special.gamma(1 - shape) - 1) / shape
    return Tail(location, scale, shape, 1 / block_size)


def _misfit(above: np.ndarray) -> float:
    """Anderson and Darling's statistic, from each value's fitted probability of being exceeded."""
    uniform = np.sort(above).clip(1e-12, 1 - 1e-12)
    weights = 2 * np.arange(len(uniform)) + 1
    return float(-len(uniform) - (weights * (np.log(uniform) + np.log1p(-uniform[::-1]))).mean())


@dataclass(frozen=True)
class Fit:
    best: Tail
    # Draws of the tail, given a value's worth: at the fit's threshold or block size, and at higher
    # ones. The law holds only in the limit, and how they differ shows how far off that is.
    posteriors: Sequence[Callable[[float, np.random.Generator], Tail]]
    misfit: float
    details: dict[str, Any]
    of_maxima: bool


def fit_peaks(y: np.ndarray, count: int | None) -> Fit | None:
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
        fit = _pareto(excesses, ordered[rank], len(excesses) / len(y))
        trials.append((_misfit(fit.hazard(ordered[: len(excesses)]) / fit.rate), fit, excesses))
    if not trials:
        return None
    misfit, best, excesses = min(trials, key=lambda trial: max(trial[0], GOOD_FIT))
    threshold, size = float(best.location), len(excesses)
    posteriors = [
        partial(plausible_peaks, over, fit.location, len(y))
        for _, fit, over in trials
        if fit.location >= threshold
    ]
    diagnostics = [
        {
            "threshold": fit.location,
            "n_exceedances": len(over),
            "mean_excess": over.mean(),
            "excesses": over.tolist(),
            "shape": fit.shape,
            "misfit": statistic,
        }
        for statistic, fit, over in trials
    ]
    details = {"threshold": threshold, "n_exceedances": size, "diagnostics": diagnostics}
    return Fit(best, posteriors, misfit, details, of_maxima=False)


def fit_maxima(y: np.ndarray, given_size: int | None) -> Fit | None:
    block_size = given_size or max(min(math.isqrt(len(y)), len(y) // 30), len(y) // MOST_EXTREMES)
    sizes = [block_size] if given_size else [block_size, 2 * block_size, 4 * block_size]
    blocks = {size: y[: len(y) // size * size].reshape(-1, size).max(axis=1) for size in sizes}
    maxima = blocks[block_size]
    if len(np.unique(maxima)) < FEWEST_EXTREMES // 2:
        return None
    best = _extreme_value(maxima, block_size)
    posteriors = [
        partial(plausible_maxima, each, size)
        for size, each in blocks.items()
        if size == block_size or len(np.unique(each)) >= FEWEST_EXTREMES
    ]
    misfit = _misfit(-np.expm1(-block_size * best.hazard(maxima)))
    details = {"location": best.location, "block_size": block_size, "n_blocks": len(maxima)}
    return Fit(best, posteriors, misfit, details, of_maxima=True)
