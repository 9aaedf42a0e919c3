"""The law of one more measurement, given some, in each family of two parameters.

The parameters are integrated out under the prior d(location) d(scale) / scale. For a family of a
location and a scale, the next value then passes each quantile exactly as often as it should.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import interpolate, optimize, special, stats

LEAST_TAIL = 1e-36  # twelve and a half standard deviations, which is past the inputs' tables
DEPTH = 100.0  # of the posterior below its peak, in logarithms: far tails come from large scales


@dataclass(frozen=True)
class Predictive:
    """`law` is that of the values, or of their logarithms. It has `cdf`, `sf` and `logpdf`."""

    law: Any
    log_evidence: float
    of_logarithms: bool = False

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return self.law.cdf(self._scaled(x))

    def sf(self, x: np.ndarray) -> np.ndarray:
        return self.law.sf(self._scaled(x))

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        y = self._scaled(x)
        with np.errstate(all="ignore"):
            own = self.law.logpdf(y)
            return np.where(np.asarray(x) > 0, own - y, -np.inf) if self.of_logarithms else own

    def _scaled(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(x, 0)) if self.of_logarithms else x


def normal(y: np.ndarray) -> Predictive:
    n, spread = len(y), y.std(ddof=1)
    half = (n - 1) / 2
    evidence = special.gammaln(half) - half * math.log(math.pi * (n - 1)) - math.log(2 * n**0.5)
    law = stats.t(n - 1, y.mean(), spread * math.sqrt(1 + 1 / n))
    return Predictive(law, evidence - (n - 1) * math.log(spread))


def extreme(y: np.ndarray, *, of_maxima: bool) -> Predictive:
    """Gumbel's. Given the scale, the location integrates out in closed form."""
    n, unit = len(y), y.std() * (-1 if of_maxima else 1)
    own = (y - y.mean()) / unit

    def log_sum(log_scale: float) -> float:
        return special.logsumexp(own * math.exp(-log_scale))

    logs, weights, evidence = _posterior(lambda at: (1 - n) * at - n * log_sum(at), 0.0, n)
    rates, sums = np.exp(-logs), np.array([*map(log_sum, logs)])

    def parts(t: np.ndarray) -> tuple[np.ndarray, ...]:
        w = np.sign(unit) * t[:, None] * rates - sums
        hazard = np.logaddexp(0, w)
        tails = -np.expm1(-n * hazard) @ weights, np.exp(-n * hazard) @ weights
        return *tails[:: int(np.sign(unit))], n * rates * np.exp(w - (n + 1) * hazard) @ weights

    evidence += special.gammaln(n) - (n - 1) * math.log(abs(unit))
    return Predictive(_Interpolated(parts, y.mean(), abs(unit)), evidence)


def log_gamma(y: np.ndarray) -> Predictive:
    """For the logarithms of gamma values. Given the shape, a value's share of the sum is beta."""
    n, unit = len(y), y.std()
    if unit < 1e-4:  # such shapes are lost to rounding, and the law is normal by then
        return normal(y)
    log_sum = special.logsumexp(y - y.mean())

    def log_likelihood(log_scale: float) -> float:
        k = math.exp(-2 * log_scale)
        return special.gammaln(n * k) - n * special.gammaln(k) - n * k * log_sum

    logs, weights, evidence = _posterior(log_likelihood, math.log(unit), n)
    k = np.exp(-2 * logs)

    def parts(t: np.ndarray) -> tuple[np.ndarray, ...]:
        w = unit * t[:, None] - log_sum
        below = special.betainc(k, n * k, special.expit(w)) @ weights
        above = special.betainc(n * k, k, special.expit(-w)) @ weights
        log_density = k * w - (n + 1) * k * np.logaddexp(0, w) - special.betaln(k, n * k)
        inside = np.abs(w[:, 0]) < 700  # beyond, the share underflows
        return below * inside, above * inside, unit * np.exp(log_density) @ weights

    return Predictive(_Interpolated(parts, y.mean(), unit), evidence)


def _of_logarithms(family: Callable[[np.ndarray], Predictive], x: np.ndarray) -> Predictive:
    """The logarithms are scaled by the geometric mean, so that no evidence depends on the unit."""
    found = family(np.log(x))
    return Predictive(found.law, found.log_evidence - (len(x) - 1) * np.log(x).mean(), True)


POSITIVE = ("lognormal", "weibull", "gamma")
FAMILIES: dict[str, Callable[[np.ndarray], Predictive]] = {
    "normal": normal,
    "lognormal": partial(_of_logarithms, normal),
    "gumbel": partial(extreme, of_maxima=True),
    "gumbel-min": partial(extreme, of_maxima=False),
    "weibull": partial(_of_logarithms, partial(extreme, of_maxima=False)),
    "gamma": partial(_of_logarithms, log_gamma),
}


def _posterior(
    log_likelihood: Callable[[float], float], guess: float, n: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Nodes in the scale's logarithm, their weights, and the logarithm of the integral."""
    peak = optimize.minimize_scalar(
        lambda at: -log_likelihood(at), bounds=(guess - 5, guess + 6), method="bounded"
    ).x
    step, reach = 0.2 / math.sqrt(n), 15 / math.sqrt(n)
    nodes = np.arange(peak - min(reach, 3), peak + reach + DEPTH / (n - 1), step)
    values = np.array([*map(log_likelihood, nodes)])
    kept = values > values.max() - DEPTH
    return nodes[kept], special.softmax(values[kept]), special.logsumexp(values) + math.log(step)


class _Interpolated:
    """A law that is slow to evaluate, by cubics through its normal score.

    `parts` gives the probabilities below and above `centre + unit * t`, and the density of t. The
    cubics run along asinh(asinh(t)), on which even the heaviest tail is smooth.
    """

    def __init__(
        self, parts: Callable[[np.ndarray], tuple[np.ndarray, ...]], centre: float, unit: float
    ) -> None:
        self._centre, self._unit = centre, unit
        places = np.linspace(-4.6, 4.6, 93)
        for size in (500, 0):
            below, above, density = parts(np.sinh(np.sinh(places)))
            kept = np.minimum(below, above) > LEAST_TAIL
            if size:
                places = np.linspace(places[kept][0] - 0.1, places[kept][-1] + 0.1, size)
        z = np.where(below < above, special.ndtri(below), -special.ndtri(above))[kept]
        self._ends, places = places[kept][[0, -1]], places[kept]
        slopes = density[kept] * _stretch(places) / stats.norm.pdf(z)
        self._score = interpolate.CubicHermiteSpline(places, z, slopes)

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return special.ndtr(self._at(y)[0])

    def sf(self, y: np.ndarray) -> np.ndarray:
        return special.ndtr(-self._at(y)[0])

    def logpdf(self, y: np.ndarray) -> np.ndarray:
        z, slope = self._at(y)
        return stats.norm.logpdf(z) + np.log(slope)

    def _at(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The score and its slope by y. Past the last cubic it goes straight on."""
        places = np.arcsinh(np.arcsinh((np.asarray(y) - self._centre) / self._unit))
        inside = places.clip(*self._ends)
        slope = self._score(inside, 1)
        with np.errstate(over="ignore"):
            per_unit = slope / _stretch(places) / self._unit
        return self._score(inside) + slope * (places - inside), per_unit


def _stretch(places: np.ndarray) -> np.ndarray:
    return np.cosh(places) * np.cosh(np.sinh(places))
