"""Any law, restricted to a range."""

from typing import Any

import numpy as np
from scipy import special

from surrogate_rare.errors import InputError, require_number
from surrogate_rare.inputs.discrete import as_discrete
from surrogate_rare.inputs.marginal import Marginal, as_marginal


class Truncated(Marginal):
    """`distribution` given that it lies between `low` and `high`; either may be left out.

    The parameters of `distribution` are those of the law before truncation.
    """

    def __new__(cls, distribution: Any = None, *, low: Any = None, high: Any = None) -> Any:
        """A discrete law stays one, with `low` and `high` among its values."""
        discrete = as_discrete("Truncated: distribution", distribution, *_ends(low, high))
        return discrete or super().__new__(cls)

    def __init__(
        self, distribution: Any, *, low: float | None = None, high: float | None = None
    ) -> None:
        self.parent = as_marginal("Truncated: distribution", distribution, batch=True)
        self.low, self.high = _ends(low, high)
        self._mass = self._between(*self.support())
        if not np.all(self._mass > 0):
            raise InputError(
                f"Truncated: {self.parent!r} has no probability between low ({self.low}) and "
                f"high ({self.high}). Put low below high, where the law has some."
            )

    def __repr__(self) -> str:
        return f"Truncated({self.parent!r}, low={self.low}, high={self.high})"

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return self._between(self.support()[0], np.clip(x, *self.support())) / self._mass

    def sf(self, x: np.ndarray) -> np.ndarray:
        return self._between(np.clip(x, *self.support()), self.support()[1]) / self._mass

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        inside = (x >= self.low) & (x <= self.high)
        return np.where(inside, self.parent.logpdf(x) - np.log(self._mass), -np.inf)

    def support(self) -> tuple[Any, Any]:
        low, high = self.parent.support()
        return np.maximum(low, self.low), np.minimum(high, self.high)

    def has_variance(self) -> bool:
        return bool(np.isfinite(self.support()).all()) or self.parent.has_variance()

    def measured_range(self) -> tuple[float, float] | None:
        return self.parent.measured_range()

    def _between(self, start: Any, end: Any) -> np.ndarray:
        parent = self.parent
        below = parent.cdf(start)
        mass = np.where(below < 0.5, parent.cdf(end) - below, parent.sf(start) - parent.sf(end))
        # Next to a cut the difference cancels, and the midpoint rule is the more accurate.
        with np.errstate(all="ignore"):
            sliver = (end - start) * np.exp(parent.logpdf((start + end) / 2))
        return np.where(mass < 1e-5 * np.minimum(below, parent.sf(end)), sliver, mass)

    def _guess_quantile(self, z: np.ndarray) -> np.ndarray:
        low, high = self.support()
        below = self.parent.cdf(low) + self._mass * special.ndtr(z)
        above = self.parent.sf(high) + self._mass * special.ndtr(-z)
        score = np.where(below < above, special.ndtri(below), -special.ndtri(above))
        return self.parent._guess_quantile(score)


def _ends(low: float | None, high: float | None) -> tuple[float, float]:
    return (
        -np.inf if low is None else require_number("Truncated: low", low),
        np.inf if high is None else require_number("Truncated: high", high),
    )
