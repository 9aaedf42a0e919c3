"""Dependence by the Nataf model: the Gaussian copula that gives the stated Pearson correlations."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy import optimize, stats

from surrogate_rare.errors import InputError, require_number, unknown_name
from surrogate_rare.inputs.discrete import Discrete
from surrogate_rare.inputs.marginal import Marginal
from surrogate_rare.inputs.table import NODES

_TERMS = 100


def copula_factor(
    correlation: Mapping[tuple[str, str], float], laws: Mapping[str, Any]
) -> np.ndarray:
    """The Cholesky factor of the copula's correlation matrix, over the random inputs `laws`."""
    names = list(laws)
    matrix = np.eye(len(names))
    expansion = cache(lambda name: _hermite_expansion(name, laws[name]))
    for pair, value in stated_pairs("correlation", correlation).items():
        for name in pair:
            if name not in laws:
                raise unknown_name("random input in correlation:", name, names)
        i, j = map(names.index, pair)
        series = expansion(pair[0]) * expansion(pair[1])
        matrix[i, j] = matrix[j, i] = _copula_correlation(pair, value, series)
    return factor_of("correlation", matrix, names)


def stated_pairs(field: str, given: Any) -> dict[tuple[str, str], float]:
    if not isinstance(given, Mapping):
        raise InputError(f'{field} maps pairs of names to numbers: {{("load", "span"): 0.4}}.')
    pairs: dict[tuple[str, str], float] = {}
    for pair, value in given.items():
        if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
            raise InputError(f"{field}: {pair!r} must be a pair of two different input names.")
        pairs[pair] = require_number(f"{field} of {pair}", value)
        if pairs.get((pair[1], pair[0]), value) != value:
            raise InputError(f"{field} of {pair} is given twice, differently. Keep one.")
    return pairs


def factor_of(field: str, matrix: np.ndarray, names: Sequence[str]) -> np.ndarray:
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise _contradiction(field, matrix, list(names)) from None


def require_own_order(field: str, name: str, law: Any) -> None:
    """A copula ties the inputs' ranks, so each needs a law of its own that rises with its score."""
    if not isinstance(law, Marginal):
        raise InputError(
            f"{field}: {name!r} is conditional. Put its dependence in its own law instead."
        )
    if isinstance(law, Discrete) and not law.is_ordered:
        fault = "is text" if law.texts else "has a rare value between likelier ones"
        raise InputError(
            f"{field}: {name!r} {fault}. Make the other input depend on it, by sr.Conditional."
        )


def _hermite(z: np.ndarray) -> np.ndarray:
    """The orthonormal polynomials from degree 0, a row each, times the normal density."""
    rows = [np.ones_like(z), z]
    for k in range(1, _TERMS):
        rows.append((z * rows[k] - np.sqrt(k) * rows[k - 1]) / np.sqrt(k + 1))
    return np.array(rows) * stats.norm.pdf(z)


@cache
def _weighted_hermite() -> np.ndarray:
    return _hermite(NODES)[1:]


def _hermite_expansion(name: str, law: Any) -> np.ndarray:
    """The standardised input in orthonormal Hermite polynomials of its normal score."""
    require_own_order("correlation", name, law)
    if isinstance(law, Discrete):  # a staircase, whose terms are sums over its steps
        terms = _hermite(law.edges)[:-1] @ np.diff(law.values) / np.sqrt(np.arange(1, _TERMS + 1))
        variance = law.chances @ (law.values - law.chances @ law.values) ** 2
        return terms / np.sqrt(variance or 1.0)
    if not law.has_variance():
        raise InputError(
            f"correlation: {name!r} has no finite variance, so no Pearson correlation. "
            "Truncate it, or use sr.copulas or sr.Conditional."
        )
    values = NODES if law.normal_moments() else law.table.values
    terms = _weighted_hermite() @ (values - np.median(values))
    return terms / np.linalg.norm(terms)


def _copula_correlation(pair: tuple[str, str], wanted: float, series: np.ndarray) -> float:
    """By Mehler's formula, the physical correlation is a power series in the copula's."""
    physical = np.polynomial.Polynomial(np.r_[0.0, series])
    lowest, highest = physical(-1.0), physical(1.0)
    if not lowest + 1e-12 < wanted < highest - 1e-12:
        raise InputError(
            f"correlation of {pair} is {wanted}, but with these two laws it must lie strictly "
            f"between {lowest:.6g} and {highest:.6g}."
        )
    return optimize.brentq(physical - wanted, -1.0, 1.0, xtol=1e-15)


def _contradiction(field: str, matrix: np.ndarray, names: list[str]) -> InputError:
    weakest = np.linalg.eigh(matrix).eigenvectors[:, 0]
    involvement = np.abs(np.triu(matrix, 1) * np.outer(weakest, weakest))
    rows, columns = np.nonzero(involvement >= 0.2 * involvement.max())
    pairs = ", ".join(str((names[i], names[j])) for i, j in zip(rows[:6], columns, strict=False))
    return InputError(
        f"{field} is not positive definite: the pairs {pairs} contradict each other. "
        "Weaken them, or state the pairs they imply (those left out count as 0)."
    )
