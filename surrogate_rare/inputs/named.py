"""The common laws, by named keywords: moments or native parameters, never a guess."""

from typing import Any, ClassVar

import numpy as np
from scipy import optimize, special, stats

from surrogate_rare.errors import InputError
from surrogate_rare.inputs.marginal import ScipyMarginal

_POSITIVE = {"std", "cov", "scale", "shape", "rate", "log_std", "alpha", "beta"}


class NamedLaw(ScipyMarginal):
    """A law given as `mean` with `std` or `cov`, or by its native parameters.

    Parameters may be arrays, inside a `Conditional`.
    """

    native: ClassVar[tuple[str, ...]] = ()
    optional: ClassVar[tuple[str, ...]] = ()

    def __init__(self, *positional: Any, **parameters: Any) -> None:
        self.parameters = parameters
        if positional:
            raise self._error(f"parameters need their names. {self._usage()}")
        values = {name: self._checked(name, value) for name, value in parameters.items()}
        super().__init__(self._build(values))

    def __repr__(self) -> str:
        words = ", ".join(f"{name}={value}" for name, value in self.parameters.items())
        return f"{type(self).__name__}({words})"

    def _build(self, values: dict[str, Any]) -> Any:
        given = set(values) - set(self.optional)
        if given == {"mean", "cov"}:
            if np.any(values["mean"] == 0):
                raise self._error("cov needs a mean other than 0. Give std instead.")
            values["std"] = values.pop("cov") * np.abs(values["mean"])
            return self._from_moments(**values)
        if given == {"mean", "std"}:
            return self._from_moments(**values)
        if self.native and given == set(self.native):
            return self._from_native(**values)
        raise self._error(f"got {', '.join(values) or 'no parameters'}. {self._usage()}")

    _from_moments: Any
    _from_native: Any

    def _usage(self) -> str:
        native = f", or {' with '.join(self.native)}" if self.native else ""
        optional = f" (optional: {', '.join(self.optional)})" if self.optional else ""
        return f"Give mean with std or cov{native}{optional}."

    def _error(self, message: str) -> InputError:
        return InputError(f"{type(self).__name__}: {message}")

    def _checked(self, name: str, value: Any) -> Any:
        number = np.asarray(value)
        if number.dtype.kind not in "iuf" or not np.isfinite(number).all():
            raise self._error(f"{name} must be a finite number, not {value!r}.")
        if name in _POSITIVE and np.any(number <= 0):
            fix = " For an input that does not vary, give a plain number." * (name == "std")
            raise self._error(f"{name} must be positive, not {number.min()}.{fix}")
        return number.astype(float)[()]

    def _gap(self, upper_name: str, upper: Any, lower_name: str, lower: Any) -> Any:
        if np.any(upper <= lower):
            raise self._error(f"{upper_name} ({upper}) must be above {lower_name} ({lower}).")
        return upper - lower


class Normal(NamedLaw):
    """`mean` with `std` or `cov`."""

    def _from_moments(self, mean: Any, std: Any) -> Any:
        return stats.norm(mean, std)


class LogNormal(NamedLaw):
    """Moments of the input itself, or `log_mean` and `log_std` of its logarithm.

    `low` shifts the lower end from 0.
    """

    native, optional = ("log_mean", "log_std"), ("low",)

    def _from_moments(self, mean: Any, std: Any, low: Any = 0.0) -> Any:
        excess = self._gap("mean", mean, "low", low)
        variance = np.log1p((std / excess) ** 2)
        return self._from_native(np.log(excess) - variance / 2, np.sqrt(variance), low)

    def _from_native(self, log_mean: Any, log_std: Any, low: Any = 0.0) -> Any:
        return stats.lognorm(log_std, low, np.exp(log_mean))


class Uniform(NamedLaw):
    """Moments, or `low` and `high`."""

    native = ("low", "high")

    def _from_moments(self, mean: Any, std: Any) -> Any:
        return self._from_native(mean - np.sqrt(3) * std, mean + np.sqrt(3) * std)

    def _from_native(self, low: Any, high: Any) -> Any:
        return stats.uniform(low, self._gap("high", high, "low", low))


class Gumbel(NamedLaw):
    """The law of maxima: moments, or `location` and `scale`."""

    native = ("location", "scale")

    def _from_moments(self, mean: Any, std: Any) -> Any:
        scale = std * np.sqrt(6) / np.pi
        return self._from_native(mean - np.euler_gamma * scale, scale)

    def _from_native(self, location: Any, scale: Any) -> Any:
        return stats.gumbel_r(location, scale)


class Weibull(NamedLaw):
    """The law of minima: moments, or `shape` and `scale`. `low` shifts the lower end from 0."""

    native, optional = ("shape", "scale"), ("low",)

    def _from_moments(self, mean: Any, std: Any, low: Any = 0.0) -> Any:
        excess = self._gap("mean", mean, "low", low)
        shape = np.vectorize(self._shape)(std / excess)[()]
        return self._from_native(shape, excess / special.gamma(1 + 1 / shape), low)

    def _from_native(self, shape: Any, scale: Any, low: Any = 0.0) -> Any:
        return stats.weibull_min(shape, low, scale)

    def _shape(self, cov: float) -> float:
        if not 1e-6 <= cov <= 1e6:
            raise self._error(f"std / mean is {cov:g}; it must lie between 1e-6 and 1e6.")

        def mismatch(log_shape: float) -> float:
            step = np.exp(-log_shape)
            return special.gammaln(1 + 2 * step) - 2 * special.gammaln(1 + step) - np.log1p(cov**2)

        return np.exp(optimize.brentq(mismatch, -5, 16, xtol=1e-14))


class Gamma(NamedLaw):
    """Moments, or `shape` and `scale`. `low` shifts the lower end from 0."""

    native, optional = ("shape", "scale"), ("low",)

    def _from_moments(self, mean: Any, std: Any, low: Any = 0.0) -> Any:
        excess = self._gap("mean", mean, "low", low)
        return self._from_native((excess / std) ** 2, std**2 / excess, low)

    def _from_native(self, shape: Any, scale: Any, low: Any = 0.0) -> Any:
        return stats.gamma(shape, low, scale)


class Beta(NamedLaw):
    """Moments, or `alpha` and `beta`, between `low` (0) and `high` (1)."""

    native, optional = ("alpha", "beta"), ("low", "high")

    def _from_moments(self, mean: Any, std: Any, low: Any = 0.0, high: Any = 1.0) -> Any:
        below, above = self._gap("mean", mean, "low", low), self._gap("high", high, "mean", mean)
        self._gap("the largest std in this range", np.sqrt(below * above), "std", std)
        size = (below * above / std**2 - 1) / (high - low)
        return self._from_native(below * size, above * size, low, high)

    def _from_native(self, alpha: Any, beta: Any, low: Any = 0.0, high: Any = 1.0) -> Any:
        return stats.beta(alpha, beta, low, self._gap("high", high, "low", low))


class Exponential(NamedLaw):
    """`mean` or `rate`, starting at `low` (0). With `std` or `cov` it starts at mean - std."""

    native, optional = ("rate",), ("low",)

    def _build(self, values: dict[str, Any]) -> Any:
        if set(values) - {"low"} == {"mean"}:
            low = values.get("low", 0.0)
            return stats.expon(low, self._gap("mean", values["mean"], "low", low))
        return super()._build(values)

    def _from_moments(self, mean: Any, std: Any, low: Any = None) -> Any:
        if low is not None:
            raise self._error("mean and std already fix low. Leave out one of the three.")
        return stats.expon(mean - std, std)

    def _from_native(self, rate: Any, low: Any = 0.0) -> Any:
        return stats.expon(low, 1 / rate)

    def _usage(self) -> str:
        return "Give mean or rate (optional: low), or mean with std or cov."
