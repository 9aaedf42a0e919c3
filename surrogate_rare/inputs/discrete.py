"""Inputs with separate states: counts, and choices of numbers or of text."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from scipy import special, stats

from surrogate_rare.errors import InputError, require_number
from surrogate_rare.inputs.columns import code_of, require_text
from surrogate_rare.inputs.marginal import Marginal, is_discrete_variable

MOST_STATES = 1_000_000
MOST_TEXTS = 200  # each is a coordinate of the surrogate
FEW_STATES = 8  # of those that are not `REMOTE`. With more, neighbours tell of each other
REMOTE = 1e-9
NEGLIGIBLE = 1e-25  # a count's range ends where its chances fall below this
HOLLOW = 0.1  # a state this much rarer than those on both sides would be lost between them


class Discrete(Marginal):
    """Each state takes one cell of a standard normal axis, in the order of `values`.

    That is their own order, unless a rare state would be a thin slice which samplers miss, or they
    are `texts`. Then the likeliest is in the middle, and the rarest are at the ends.

    Attributes:
        edges, scores: Where the cells meet, and the median of each.
    """

    is_continuous = False

    def __init__(
        self, values: np.ndarray, chances: np.ndarray, label: str, texts: tuple[str, ...] = ()
    ) -> None:
        self._label, self.texts = label, texts
        rows = np.flatnonzero(chances > 0)
        rows = rows[np.argsort(values[rows])]
        peaks = np.minimum(*(np.maximum.accumulate(chances[rows][::s])[::s] for s in (1, -1)))
        self.is_ordered = not texts and bool((chances[rows] >= HOLLOW * peaks).all())
        if not self.is_ordered:
            rows = rows[np.argsort(chances[rows], kind="stable")]
            rows = np.r_[rows[::2], rows[1::2][::-1]]
        self.values, self.chances = values[rows], chances[rows] / chances[rows].sum()
        self._below = np.r_[0.0, self.chances.cumsum()[:-1]]
        self._above = np.r_[self.chances[::-1].cumsum()[::-1][1:], 0.0]
        self._by_value = np.argsort(self.values)
        every = np.arange(len(rows))
        self.edges, self.scores = self.within(every[1:], 0.0), self.within(every, 0.5)

    def __repr__(self) -> str:
        return self._label

    @property
    def is_categorical(self) -> bool:
        """Whether each state is a case of its own, which its neighbours say little about."""
        return bool(self.texts) or int((self.chances > REMOTE).sum()) <= FEW_STATES

    def within(self, states: np.ndarray, share: Any) -> np.ndarray:
        """The score at that `share` of the way through each state's probability."""
        below = self._below[states] + share * self.chances[states]
        above = self._above[states] + (1 - share) * self.chances[states]
        return np.where(below < above, special.ndtri(below), -special.ndtri(above))

    def states_of(self, x: Any) -> np.ndarray:
        """Each value's place in `values`, or -1. A value may have lost its last digits."""
        x = np.asarray(x)
        if x.dtype.kind == "U":
            distinct, rows = np.unique(x, return_inverse=True)
            x = np.array([code_of(text) for text in distinct])[rows]
        ordered = self.values[self._by_value]
        states = self._by_value[np.searchsorted((ordered[1:] + ordered[:-1]) / 2, x)]
        gap = np.diff(ordered).min(initial=1 + np.abs(ordered).max())
        slack = 0.0 if self.texts else np.clip(1e-5 * np.abs(x), 1e-9 * gap, 0.01 * gap)
        return np.where(np.abs(self.values[states] - x) <= slack, states, -1)

    def to_standard(self, x: np.ndarray) -> np.ndarray:
        states = self.states_of(x)
        return np.where(states < 0, np.nan, self.scores[states])

    def from_standard(self, z: np.ndarray) -> np.ndarray:
        return self.values[np.searchsorted(self.edges, z)]

    _guess_quantile = from_standard

    def cdf(self, x: np.ndarray) -> np.ndarray:
        totals = np.r_[0.0, self.chances[self._by_value].cumsum()]
        return totals[np.searchsorted(self.values[self._by_value], x, side="right")]

    def sf(self, x: np.ndarray) -> np.ndarray:
        totals = np.r_[self.chances[self._by_value][::-1].cumsum()[::-1], 0.0]
        return totals[np.searchsorted(self.values[self._by_value], x, side="right")]

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        """Of the chance, since there is no density."""
        states = self.states_of(x)
        return np.where(states < 0, -np.inf, np.log(self.chances[states]))

    def support(self) -> tuple[float, float]:
        return float(self.values.min()), float(self.values.max())

    def between(self, low: float, high: float) -> "Discrete":
        chances = self.chances * ((low <= self.values) & (self.values <= high))
        if self.texts or not chances.any():
            raise InputError(f"Truncated: {self!r} has no number from {low} to {high}.")
        return Discrete(self.values, chances, f"Truncated({self!r}, low={low}, high={high})")


class Choice(Discrete):
    """One of a few numbers, or of a few texts, each with its chance.

        sr.Choice({"ss": 0.05, "tt": 0.9, "ff": 0.05})

    The chances add up to 1. Given a list, they are equal.
    """

    def __init__(self, chances: Mapping[Any, float] | list[Any] | tuple[Any, ...]) -> None:
        if isinstance(chances, list | tuple | range | np.ndarray):
            states = list(chances)
            shares = [1 / len(states) for _ in states]
        elif isinstance(chances, Mapping):
            states, shares = list(chances), list(chances.values())
        else:
            raise InputError(
                f'Choice takes each value with its chance, as {{"ss": 0.1, "tt": 0.9}}, or a list '
                f"of values, not {chances!r}."
            )
        states = [each.item() if isinstance(each, np.generic) else each for each in states]
        texts = tuple(require_text("Choice: a value", s) for s in states if isinstance(s, str))
        is_number = (isinstance(each, Real) and math.isfinite(each) for each in states)
        if not states or (len(texts) < len(states) and not all(is_number)):
            raise InputError(f"Choice: the values must be all numbers or all text, not {states}.")
        if len(set(states)) < len(states):
            raise InputError(f"Choice: a value is given twice in {states}. Keep one.")
        if len(texts) > MOST_TEXTS:
            raise InputError(f"Choice has {len(texts)} texts. The limit is {MOST_TEXTS}.")
        for state, share in zip(states, shares, strict=True):
            if require_number(f"Choice: the chance of {state!r}", share) < 0:
                raise InputError(f"Choice: the chance of {state!r} is negative: {share}.")
        if abs(sum(shares) - 1) > 1e-6:
            raise InputError(f"Choice: the chances add up to {sum(shares):.9g}, and must give 1.")
        values = np.array([*map(code_of, texts)] or states, dtype=float)
        words = ", ".join(f"{s!r}: {share:.6g}" for s, share in zip(states, shares, strict=True))
        super().__init__(values, np.array(shares, dtype=float), f"Choice({{{words}}})", texts)


def as_discrete(
    field: str, law: Any, low: float = -np.inf, high: float = np.inf
) -> Discrete | None:
    """One of ours or of SciPy's, between `low` and `high`. `None` for any other kind of law."""
    is_cut = low > -np.inf or high < np.inf
    if isinstance(law, Discrete):
        return law.between(low, high) if is_cut else law
    if isinstance(law, stats.rv_discrete) and not law.numargs:
        law = law()
    is_frozen = isinstance(getattr(law, "dist", None), stats.rv_discrete)
    if not (is_frozen or is_discrete_variable(law)):
        return None
    label = str(law)
    if is_frozen:
        words = [*map(str, law.args), *(f"{key}={value}" for key, value in law.kwds.items())]
        label = f"{law.dist.name}({', '.join(words)})"
    if np.isnan(law.support()).any():
        raise InputError(f"{field} has parameters that its distribution does not allow: {label}.")
    if np.ndim(law.support()[0]):
        raise InputError(f"{field} has array parameters. Give each input a law of its own.")
    if is_frozen and hasattr(law.dist, "xk"):  # made from a list of values
        values = law.dist.xk + (law.support()[0] - law.dist.xk.min())
        found = Discrete(values.astype(float), law.dist.pk, label)
    else:
        values = _counts(f"{field}, {label},", law, low, high)
        found = Discrete(values, law.pmf(values), label)
    return found.between(low, high) if is_cut else found


def _counts(field: str, law: Any, low: float, high: float) -> np.ndarray:
    """From the median outwards, until the range ends or the chances are negligible."""
    median, ends = float(law.median()), []
    for side, own, cut in zip((-1, 1), law.support(), (low, high), strict=True):
        room = math.floor(max(min(side * (own - median), side * (cut - median), 2**21), 0))
        steps = np.unique(np.minimum(np.ceil(np.geomspace(1, 2**21, 200)), room))
        likely = np.flatnonzero(law.pmf(median + side * steps) > NEGLIGIBLE)
        ends.append(steps[min(likely[-1] + 1, len(steps) - 1)] if len(likely) else steps[0])
    if sum(ends) > MOST_STATES:
        raise InputError(
            f"{field} takes over {MOST_STATES:,} values. Bound it with sr.Truncated, or give a "
            "continuous law."
        )
    return median + np.arange(-ends[0], ends[1] + 1)
