"""Which cheaper model, if any, helps to learn each costlier one: the evidence decides.

Every model is also learned alone. So one that tells nothing, or misleads, is simply not linked.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from torch import Tensor

from surrogate_rare.surrogates.base import Predictor, TrainingData
from surrogate_rare.surrogates.kriging.covariance import Form
from surrogate_rare.surrogates.kriging.evidence import Evidence, Fit, default_parameters
from surrogate_rare.surrogates.kriging.linked import Inheritance, Linked
from surrogate_rare.surrogates.kriging.outliers import Refitting, outliers_of
from surrogate_rare.surrogates.kriging.process import Process
from surrogate_rare.surrogates.kriging.search import RIVAL_MARGIN, Search
from surrogate_rare.surrogates.kriging.selection import RIVAL_TEMPERATURE, Selection
from surrogate_rare.surrogates.kriging.warps import LEARNED, Warp, WarpFamily
from surrogate_rare.tensors import to_numpy, to_tensor

LINK_COST = 3.0  # in nats: what a link may gain by chance, as one more search for the best fit
GROWTH, PARENT_GROWTH = 1.15, 1.5  # of the runs, after which a link's form is sought again
RUNS_FOR_A_WARP = 16  # beyond one an input: with fewer, its parameters can hide any discrepancy


class Borrowed(WarpFamily):
    """A `family` cut down to the parent's `warp`, if that is of it and suits the values."""

    def __init__(self, family: WarpFamily, warp: Warp | None, level: float | None) -> None:
        super().__init__(family.name, family.values, level)
        self._warp = replace(warp or Warp(), centre=0.0, spread=1.0)
        ends = self._warp.side * (np.array([self._low, self._high]) - self._warp.pole)
        self.applies = bool(warp and family.applies and (not warp.side or ends.min() > 0))

    def _unscaled(self, parameters: np.ndarray) -> Warp:
        return self._warp


class LinkedSearch(Search):
    """Fits forms of the discrepancy between a `parent` and the runs of `alone`, or other `data`."""

    def __init__(
        self, alone: Selection, parent: Process | Linked, data: TrainingData | None = None
    ) -> None:
        super().__init__(data or alone.data, alone.choices)
        self._alone, self._parent = alone, parent
        for name in LEARNED if self.size < self.dimension + RUNS_FOR_A_WARP else ():
            warp = parent.fit.warp if parent.fit.form.warp == name else None
            self.families[name] = Borrowed(self.families[name], warp, self.data.level)
        inherited = Inheritance(parent, self.data.points)
        targets = alone.to_latent(to_numpy(self.data.values))
        gain = inherited.rough_gain(to_tensor(targets, self.data.points.device))
        self._known = inherited.covariance(gain)

    def evidence(self, form: Form) -> Evidence:
        evidence = super().evidence(form)
        evidence.known = self._known
        return evidence

    def like_the_parent(self) -> Fit:
        """Models that nearly agree are in proportion only if both are warped alike."""
        form = Form(self.choices.kernels[0], self._parent.fit.form.physical, "none")
        fit = Fit(form, default_parameters(self.dimension), self._parent.fit.warp, math.inf)
        warped = replace(form, warp=self._parent.fit.form.warp)
        return self.refit(replace(fit, form=warped) if self.allows(warped) else fit, 40)

    def best_from(self, *starts: Fit) -> Fit:
        refitted = (self.refit(each, 20) for each in starts if self.allows(each.form))
        return min([self.like_the_parent(), *refitted], key=_cost)

    def best_of(self, earlier: list[Fit]) -> list[Fit]:
        """The other forms are tried only for a link that shows promise."""
        best = self.best_from(*earlier[:1], self._alone.fit)
        if best.cost > self._alone.fit.cost:
            return [best]
        return self.improve(best, {fit.form: fit for fit in earlier[1:]})


@dataclass(frozen=True)
class Link:
    """The `fits` on one parent, best first, and how things stood when they were last searched."""

    fits: list[Fit]
    size: int
    parent_size: int
    parent_warp: str

    def is_due(self, alone: Selection, parent: Process | Linked, *, in_use: bool) -> bool:
        has_grown = len(alone.x) >= max(GROWTH * self.size, self.size + 3)
        has_moved = in_use and parent.fit.form.warp != self.parent_warp
        return has_grown or has_moved or len(parent.x) >= PARENT_GROWTH * self.parent_size


@dataclass(frozen=True, eq=False)
class Rung:
    """One model: learned `alone`, and with `links` to those `below`. It rests on one, or none."""

    alone: Selection
    below: Mapping[int, "Rung"] = field(default_factory=dict)
    links: Mapping[int, Link] = field(default_factory=dict)
    rests_on: int | None = None

    @classmethod
    def of(cls, alone: Selection, below: Mapping[int, "Rung"], previous: "Rung | None") -> "Rung":
        if previous and previous.alone is alone and previous.below == below:
            return previous
        links, costs = {}, {}
        for level, rung in below.items():
            link = previous.links.get(level) if previous else None
            in_use, parent = bool(previous and previous.rests_on == level), rung.model
            is_due = link is None or link.is_due(alone, parent, in_use=in_use)
            if is_due or in_use:
                search = LinkedSearch(alone, parent)
                if link is None or is_due or not search.allows(link.fits[0].form):
                    fits = search.best_of(link.fits if link else [])
                    link = Link(fits, len(alone.x), len(parent.x), parent.fit.form.warp)
                else:
                    link = _refitted(link, search)
                costs[level] = link.fits[0].cost + LINK_COST
            assert link is not None
            links[level] = link
        best = min(costs, key=costs.__getitem__, default=None)
        is_better = best is not None and costs[best] < alone.fit.cost
        return cls(alone, dict(below), links, best if is_better else None)

    @cached_property
    def model(self) -> Selection | Linked:
        if self.rests_on is None:
            return self.alone
        fit = self.links[self.rests_on].fits[0]
        return Linked(fit, self.alone.data, self.below[self.rests_on].model)

    @property
    def levels(self) -> list[int]:
        """Of the cheaper models in use, by depth from 1."""
        return [] if self.rests_on is None else [self.rests_on, *self.below[self.rests_on].levels]

    @cached_property
    def rivals(self) -> list[tuple[float, Any]]:
        """The best other form of this model, and this form on the parent's best rival."""
        if self.rests_on is None:
            return list(self.alone.rivals())
        (best, *others), parent = self.links[self.rests_on].fits, self.below[self.rests_on]
        search, data = LinkedSearch(self.alone, parent.model), self.alone.data
        close = [f for f in others if f.cost < best.cost + RIVAL_MARGIN and search.allows(f.form)]
        own: list[tuple[float, Predictor]] = [(self.alone.fit.cost - LINK_COST, self.alone)]
        for fit in (search.refit(each, 12) for each in close[:2]):
            own.append((fit.cost, Linked(fit, data, parent.model)))
        found = [(1.0, *min(own, key=lambda each: each[0]))]
        for odds, rival in parent.rivals[:1]:
            fit = LinkedSearch(self.alone, rival).best_from(best)
            found.append((odds, fit.cost, Linked(fit, data, rival)))
        return [
            (odds * math.exp(min(best.cost - cost, 2) / RIVAL_TEMPERATURE), model)
            for odds, cost, model in found
            if cost < best.cost + RIVAL_MARGIN
        ]

    def outliers(self) -> Tensor:
        """The runs that are far worse than the parent and the others imply.

        That is how a mode which the parent lacks first shows. A discrepancy that is next to nothing
        elsewhere can meet such a run with a bump, and be sure that the bump is all there is.
        """
        if not isinstance(model := self.model, Linked):
            return self.alone.data.points[:0]
        search = partial(LinkedSearch, self.alone, model.parent)
        return outliers_of(model, Refitting(search, partial(Linked, parent=model.parent)))

    def state(self) -> dict[str, Any]:
        links = {
            str(level): vars(link) | {"fits": [fit.as_data() for fit in link.fits]}
            for level, link in self.links.items()
        }
        return {"links": links, "rests_on": self.rests_on}

    @classmethod
    def from_state(
        cls, state: dict[str, Any], alone: Selection, below: Mapping[int, "Rung"]
    ) -> "Rung":
        links = {
            int(level): Link(**link | {"fits": list(map(Fit.from_data, link["fits"]))})
            for level, link in state["links"].items()
        }
        return cls(alone, dict(below), links, state["rests_on"])


def _refitted(link: Link, search: LinkedSearch) -> Link:
    """The other forms keep their distance from the leader, until they are next fitted."""
    best = search.refit(link.fits[0], 15)
    drift = best.cost - link.fits[0].cost
    return replace(link, fits=[best, *(replace(f, cost=f.cost + drift) for f in link.fits[1:])])


def _cost(fit: Fit) -> float:
    return fit.cost
