"""A law fitted to measurements."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import interpolate, special, stats

from surrogate_rare.errors import InputError, require_number
from surrogate_rare.inputs.marginal import Marginal


class KernelDensity(Marginal):
    """A Gaussian kernel density, with Silverman's bandwidth unless one is given.

    Beyond the data its tails are the kernel's, which are light. A result whose failures lie
    out there is unreliable, and says so: use `Fitted` instead.
    """

    def __init__(self, data: Any, *, bandwidth: float | None = None) -> None:
        try:
            self.data = np.array(data, dtype=float)
        except (TypeError, ValueError):
            raise InputError("KernelDensity: data must be a list of numbers.") from None
        if self.data.ndim != 1 or not np.isfinite(self.data).all() or len(set(self.data)) < 2:
            raise InputError(
                "KernelDensity: data must be a flat list of finite numbers, not all the same."
            )
        if bandwidth is None:
            spread = min(self.data.std(ddof=1), stats.iqr(self.data, scale="normal") or np.inf)
            bandwidth = 0.9 * spread * len(self.data) ** -0.2
        self.bandwidth = require_number("KernelDensity: bandwidth", bandwidth)
        if self.bandwidth <= 0:
            raise InputError(f"KernelDensity: bandwidth must be positive, not {bandwidth}.")

    def __repr__(self) -> str:
        return f"KernelDensity({len(self.data)} values, bandwidth={self.bandwidth:.4g})"

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return self._average(special.ndtr, x)

    def sf(self, x: np.ndarray) -> np.ndarray:
        return self._average(lambda z: special.ndtr(-z), x)

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            kernels = self._average(lambda z: np.exp(-(z**2) / 2), x)
            return np.log(kernels / (self.bandwidth * np.sqrt(2 * np.pi)))

    def support(self) -> tuple[float, float]:
        return -np.inf, np.inf

    def measured_range(self) -> tuple[float, float]:
        return float(self.data.min()), float(self.data.max())

    def _average(self, kernel: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
        blocks = np.array_split(np.ravel(x), 1 + np.size(x) * len(self.data) // 1_000_000)
        means = [kernel((block[:, None] - self.data) / self.bandwidth).mean(1) for block in blocks]
        return np.concatenate(means).reshape(np.shape(x))

    @cached_property
    def _inverse(self) -> interpolate.CubicHermiteSpline:
        reach = 13 * self.bandwidth
        x = np.linspace(self.data.min() - reach, self.data.max() + reach, 4096)
        z = self._score(x)
        rising = np.diff(np.maximum.accumulate(z), prepend=-np.inf) > 1e-9  # flat across a gap
        x, z = x[rising], z[rising]
        slope = np.exp(np.minimum(stats.norm.logpdf(z) - self.logpdf(x), 300))
        return interpolate.CubicHermiteSpline(z, x, slope, extrapolate=False)

    def _guess_quantile(self, z: np.ndarray) -> np.ndarray:
        x = self._inverse(z)
        reached = self._score(x)
        return x + (z - reached) * np.exp(stats.norm.logpdf(reached) - self.logpdf(x))  # Newton
