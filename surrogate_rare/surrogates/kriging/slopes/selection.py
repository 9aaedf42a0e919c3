"""Choosing the form of a model with slopes. Each evidence costs more, so fewer are tried."""

import math
from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np

from surrogate_rare.surrogates.base import Predictor, TrainingData, misses
from surrogate_rare.surrogates.kriging import warps
from surrogate_rare.surrogates.kriging.covariance import (
    ADDITIVE,
    ADDITIVE_LENGTH,
    FIRST_LENGTH,
    NOISE,
    STATIONARY,
    WARP,
    Form,
)
from surrogate_rare.surrogates.kriging.evidence import Fit, default_parameters
from surrogate_rare.surrogates.kriging.search import KERNEL_ROUGHNESS, RIVAL_MARGIN, Choices
from surrogate_rare.surrogates.kriging.selection import RIVAL_TEMPERATURE, Selection
from surrogate_rare.surrogates.kriging.slopes.covariance import SLOPE_NOISE
from surrogate_rare.surrogates.kriging.slopes.evidence import SlopedEvidence
from surrogate_rare.surrogates.kriging.slopes.observations import Frame, Observations
from surrogate_rare.surrogates.kriging.slopes.process import SlopedProcess

FIRST_NOISE = -9.0  # log variance: enough for the evidence to feel which way it should go
GROWTH = 1.3  # of the runs, between two searches
FIRST_RANK, FIRST_REACH = 2, 0.7  # of a fresh metric
REFIT, RACE, AFRESH, PATIENCE = 12, 25, 60, 4  # evaluations of the evidence


class SlopedSearch:
    """Fits forms to one frame."""

    def __init__(self, frame: Frame, choices: Choices) -> None:
        if frame.span and "gaussian" in choices.kernels:
            # A rough kernel would take the effect of the other directions for detail of its own.
            choices = replace(choices, kernels=("gaussian",))
        self.frame, self.choices = frame, choices
        self.families = choices.families(frame.data)
        self.observed = {each: Observations(frame.data, each) for each in frame.coordinates}

    def evidence(self, form: Form) -> SlopedEvidence:
        return SlopedEvidence(form, self.observed[form.physical], self.families[form.warp])

    def allows(self, form: Form) -> bool:
        dimension, on_axes = self.frame.dimension, self.frame.span is None
        return (
            self.families[form.warp].applies
            and form.kernel in self.choices.kernels
            and form.physical in self.frame.coordinates
            and (not form.additive or (self.choices.additive and dimension > 1 and on_axes))
            and form.rank <= min(self.choices.largest_rank, dimension - 1) * on_axes
        )

    def can_carry_over(self, fit: Fit) -> bool:
        size = FIRST_LENGTH + self.frame.dimension * (1 + fit.form.rank) + 1
        return len(fit.parameters) == size and self.allows(fit.form)

    def carried_over(self, fit: Fit) -> np.ndarray:
        parameters = fit.parameters.copy()
        if fit.form.warp in warps.LEARNED:
            parameters[WARP] = self.families[fit.form.warp].parameters_like(fit.warp)
        return parameters

    def refit(self, fit: Fit, evaluations: int = REFIT) -> Fit:
        return self.evidence(fit.form).minimise(self.carried_over(fit), evaluations)

    def first_fit(self) -> Fit:
        warp = next(name for name in (*self.choices.warps, "none") if self.families[name].applies)
        forms = (Form(self.choices.kernels[0], each, warp) for each in self.frame.coordinates)
        return min(map(self._afresh, forms), key=_cost)

    def _afresh(self, form: Form, to_beat: float = math.inf) -> Fit:
        """With the metric that the slopes suggest, which no small change of another would find."""
        ranks = (replace(form, rank=rank, additive=False) for rank in range(FIRST_RANK, -1, -1))
        form, dimension = next(filter(self.allows, ranks)), self.frame.dimension
        start = default_parameters(dimension)
        sizes, axes = self._bends(form, self.families[form.warp].build(warps.START))
        metric = FIRST_REACH * (axes * sizes[:, None])[: form.rank] / max(sizes[0], 1e-300)
        start[FIRST_LENGTH:] += 0.7 * bool(form.rank)
        start = _louder(np.r_[start, metric.ravel(), FIRST_NOISE])
        return self.evidence(form).minimise(start, AFRESH, to_beat, 2 * PATIENCE)

    def improve(self, best: Fit, earlier: dict[Form, Fit]) -> list[Fit]:
        """Try each neighbour of `best`, moving as soon as one wins. Returns all, best first."""
        best = self.refit(best, RACE)
        if earlier:
            plain = replace(best.form, kernel=self.choices.kernels[0])
            best = min(best, self._afresh(plain, best.cost), key=_cost)
        fits = {best.form: best}
        for change in self._changes(best.form):
            form = replace(best.form, **change)
            if form in fits or not self.allows(form) or abs(form.rank - best.form.rank) > 1:
                continue
            known = [self.carried_over(earlier[form])] if form in earlier else []
            fits[form] = self._race(form, [*self._starts(form, best), *known], best)
            best = min(best, fits[form], key=_cost)
        return sorted(fits.values(), key=_cost)

    def _changes(self, form: Form) -> Iterator[dict[str, Any]]:
        yield {"physical": not form.physical}
        yield from ({"warp": name} for name in self.choices.warps)
        yield from ({"kernel": kernel} for kernel in self.choices.kernels)
        yield {"additive": not form.additive}
        yield from ({"rank": rank} for rank in range(self.choices.largest_rank + 1))

    def _race(self, form: Form, starts: list[np.ndarray], leader: Fit) -> Fit:
        evidence = self.evidence(form)
        start = min(starts, key=lambda each: evidence(each)[0]) if len(starts) > 1 else starts[0]
        return evidence.minimise(start, RACE, to_beat=leader.cost, patience=PATIENCE)

    def _starts(self, form: Form, best: Fit) -> Iterator[np.ndarray]:
        start, dimension = self.carried_over(best), self.frame.dimension
        lengths = slice(FIRST_LENGTH, FIRST_LENGTH + dimension)
        metric = slice(lengths.stop, SLOPE_NOISE)
        if form.warp != best.form.warp:
            start[WARP] = warps.START
        if shift := 0.6 * (KERNEL_ROUGHNESS[form.kernel] - KERNEL_ROUGHNESS[best.form.kernel]):
            start[lengths] += shift  # a smoother kernel needs shorter lengths
            start[metric] *= math.exp(-shift)
        if form.additive and not best.form.additive:
            start[[ADDITIVE, ADDITIVE_LENGTH]] = max(start[STATIONARY], -1.0), 0.5
            start[STATIONARY] -= 3
        if form.rank != best.form.rank:
            _, sizes, axes = np.linalg.svd(start[metric].reshape(-1, dimension), False)
            rows = (sizes[:, None] * axes)[: form.rank]
            if form.rank > best.form.rank:
                reach = np.exp(-start[lengths]).max()
                rows = np.vstack([rows, reach * self._bends(best.form, best.warp, axes)[1][0]])
                start[lengths] += 0.4
            start = np.r_[start[: lengths.stop], rows.ravel(), start[SLOPE_NOISE]]
        yield start
        if form.warp != best.form.warp or form.physical != best.form.physical:
            fresh = default_parameters(dimension)
            yield _louder(np.r_[fresh, start[lengths.stop :]])

    def _bends(
        self, form: Form, warp: warps.Warp, known: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """How much the slopes differ, and along which directions, apart from those `known`."""
        observed = self.observed[form.physical]
        slopes = observed.under(warp)[0][len(observed.x) :].reshape(-1, self.frame.dimension)
        slopes -= slopes.mean(0)
        if known is not None:
            slopes -= slopes @ known.T @ known
        return np.linalg.svd(slopes, full_matrices=False)[1:]


def _louder(parameters: np.ndarray) -> np.ndarray:
    louder = parameters.copy()
    louder[[NOISE, SLOPE_NOISE]] = np.maximum(louder[[NOISE, SLOPE_NOISE]], FIRST_NOISE)
    return louder


def _cost(fit: Fit) -> float:
    return fit.cost


class SlopedSelection(SlopedProcess):
    """The best model found, which remembers the others that were tried."""

    def __init__(self, fits: list[Fit], searched_at: int, frame: Frame, choices: Choices) -> None:
        super().__init__(fits[0], frame.data)
        self.fits, self.searched_at, self.frame, self.choices = fits, searched_at, frame, choices

    @classmethod
    def of(
        cls, data: TrainingData, choices: Choices, previous: "SlopedSelection | None"
    ) -> "SlopedSelection":
        frame, size = Frame.of(data), len(data.values)
        search = SlopedSearch(frame, choices)
        if previous is None or not search.can_carry_over(previous.fit):
            fits = search.improve(search.first_fit(), {})
            return cls(fits, size, frame, choices)
        others = [fit for fit in previous.fits[1:] if search.can_carry_over(fit)]
        if previous.is_search_due(data):
            earlier = {fit.form: fit for fit in (previous.fit, *others)}
            return cls(search.improve(previous.fit, earlier), size, frame, choices)
        best = search.refit(previous.fit)
        drift = best.cost - previous.fit.cost
        others = [replace(fit, cost=fit.cost + drift) for fit in others]
        return cls([best, *others], previous.searched_at, frame, choices)

    def is_search_due(self, data: TrainingData) -> bool:
        growth, known = len(data.values) / self.searched_at, len(self.x)
        if not 1.1 < growth < GROWTH or self.frame.span or known >= len(data.values):
            return growth >= GROWTH
        gaps, std = misses(self, data.points[known:], data.values[known:])
        return bool((gaps > 6 * std).any())

    def of_values_alone(self) -> Selection:
        """A cliff shows in the values, and leaves the slopes as they were."""
        return Selection.of(replace(self.data, slopes=None), self.choices, None)

    def rivals(self) -> list[tuple[float, Predictor]]:
        return self._rivals

    @cached_property
    def _rivals(self) -> list[tuple[float, Predictor]]:
        search, limit = SlopedSearch(self.frame, self.choices), self.fit.cost + RIVAL_MARGIN
        close = (search.refit(fit) for fit in self.fits[1:2] if fit.cost < limit)
        return [
            (
                math.exp(min(self.fit.cost - fit.cost, 2) / RIVAL_TEMPERATURE),
                SlopedProcess(fit, self.data),
            )
            for fit in close
            if fit.cost < limit
        ]

    def state(self) -> dict[str, Any]:
        fits = [asdict(fit) | {"parameters": fit.parameters.tolist()} for fit in self.fits]
        return {"slopes": fits, "searched_at": self.searched_at}

    @classmethod
    def from_state(
        cls, state: dict[str, Any], data: TrainingData, choices: Choices
    ) -> "SlopedSelection":
        fits = [
            Fit(Form(**f["form"]), np.array(f["parameters"]), warps.Warp(**f["warp"]), f["cost"])
            for f in state["slopes"]
        ]
        return cls(fits, state["searched_at"], Frame.of(data), choices)
