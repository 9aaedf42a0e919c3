"""The best model that a search has found, and when to search again."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

from surrogate_rare.surrogates.base import Predictor, TrainingData
from surrogate_rare.surrogates.kriging.evidence import (
    Fit,
)
from surrogate_rare.surrogates.kriging.process import Process
from surrogate_rare.surrogates.kriging.search import RIVAL_MARGIN, Choices, Search, by_cost

RIVAL_TEMPERATURE = 2.0  # best-fit evidence overstates the odds, so they are softened


class Selection(Process):
    """The best model found, which remembers the others that were tried."""

    def __init__(
        self, fits: list[Fit], searched_at: int, data: TrainingData, choices: Choices
    ) -> None:
        super().__init__(fits[0], data)
        self.fits, self.searched_at, self.choices = fits, searched_at, choices

    @classmethod
    def of(cls, data: TrainingData, choices: Choices, previous: "Selection | None") -> "Selection":
        search, size = Search(data, choices), len(data.values)
        if previous is None or not search.allows(previous.fit.form):
            fits = [search.first_fit()]
            for _ in range(4):
                leader, fits = fits[0], search.improve(fits[0], {fit.form: fit for fit in fits})
                if fits[0].form == leader.form:
                    break
            return cls(fits, size, data, choices)
        best = choices.refit(search, previous.fit)
        if choices.is_search_due(previous, data, best):
            earlier = {fit.form: fit for fit in previous.fits[1:]}
            return cls(search.improve(best, earlier), size, data, choices)
        # The others keep their distance from the leader, until they are next fitted.
        drift = best.cost - previous.fit.cost
        others = [replace(fit, cost=fit.cost + drift) for fit in previous.fits[1:]]
        return cls([best, *others], previous.searched_at, data, choices)

    def has_outgrown(self, size: int, surprised: bool) -> bool:
        """Whether, with `size` runs, the other forms should be tried again."""
        grown = size - self.searched_at
        return (surprised and grown >= 0.04 * size) or grown >= max(3, 0.12 * self.searched_at)

    @property
    def is_rough(self) -> bool:
        """Whether the runs prefer the roughest kernel, or one of them defies all the others."""
        chosen = len(self.choices.kernels) > 1 and self.fit.form.kernel == "matern32"
        mean, std = self.leave_one_out()
        return len(self.x) >= 40 and (
            chosen or bool(((self.targets - mean).abs() > 4.5 * std).any())
        )

    def rivals(self) -> list[tuple[float, Predictor]]:
        return self._rivals

    @cached_property
    def _rivals(self) -> list[tuple[float, Predictor]]:
        search, limit = Search(self.data, self.choices), self.fit.cost + RIVAL_MARGIN
        close = [fit for fit in self.fits[1:] if fit.cost < limit and search.allows(fit.form)]
        refitted = sorted((search.refit(fit, 12) for fit in close[:4]), key=by_cost)
        return [
            (
                math.exp(min(self.fit.cost - fit.cost, 2) / RIVAL_TEMPERATURE),
                Process(fit, self.data),
            )
            for fit in refitted[:2]
            if fit.cost < limit
        ]

    def state(self) -> dict[str, Any]:
        return {"fits": [fit.as_data() for fit in self.fits], "searched_at": self.searched_at}

    @classmethod
    def from_state(cls, state: dict[str, Any], data: TrainingData, choices: Choices) -> "Selection":
        return cls(list(map(Fit.from_data, state["fits"])), state["searched_at"], data, choices)
