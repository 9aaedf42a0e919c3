"""A law fitted to measurements, which allows for how few they are."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special, stats

from surrogate_rare.errors import InputError, unknown_name
from surrogate_rare.inputs.marginal import Marginal
from surrogate_rare.inputs.predictive import FAMILIES, POSITIVE, Predictive

FEWEST = 3
PLAUSIBLE = 1e-3  # a family with less weight is left out, or its far tail would still rule


class Fitted(Marginal):
    """The law of one more measurement like `data`. The fewer they are, the wider its tails.

    For the normal family it is Student's.

    Args:
        family: "normal", "lognormal", "gumbel", "gumbel-min", "weibull" or "gamma"; or a list of
            them, to be weighed by how well each explains the data. By default, all that suit.

    Attributes:
        weights: By family, its share of the law.
    """

    def __init__(self, data: Any, family: str | Sequence[str] | None = None) -> None:
        try:
            self.data = np.array(data, dtype=float)
        except (TypeError, ValueError):
            raise InputError("Fitted: data must be a list of numbers.") from None
        if self.data.ndim != 1 or not np.isfinite(self.data).all() or len(self.data) < FEWEST:
            raise InputError(
                f"Fitted: data must be a flat list of at least {FEWEST} finite numbers. Leave out "
                "any that are missing."
            )
        if not np.ptp(self.data) > 1e-12 * np.abs(self.data).max():
            raise InputError("Fitted: data are all the same. For a constant, give the number.")
        self._fits: dict[str, Predictive] = {}
        odds = self._odds(self._usual() if family is None else self._checked(family))
        self.weights = self._odds([name for name in odds if odds[name] >= PLAUSIBLE])

    def __repr__(self) -> str:
        shares = (f"{name} {weight:.1%}" for name, weight in self.weights.items())
        families = ", ".join(shares if len(self.weights) > 1 else self.weights)
        return f"Fitted({len(self.data)} values: {families})"

    def alternatives(self) -> dict[str, tuple[float, "Fitted"]]:
        """Each family that is in use or plausible: its weight among them all, and its own law."""
        odds = self._odds([*dict.fromkeys([*self.weights, *self._usual()])])
        found = {}
        for name, weight in odds.items():
            if weight >= PLAUSIBLE or name in self.weights:
                alone = copy.copy(self)
                vars(alone).pop("table", None)
                alone.weights = {name: 1.0}
                found[name] = weight, alone
        return found

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return np.sum([w * self._fits[name].cdf(x) for name, w in self.weights.items()], axis=0)

    def sf(self, x: np.ndarray) -> np.ndarray:
        return np.sum([w * self._fits[name].sf(x) for name, w in self.weights.items()], axis=0)

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        each = [np.log(w) + self._fits[name].logpdf(x) for name, w in self.weights.items()]
        return np.logaddexp.reduce(each)

    def support(self) -> tuple[float, float]:
        return 0.0 if self.weights.keys() <= set(POSITIVE) else -np.inf, np.inf

    def has_variance(self) -> bool:
        """With its scale in doubt, a family of logarithms has not even a mean."""
        return len(self.data) > 3 and self.weights.keys().isdisjoint(POSITIVE)

    def _guess_quantile(self, z: np.ndarray) -> np.ndarray:
        """Read off a coarse table, and polished by Newton's steps."""
        by_logarithms = self.support()[0] == 0
        y = np.log(self.data) if by_logarithms else self.data
        places = np.linspace(-6.5, 6.5, 2601)

        def value(at: np.ndarray) -> np.ndarray:
            own = y.mean() + y.std() * np.sinh(np.sinh(at))
            return np.exp(own) if by_logarithms else own

        x = value(np.interp(z, self._score(value(places)).clip(-40, 40), places))
        for _ in range(4):
            reached = self._score(x)
            x = x + (z - reached) * np.exp(stats.norm.logpdf(reached) - self.logpdf(x))
        return x

    def _usual(self) -> list[str]:
        """Weibull's is the family of minima for positive data, and Gumbel's for any other."""
        left_out = ("gumbel-min",) if self.data.min() > 0 else POSITIVE
        return [name for name in FAMILIES if name not in left_out]

    def _checked(self, family: Any) -> list[str]:
        given = list(family) if isinstance(family, list | tuple) and family else [family]
        names = [str(each).lower() for each in given]
        for name in names:
            if name not in FAMILIES:
                raise unknown_name("family of Fitted:", name, FAMILIES)
            if name in POSITIVE and self.data.min() <= 0:
                raise InputError(
                    f"Fitted: family {name!r} needs positive data, and they hold "
                    f"{self.data.min():g}. Choose another, or leave family out."
                )
        return [*dict.fromkeys(names)]

    def _odds(self, names: list[str]) -> dict[str, float]:
        """They add up to 1, and the largest is first."""
        self._fits |= {name: FAMILIES[name](self.data) for name in names if name not in self._fits}
        shares = special.softmax([self._fits[name].log_evidence for name in names])
        return dict(sorted(zip(names, shares.tolist(), strict=True), key=lambda item: -item[1]))
