"""Copulas of the form psi(t_1 + ... + t_d), where psi(t_i) is the probability below input i.

A probability v is held as -log v, and a t as its logarithm. Both then keep their digits in either
tail, where v itself would round to 1.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import ClassVar, Literal

import numpy as np
from scipy import integrate, optimize, special
from torch import Tensor

from surrogate_rare.errors import InputError, require_number, unknown_name
from surrogate_rare.inputs.copulas.base import FARTHEST, Copula
from surrogate_rare.tensors import to_numpy, to_tensor

MOST_INPUTS = 50  # the coefficients of psi's derivatives grow as a factorial
MOST_TAU = 0.95

Tail = Literal["lower", "upper"]


class _Archimedean(Copula):
    independent_at: ClassVar[float] = 0.0

    def __init__(
        self, names: Sequence[str], theta: float | None, tau: float | None, *, mirrored: bool
    ) -> None:
        kind = type(self).__name__
        is_list = isinstance(names, list | tuple) and all(isinstance(n, str) for n in names)
        if not is_list or not 2 <= len(set(names)) == len(names) <= MOST_INPUTS:
            raise InputError(
                f"{kind}: names must list from 2 to {MOST_INPUTS} different inputs, as in "
                f'{kind}(["load", "wind"], tau=0.5), not {names!r}.'
            )
        if (theta is None) == (tau is None):
            raise InputError(f"{kind}: give either theta or Kendall's tau.")
        self.names, self._sign = tuple(names), -1.0 if mirrored else 1.0
        field, given = ("theta", theta) if tau is None else ("tau", tau)
        value = require_number(f"{kind}: {field}", given)
        ends = (self.independent_at, self._from_tau(MOST_TAU)) if tau is None else (0, MOST_TAU)
        if not ends[0] < (abs(value) if self._may_oppose else value) <= ends[1] * (1 + 1e-9):
            either = ", with either sign" if self._may_oppose else ""
            raise InputError(
                f"{kind}: {field} must be above {ends[0]:g} and at most {ends[1]:.3g}{either}, "
                f"not {given}."
            )
        self.theta = value if tau is None else math.copysign(self._from_tau(abs(value)), value)

    def __repr__(self) -> str:
        kind = type(self).__name__
        return f"{kind}({list(self.names)}, theta={self.theta:.6g}), which {self.tails}"

    def tied(self, u: Tensor) -> Tensor:
        given = self._minus_logs(u)
        log_t = [self._log_t(given[0])]
        log_sum = log_t[0]
        for n in range(1, len(given)):
            log_t.append(self._solved(n, log_sum, given[n]))
            log_sum = np.logaddexp(log_sum, log_t[-1])
        return self._scores(self._minus_log_psi(np.array(log_t)), u)

    def untied(self, z: Tensor) -> Tensor:
        given = self._minus_logs(z)
        log_t = self._log_t(given)
        log_sums = np.logaddexp.accumulate(log_t)
        later = [self._conditional(n, log_sums[n - 1], log_t[n]) for n in range(1, len(given))]
        return self._scores(np.array([given[0], *later]), z)

    def log_density(self, z: Tensor) -> Tensor:
        log_t = self._log_t(self._minus_logs(z))
        joint = self._log_derivative(len(log_t), np.logaddexp.reduce(log_t))
        return to_tensor(joint - sum(self._log_derivative(1, each) for each in log_t), z.device)

    @property
    def _may_oppose(self) -> bool:
        return False

    def _minus_logs(self, z: Tensor) -> np.ndarray:
        """A row an input."""
        return -special.log_ndtr(self._sign * to_numpy(z).T.clip(-FARTHEST, FARTHEST))

    def _scores(self, minus_logs: np.ndarray, like: Tensor) -> Tensor:
        z = self._sign * special.ndtri_exp(-minus_logs.clip(0).T)
        return to_tensor(z.clip(-FARTHEST, FARTHEST), like.device)

    def _solved(self, n: int, log_sum: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The log t at which `_conditional` is as `wanted`.

        By Newton's steps, since in logarithms it is nearly straight. SciPy's root finder would
        take most of a study's time.
        """

        def log_slope(log_total: np.ndarray) -> np.ndarray:
            return self._log_derivative(n + 1, log_total) - self._log_derivative(n, log_total)

        with np.errstate(all="ignore"):
            low, high = self._bracket(n, log_sum, wanted)
            found, rows = (np.log(wanted) - log_slope(log_sum)).clip(low, high), np.arange(len(low))
            for _ in range(100):
                at, total = found[rows], log_sum[rows]
                reached = self._conditional(n, total, at)
                miss = np.log(reached / wanted[rows])
                low, high = np.where(miss < 0, at, low), np.where(miss < 0, high, at)
                ahead = at - miss * reached / np.exp(at + log_slope(np.logaddexp(total, at)))
                left = ~(np.abs(ahead - at) < 1e-6)  # the step after would be below 1e-12
                found[rows] = np.where(
                    left & ~((low < ahead) & (ahead < high)), (low + high) / 2, ahead
                )
                rows, low, high = rows[left], low[left], high[left]
                if not len(rows):
                    break
        return found

    def _bracket(self, n: int, log_sum: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, ...]:
        raise NotImplementedError

    @staticmethod
    @abstractmethod
    def _from_tau(tau: float) -> float: ...

    @abstractmethod
    def _log_t(self, minus_log: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _minus_log_psi(self, log_t: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _log_derivative(self, n: int, log_t: np.ndarray) -> np.ndarray:
        """Of psi's n-th, in size and up to a constant."""

    @abstractmethod
    def _conditional(self, n: int, log_sum: np.ndarray, log_t: np.ndarray) -> np.ndarray:
        """Minus the log probability below an input, given `n` others whose t have that sum.

        It is the fall in `_log_derivative` from the sum to the sum plus t, with no cancellation.
        """


def _is_mirrored(kind: str, tail: str, own: str) -> bool:
    if tail not in ("lower", "upper"):
        raise unknown_name(f"tail of {kind}:", tail, ["lower", "upper"])
    return tail != own


def _log_expm1(x: np.ndarray) -> np.ndarray:
    return x + np.log(-np.expm1(-x))


class Clayton(_Archimedean):
    """It ties the lower tails of the inputs `names`, or with `tail="upper"` the upper ones.

    Give `theta`, above 0, or Kendall's `tau`.
    """

    def __init__(
        self,
        names: Sequence[str],
        theta: float | None = None,
        *,
        tau: float | None = None,
        tail: Tail = "lower",
    ) -> None:
        super().__init__(names, theta, tau, mirrored=_is_mirrored("Clayton", tail, "lower"))

    @property
    def tail_dependence(self) -> tuple[float, float]:
        tied = 2 ** (-1 / self.theta)
        return (tied, 0.0) if self._sign > 0 else (0.0, tied)

    @staticmethod
    def _from_tau(tau: float) -> float:
        return 2 * tau / (1 - tau)

    def _log_t(self, minus_log: np.ndarray) -> np.ndarray:
        return _log_expm1(self.theta * minus_log)

    def _minus_log_psi(self, log_t: np.ndarray) -> np.ndarray:
        return np.logaddexp(0, log_t) / self.theta

    def _log_derivative(self, n: int, log_t: np.ndarray) -> np.ndarray:
        return -(1 / self.theta + n) * np.logaddexp(0, log_t)

    def _conditional(self, n: int, log_sum: np.ndarray, log_t: np.ndarray) -> np.ndarray:
        return (1 / self.theta + n) * np.logaddexp(0, log_t - np.logaddexp(0, log_sum))

    def _solved(self, n: int, log_sum: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        return np.logaddexp(0, log_sum) + _log_expm1(wanted / (1 / self.theta + n))


class Gumbel(_Archimedean):
    """It ties the upper tails of the inputs `names`, or with `tail="lower"` the lower ones.

    Give `theta`, above 1, or Kendall's `tau`.
    """

    independent_at = 1.0

    def __init__(
        self,
        names: Sequence[str],
        theta: float | None = None,
        *,
        tau: float | None = None,
        tail: Tail = "upper",
    ) -> None:
        super().__init__(names, theta, tau, mirrored=_is_mirrored("Gumbel", tail, "upper"))

    @property
    def tail_dependence(self) -> tuple[float, float]:
        tied = 2 - 2 ** (1 / self.theta)
        return (0.0, tied) if self._sign > 0 else (tied, 0.0)

    @staticmethod
    def _from_tau(tau: float) -> float:
        return 1 / (1 - tau)

    def _log_t(self, minus_log: np.ndarray) -> np.ndarray:
        return self.theta * np.log(minus_log)

    def _minus_log_psi(self, log_t: np.ndarray) -> np.ndarray:
        return np.exp(log_t / self.theta)

    def _log_terms(self, n: int, log_t: np.ndarray) -> np.ndarray:
        """The n-th derivative is psi / t^n times a sum of powers of -log psi, from 1 to n."""
        return _log_coefficients(n, self.theta) + np.outer(np.arange(1, n + 1) / self.theta, log_t)

    def _log_derivative(self, n: int, log_t: np.ndarray) -> np.ndarray:
        terms = _log_sum(self._log_terms(n, log_t))
        return terms - self._minus_log_psi(log_t) - n * log_t

    def _conditional(self, n: int, log_sum: np.ndarray, log_t: np.ndarray) -> np.ndarray:
        rise = np.logaddexp(0, log_t - log_sum)
        falls = np.outer(n - np.arange(1, n + 1) / self.theta, rise)
        own = self._minus_log_psi(log_sum) * np.expm1(rise / self.theta)
        return own + _fall(self._log_terms(n, log_sum), falls)

    def _bracket(self, n: int, log_sum: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each of the two parts of `_conditional` bounds the rise, which at most doubles it."""

        def rise(share: float) -> np.ndarray:
            return self.theta * np.log1p(share * wanted / self._minus_log_psi(log_sum))

        ends = np.minimum(rise(0.4), 0.4 * wanted / n), rise(1.1)
        return tuple(log_sum + _log_expm1(each) for each in ends)


class Frank(_Archimedean):
    """It ties the inputs `names` in the middle, and in neither tail.

    Give `theta` or Kendall's `tau`. For a pair, they may be negative.
    """

    def __init__(
        self, names: Sequence[str], theta: float | None = None, *, tau: float | None = None
    ) -> None:
        super().__init__(names, theta, tau, mirrored=False)

    @property
    def tail_dependence(self) -> tuple[float, float]:
        return 0.0, 0.0

    @property
    def _may_oppose(self) -> bool:
        return len(self.names) == 2

    @staticmethod
    def _from_tau(tau: float) -> float:
        def miss(theta: float) -> float:
            excess = integrate.quad(lambda x: x / math.expm1(x) - 1 + x / 2, 0, theta)[0]
            return 4 * excess / theta**2 - tau

        return 9 * tau if tau < 1e-4 else optimize.brentq(miss, 1e-4, 100, xtol=1e-13)

    def _log_t(self, minus_log: np.ndarray) -> np.ndarray:
        theta, v, rest = self.theta, np.exp(-minus_log), -np.expm1(-minus_log)
        return np.log(np.log1p(-np.expm1(-theta * rest) / np.expm1(theta * v)))

    def _minus_log_psi(self, log_t: np.ndarray) -> np.ndarray:
        theta, t = self.theta, np.exp(log_t)
        v, rest = np.log1p(self._odds(t)) / theta, np.log1p(-np.expm1(theta) * np.expm1(-t)) / theta
        if theta < 0:  # both logarithms may then be of nearly 0, and each has a better form
            v = -np.log1p(np.expm1(-theta) * np.exp(-t)) / theta
            rest = np.where(rest * theta < -1, 1 - v, rest)
        return np.where(v < 0.5, -np.log(v), -np.log1p(-rest.clip(max=0.6)))

    def _odds(self, t: np.ndarray) -> np.ndarray:
        """y / (1 - y), where psi is -log(1 - y) / theta."""
        return -np.expm1(-self.theta) * np.exp(-t) / self._rest(t)

    def _rest(self, t: np.ndarray) -> np.ndarray:
        return np.exp(-self.theta - t) - np.expm1(-t)

    def _log_terms(self, n: int, t: np.ndarray) -> np.ndarray:
        """The n-th derivative is y / (1 - y)^n times an Eulerian polynomial in y."""
        numbers = _eulerian_numbers(n - 1)
        log_y = math.log(abs(math.expm1(-self.theta))) - t
        return np.log(numbers)[:, None] + np.outer(np.arange(len(numbers)), log_y)

    def _log_derivative(self, n: int, log_t: np.ndarray) -> np.ndarray:
        t = np.exp(log_t)
        return _log_sum(self._log_terms(n, t)) - t - n * np.log(self._rest(t))

    def _conditional(self, n: int, log_sum: np.ndarray, log_t: np.ndarray) -> np.ndarray:
        total, t = np.exp(log_sum), np.exp(log_t)
        if self.theta < 0:  # a pair, for which the terms below would cancel
            return np.logaddexp(0, _log_expm1(t) - np.log(self._rest(total)))
        terms = self._log_terms(n, total)
        polynomial = _fall(terms, np.outer(np.arange(len(terms)), t))
        return t + n * np.log1p(-self._odds(total) * np.expm1(-t)) + polynomial

    def _bracket(self, n: int, log_sum: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, ...]:
        """The slope of `_conditional` by t lies between 1 and its value at 0."""
        steep = 1 / self._rest(np.exp(log_sum))
        return np.log(wanted / (3 * n * steep.clip(1))), np.log(2 * wanted / steep.clip(max=1))


def _log_sum(log_terms: np.ndarray) -> np.ndarray:
    """Over the rows, in a fraction of the time that SciPy's takes."""
    largest = log_terms.max(0)
    return largest if len(log_terms) == 1 else largest + np.log(np.exp(log_terms - largest).sum(0))


def _fall(log_terms: np.ndarray, falls: np.ndarray) -> np.ndarray:
    """Of the logarithm of a sum, when those of its terms fall by `falls`."""
    if len(log_terms) == 1:
        return falls[0]
    log_shares = log_terms - _log_sum(log_terms)
    lost = -(np.exp(log_shares) * np.expm1(-falls)).sum(0)
    large = -_log_sum(log_shares - falls)
    return np.where(lost < 0.5, -np.log1p(-lost.clip(max=0.5)), large)


@lru_cache
def _log_coefficients(n: int, theta: float) -> np.ndarray:
    coefficients = np.eye(n + 1)[0]
    for k in range(n):
        coefficients = (k - np.arange(n + 1) / theta) * coefficients + np.roll(
            coefficients, 1
        ) / theta
    return np.log(coefficients[1:, None].clip(1e-300))


@cache
def _eulerian_numbers(n: int) -> np.ndarray:
    row = np.ones(1)
    for size in range(2, n + 1):
        k = np.arange(size)
        row = (k + 1) * np.r_[row, 0] + (size - k) * np.r_[0, row]
    return row
