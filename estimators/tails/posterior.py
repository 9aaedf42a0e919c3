"""The tails that a sample leaves plausible, drawn from their posterior.

Given b = shape / scale, log(1 + b x) / b makes peaks exponential and maxima Gumbel's, so a small
grid and a gamma draw replace a Markov chain. The prior is flat in b and in the logarithms of the
scale and the rate, times exp(-shape): without that, twenty values allow absurdly heavy tails.

`worth` is the number of independent draws that one value stands for: the likelihood's exponent.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

DRAWS = 4000
REACH = 25  # of log(1 + b * the largest x), either way: shapes from -3 to 3, for 2,000 values
CELLS = 80


@dataclass(frozen=True)
class Tail:
    """The hazard H(y) = rate * (1 + shape * (y - location) / scale) ** (-1 / shape).

    For peaks it is the probability above y. For block maxima, that is 1 - exp(-H).
    """

    location: Any  # each is a number, or an array with one for each draw
    scale: Any
    shape: Any
    rate: Any

    def hazard(self, y: Any) -> np.ndarray:
        z = (y - self.location) / self.scale
        with np.errstate(all="ignore"):
            return self.rate * np.exp(-np.log1p(np.maximum(self.shape * z, -1)) / self.shape)

    def level(self, hazard: float) -> np.ndarray:
        return self.location + self.scale * special.boxcox(self.rate / hazard, self.shape)


def plausible_peaks(
    excesses: np.ndarray, threshold: float, n_values: int, worth: float, random: np.random.Generator
) -> Tail:
    size = worth * len(excesses)

    def density(bends: np.ndarray) -> tuple[np.ndarray, ...]:
        ratios = np.expm1(bends) / excesses.max()
        shapes = np.log1p(ratios[:, None] * excesses).mean(1)
        return bends - shapes - size * (np.log(shapes / ratios) + shapes), ratios, shapes / ratios

    logs, ratios, scales = density(_likely_bends(lambda bends: density(bends)[0]))
    cells = random.choice(CELLS, DRAWS, p=special.softmax(logs))
    scale = scales[cells] * size / random.gamma(size, size=DRAWS)
    rate = random.beta(size + worth, worth * n_values - size, DRAWS)
    return Tail(np.full(DRAWS, threshold), scale, ratios[cells] * scale, rate)


def plausible_maxima(
    maxima: np.ndarray, block_size: int, worth: float, random: np.random.Generator
) -> Tail:
    size, span = worth * len(maxima), np.ptp(maxima)
    x = (maxima - maxima.min()) / span
    steps = np.exp(np.linspace(-5, 5, 25) / np.sqrt(size))[:, None]

    def density(bends: np.ndarray) -> tuple[np.ndarray, ...]:
        """With a row for each scale that is tried, and a column for each bend."""
        ratios = np.expm1(bends)
        z = np.log1p(x[:, None] * ratios) / ratios
        scales = steps * z.std(0) * np.sqrt(6) / np.pi
        hazards = np.stack([np.exp(-z / scale).mean(0) for scale in scales])
        misfits = np.log(scales * hazards) + z.mean(0) * (1 / scales + ratios)
        return bends - ratios * scales - size * misfits, scales, ratios * scales, hazards

    logs, scales, shapes, hazards = map(
        np.ravel, density(_likely_bends(lambda bends: density(bends)[0].max(0)))
    )
    cells = random.choice(len(logs), DRAWS, p=special.softmax(logs))
    rate = random.gamma(size, size=DRAWS) / (size * hazards[cells] * block_size)
    return Tail(np.full(DRAWS, maxima.min()), span * scales[cells], shapes[cells], rate)


def _likely_bends(log_density: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """A grid of log(1 + b * the largest x), over the stretch that holds the posterior."""
    coarse = np.linspace(-REACH, REACH, CELLS)
    logs = log_density(coarse)
    likely, step = coarse[logs > logs.max() - 8], coarse[1] - coarse[0]
    fine = np.linspace(likely[0] - step, likely[-1] + step, CELLS)
    return np.where(abs(fine) < 1e-9, 1e-9, fine)  # the formulas divide by b
