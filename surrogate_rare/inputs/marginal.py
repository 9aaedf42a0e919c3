"""One input's law, and its exact map to a standard normal variable."""

from abc import ABC, abstractmethod
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special, stats

from surrogate_rare.errors import InputError
from surrogate_rare.inputs.far_tails import FAR, FarTail
from surrogate_rare.inputs.table import QuantileTable

FARTHEST = 37.0  # the normal tail underflows beyond this


class Marginal(ABC):
    """A continuous law. Each tail is computed from its own side, so both stay accurate."""

    is_continuous = True

    @abstractmethod
    def cdf(self, x: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def sf(self, x: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def logpdf(self, x: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def support(self) -> tuple[Any, Any]: ...

    @abstractmethod
    def _guess_quantile(self, z: np.ndarray) -> np.ndarray:
        """A quick `from_standard`, which may be wrong or NaN in places."""

    def normal_moments(self) -> tuple[float, float] | None:
        """The mean and standard deviation if the law is normal, whose map needs no table."""
        return None

    def has_variance(self) -> bool:
        return True

    def measured_range(self) -> tuple[float, float] | None:
        """For a law that only smooths data, their range: beyond it the law is a guess."""
        return None

    @cached_property
    def table(self) -> QuantileTable:
        return QuantileTable.build(self.from_standard, self.logpdf)

    def to_standard(self, x: np.ndarray) -> np.ndarray:
        """Finite on the whole support, ends included; NaN outside it."""
        low, high = self.support()
        z = self._score(np.clip(x, np.nextafter(low, high), np.nextafter(high, low)))
        return np.where((x < low) | (x > high), np.nan, np.clip(z, -FARTHEST, FARTHEST))

    def from_standard(self, z: np.ndarray) -> np.ndarray:
        z = np.clip(z, -FARTHEST, FARTHEST)
        with np.errstate(all="ignore"):
            x = np.clip(self._guess_quantile(z), *self.support())
            # Many laws invert the upper tail as ppf(1 - q), which is lost beyond z = 6 or so.
            slack = 4 * np.spacing(np.abs(x))
            wrong = ~((self._score(x - slack) - 1e-9 < z) & (z < self._score(x + slack) + 1e-9))
            if wrong.any() and self._is_batch():
                x = np.where(wrong, self._bisect(z), x)
            elif wrong.any():
                x[wrong] = self._bisect(z[wrong])
        return x

    def _is_batch(self) -> bool:
        """Whether the parameters are arrays: one law a point, as in a conditional input."""
        return np.ndim(self.support()[0]) > 0

    def _score(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            below, above = self.cdf(x), self.sf(x)
            return np.where(below < above, special.ndtri(below), -special.ndtri(above))

    def _bisect(self, z: np.ndarray) -> np.ndarray:
        """Bisects on the rank of x among all floats, so 64 steps reach the last bit."""
        low, high = (
            _float_rank(np.broadcast_to(np.clip(end, -1e150, 1e150), z.shape).astype(float))
            for end in self.support()
        )
        for _ in range(64):
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            x = _float_rank(middle).view(np.float64)
            score = self._score(x)
            short = np.where(np.isnan(score), x < 0, score < z)  # NaN is overflow, far out
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return _float_rank(high).view(np.float64)


def _float_rank(values: np.ndarray) -> np.ndarray:
    """Integers that sort as the floats do. Applied to those integers, gives the floats' bits."""
    bits = values.view(np.int64)
    return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)


class _LibraryMarginal(Marginal):
    """One of SciPy's laws. A far tail that it loses to rounding comes from its density."""

    @abstractmethod
    def _own_tail(self, upper: bool, x: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _own_quantile(self, upper: bool, tail: Any) -> np.ndarray: ...

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return self._tail(False, x)

    def sf(self, x: np.ndarray) -> np.ndarray:
        return self._tail(True, x)

    def _tail(self, upper: bool, x: np.ndarray) -> np.ndarray:
        own, far = partial(self._own_tail, upper), self._far_tails[upper]
        return own(x) if far is None else far.mend(own, x)

    @cached_property
    def _far_tails(self) -> list[FarTail | None]:
        if self._is_batch():
            return [None, None]
        median, tails = float(self._own_quantile(False, 0.5)), []
        for upper, end in zip((False, True), self.support(), strict=True):
            far = FarTail(self.logpdf, median, float(self._own_quantile(upper, FAR)), float(end))
            tails.append(far if self._needs(far, upper) else None)
        return tails

    def _needs(self, far: FarTail, upper: bool) -> bool:
        return far.improves_on(partial(self._own_tail, upper))

    def _guess_quantile(self, z: np.ndarray) -> np.ndarray:
        tail = special.ndtr(-np.abs(z))
        return np.where(z < 0, self._own_quantile(False, tail), self._own_quantile(True, tail))


class ScipyMarginal(_LibraryMarginal):
    """A frozen `scipy.stats` distribution."""

    def __init__(self, law: Any) -> None:
        self.law = law

    def __repr__(self) -> str:
        words = [*map(str, self.law.args), *(f"{k}={v}" for k, v in self.law.kwds.items())]
        return f"{self.law.dist.name}({', '.join(words)})"

    def _own_tail(self, upper: bool, x: np.ndarray) -> np.ndarray:
        return self.law.sf(x) if upper else self.law.cdf(x)

    def _own_quantile(self, upper: bool, tail: Any) -> np.ndarray:
        return self.law.isf(tail) if upper else self.law.ppf(tail)

    def _needs(self, far: FarTail, upper: bool) -> bool:
        falls_back = upper and not self._defines("_sf")  # on 1 - cdf
        return falls_back or super()._needs(far, upper)

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        return self.law.logpdf(x)

    def support(self) -> tuple[Any, Any]:
        return self.law.support()

    def normal_moments(self) -> tuple[float, float] | None:
        if isinstance(self.law.dist, type(stats.norm)):
            return float(self.law.mean()), float(self.law.std())
        return None

    def has_variance(self) -> bool:
        return bool(np.isfinite(self.law.var()))

    def _defines(self, hook: str) -> bool:
        return getattr(type(self.law.dist), hook) is not getattr(stats.rv_continuous, hook)

    def _guess_quantile(self, z: np.ndarray) -> np.ndarray:
        if not self._defines("_ppf"):  # SciPy would search for one root at a time
            return np.full(z.shape, np.nan)
        return super()._guess_quantile(z)


class RandomVariableMarginal(_LibraryMarginal):
    """One of SciPy's newer random variables, such as `stats.Normal(mu=0, sigma=1)`."""

    def __init__(self, variable: Any) -> None:
        self.variable = variable

    def __repr__(self) -> str:
        return str(self.variable)

    def _own_tail(self, upper: bool, x: np.ndarray) -> np.ndarray:
        return self.variable.ccdf(x) if upper else self.variable.cdf(x)

    def _own_quantile(self, upper: bool, tail: Any) -> np.ndarray:
        return self.variable.iccdf(tail) if upper else self.variable.icdf(tail)

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        return self.variable.logpdf(x)

    def support(self) -> tuple[Any, Any]:
        return self.variable.support()

    def has_variance(self) -> bool:
        return bool(np.isfinite(self.variable.variance()))


def as_marginal(field: str, law: Any, *, batch: bool = False) -> Marginal:
    """Whatever the user gave as a distribution, checked. `batch` allows array parameters."""
    marginal: Marginal
    if isinstance(law, Marginal) and law.is_continuous:
        marginal = law
    elif isinstance(getattr(law, "dist", None), stats.rv_continuous):
        marginal = ScipyMarginal(law)
    elif isinstance(law, stats.rv_continuous) and not law.numargs:
        marginal = ScipyMarginal(law())
    elif hasattr(law, "iccdf") and not isinstance(law, type) and not is_discrete_variable(law):
        marginal = RandomVariableMarginal(law)
    else:
        raise InputError(
            f"{field} must be a continuous distribution with its parameters, such as "
            f"sr.Normal(mean=0, std=1) or scipy.stats.norm(0, 1), not {law!r}."
        )
    if np.isnan(marginal.support()).any():
        raise InputError(
            f"{field} has parameters that its distribution does not allow: {marginal!r}. "
            "A std or scale must be positive."
        )
    if marginal._is_batch() and not batch:
        raise InputError(f"{field} has array parameters. Give each input a law of its own.")
    return marginal


def is_discrete_variable(variable: Any) -> bool:
    """By its class, which SciPy does not export: the `pmf` of a transformed law never returns."""
    return any(kind.__name__ == "DiscreteDistribution" for kind in type(variable).__mro__)
