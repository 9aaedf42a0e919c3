"""Choosing the form of the model by its evidence, a neighbour at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import stats

from surrogate_rare.surrogates.base import TrainingData, misses
from surrogate_rare.surrogates.kriging import warps
from surrogate_rare.surrogates.kriging.covariance import (
    ADDITIVE,
    ADDITIVE_LENGTH,
    FIRST_LENGTH,
    KERNELS,
    NOISE,
    STATIONARY,
    VARIANCES,
    WARP,
    Form,
    lengths_and_metric,
)
from surrogate_rare.surrogates.kriging.evidence import (
    Coordinates,
    Evidence,
    Fit,
    default_parameters,
)
from surrogate_rare.surrogates.kriging.process import DESIGN_SPREAD, Process, coordinates_of
from surrogate_rare.tensors import to_numpy

MOST_FITTED_POINTS = 400  # parameters come from this many; predictions use every point
MOST_EAGER_POINTS = 150  # with more, a search after each setback takes too long
MOST_ADDITIVE_VALUES = 1_500_000
KERNEL_ROUGHNESS = {"gaussian": 0, "matern52": 1, "matern32": 2}
EXACT_QUADRATIC = (0.0, 0.0, 0.0, -30.0, -30.0, -36.0)  # log variances
RIVAL_MARGIN = 8.0  # in nats


@dataclass(frozen=True)
class Choices:
    """What the search may try. The first kernel and the first warp are its start."""

    kernels: tuple[str, ...] = KERNELS
    warps: tuple[str, ...] = warps.WARPS
    largest_rank: int = 3
    additive: bool = True

    def families(self, data: TrainingData) -> dict[str, Any]:
        values = to_numpy(data.values)
        return {name: warps.WarpFamily(name, values, data.level) for name in warps.WARPS}

    def evidence(self, form: Form, coordinates: Coordinates, family: Any) -> Evidence:
        return Evidence(form, coordinates, family)

    def refit(self, search: "Search", fit: Fit) -> Fit:
        return search.refit(fit, 12)

    def is_search_due(self, previous: Any, data: TrainingData, refitted: Fit) -> bool:
        """At once, if the new runs have cost the form far more evidence than it forecast."""
        new = data.new_since(previous.data)
        values = to_numpy(data.values[new])
        gaps, std = misses(previous, data.points[new], data.values[new])
        forecast = stats.norm.entropy(scale=std).sum() - previous.fit.warp.log_slopes(values)
        is_set_back = refitted.cost - previous.fit.cost - forecast > RIVAL_MARGIN + len(values)
        if is_set_back and len(data.values) <= MOST_EAGER_POINTS:
            return True
        surprised = bool((gaps > 6 * std).any())
        return previous.has_outgrown(len(data.values), surprised or is_set_back)


class Search:
    """Fits forms to one set of data."""

    def __init__(self, data: TrainingData, choices: Choices) -> None:
        self.data, self.choices = _thinned(data), choices
        self.size, self.dimension = data.scores(self.data.points).shape
        if data.directions is not None:
            self.dimension = data.directions.shape[-1]
        self.families = choices.families(self.data)
        self._coordinates: dict[bool, Coordinates] = {}

    def evidence(self, form: Form) -> Evidence:
        if form.physical not in self._coordinates:
            x = coordinates_of(self.data, form.physical)(self.data.points)
            self._coordinates[form.physical] = Coordinates(x, self.data.noise)
        return self.choices.evidence(
            form, self._coordinates[form.physical], self.families[form.warp]
        )

    def allows(self, form: Form) -> bool:
        n, d = self.size, self.dimension
        additive = self.choices.additive and d > 1 and n * n * d <= MOST_ADDITIVE_VALUES
        return (
            self.families[form.warp].applies
            and (not form.physical or self.data.physical is not None)
            and (not form.additive or (additive and n >= 3 * d))
            and form.rank <= min(self.choices.largest_rank, d if d == 2 else d - 1)
            and (not form.rank or n >= (form.rank + 1) * d + 8)
        )

    def carried_over(self, fit: Fit) -> np.ndarray:
        parameters = fit.parameters.copy()
        if fit.form.warp in warps.LEARNED:
            parameters[WARP] = self.families[fit.form.warp].parameters_like(fit.warp)
        return parameters

    def refit(self, fit: Fit, evaluations: int) -> Fit:
        return self.evidence(fit.form).minimise(self.carried_over(fit), evaluations)

    def first_fit(self) -> Fit:
        warp = next(name for name in (*self.choices.warps, "none") if self.families[name].applies)
        form = Form(self.choices.kernels[0], self.data.physical is not None, warp)
        return self.evidence(form).minimise(default_parameters(self.dimension), 40)

    def improve(self, best: Fit, earlier: dict[Form, Fit]) -> list[Fit]:
        """Try each neighbour of `best`, moving as soon as one wins. Returns all, best first."""
        fresh = np.r_[default_parameters(self.dimension), self._metric_of(best).T.ravel()]
        best = min(best, self._race(best.form, [fresh], best), key=by_cost)
        fits = {best.form: best}
        for change in self._changes():
            form = replace(best.form, **change)
            if form in fits or not self.allows(form) or abs(form.rank - best.form.rank) > 1:
                continue
            known = [self.carried_over(earlier[form])] if form in earlier else []
            if form.rank > best.form.rank:  # many local optima, so each start gets its own run
                starts = [*self._wider(best), *known]
                fits[form] = min(
                    (self._race(form, [each], best, 10) for each in starts), key=by_cost
                )
            else:
                fits[form] = self._race(form, [*self._starts(form, best), *known], best)
            if form.warp != best.form.warp and form.warp.endswith("pole") and not form.rank:
                squared = default_parameters(self.dimension)
                squared[WARP] = warps.SQUARED
                fits[form] = min(fits[form], self._race(form, [squared], best, 10), key=by_cost)
            best = min(best, fits[form], key=by_cost)
        for fit in self._distances(best):
            fits[fit.form] = min(fits.get(fit.form, fit), fit, key=by_cost)
            best = min(best, fit, key=by_cost)
        return self._exact_quadratic(best) or sorted(fits.values(), key=by_cost)

    def _distances(self, best: Fit) -> Iterator[Fit]:
        """A distance in two or three directions is no nearer to any form that lacks one of them."""
        if "square" not in self.choices.warps or "gaussian" not in self.choices.kernels:
            return
        forms = (Form("gaussian", self.data.physical is not None, "square", k) for k in (2, 3))
        for form in filter(self.allows, forms):
            if best.form.warp == "square" and best.form.rank >= form.rank:
                continue
            x = to_numpy(self.evidence(form).coordinates.x)
            product, targets = (
                x @ x.T / self.dimension,
                self.families["square"].targets(warps.START)[0],
            )
            weights = np.linalg.solve(4 + product + product**2 + 0.01 * np.eye(len(x)), targets)
            bends, axes = np.linalg.eigh((x.T * weights) @ x)
            start = default_parameters(self.dimension)
            start[: STATIONARY + 1] += (-3, -3, -3, 3)
            start[FIRST_LENGTH:] += 2
            metric = 0.5 * axes[:, np.argsort(-np.abs(bends))[: form.rank]]
            fit = self._race(form, [np.r_[start, metric.T.ravel()]], best, 10)
            if (
                fit.cost < best.cost - RIVAL_MARGIN
            ):  # so many new parameters can gain a little by luck
                yield fit

    def _exact_quadratic(self, best: Fit) -> list[Fit]:
        """If there is one, in place of a metric: that fits as well, but rounds worse."""
        if not best.form.rank or self.size < math.comb(self.dimension + 2, 2) + 3:
            return []
        start = self.carried_over(best)[: FIRST_LENGTH + self.dimension]
        start[VARIANCES] = EXACT_QUADRATIC
        fit = self.evidence(replace(best.form, rank=0, additive=False)).minimise(start, 1)
        process = Process(fit, self.data)
        errors = process.targets - process.leave_one_out()[0]
        return [fit] if float(errors.abs().max()) < 1e-5 else []

    def _changes(self) -> Iterator[dict[str, Any]]:
        yield from ({"physical": physical} for physical in (False, True))
        yield from ({"warp": name} for name in self.choices.warps)
        yield from ({"kernel": kernel} for kernel in self.choices.kernels)
        if "square" in self.choices.warps and "gaussian" in self.choices.kernels:
            # Squaring removes the cusp of a distance, which pays only under a smooth kernel.
            yield {"warp": "square", "kernel": "gaussian"}
        yield from ({"additive": additive} for additive in (False, True))
        yield from ({"rank": rank} for rank in range(self.choices.largest_rank + 1))

    def _race(self, form: Form, starts: list[np.ndarray], leader: Fit, patience: int = 6) -> Fit:
        evidence = self.evidence(form)
        start = min(starts, key=lambda each: evidence(each)[0]) if len(starts) > 1 else starts[0]
        return evidence.minimise(
            start, 120 if form.rank else 60, to_beat=leader.cost, patience=patience
        )

    def _starts(self, form: Form, best: Fit) -> Iterator[np.ndarray]:
        parameters = self._narrower(best) if form.rank < best.form.rank else self.carried_over(best)
        if form.warp != best.form.warp:
            parameters[WARP] = warps.START
        if form.additive and not best.form.additive:
            parameters[ADDITIVE] = parameters[STATIONARY]
            parameters[STATIONARY] -= 3
            for log_length in (-2.0, -1.0, 0.0, 1.0):
                parameters[ADDITIVE_LENGTH] = log_length
                yield parameters.copy()
            return
        yield parameters
        if form.kernel != best.form.kernel:  # a smoother kernel needs shorter lengths
            for shift in (0.6, 1.2):
                shift *= np.sign(KERNEL_ROUGHNESS[form.kernel] - KERNEL_ROUGHNESS[best.form.kernel])
                rescaled = parameters.copy()
                log_lengths, metric = lengths_and_metric(rescaled, self.dimension)
                log_lengths += shift
                metric *= math.exp(-shift)
                yield rescaled
            if self.data.directions is not None:  # what they leave out is noise, not roughness
                for log_noise in (-6.0, -9.0):
                    yield np.where(np.arange(len(parameters)) == NOISE, log_noise, parameters)
        if form.warp != best.form.warp or form.physical != best.form.physical:
            cautious = parameters.copy()
            cautious[VARIANCES] = default_parameters(self.dimension)[VARIANCES]
            yield cautious

    def _metric_of(self, fit: Fit) -> np.ndarray:
        return lengths_and_metric(fit.parameters, self.dimension)[1]

    def _narrower(self, fit: Fit) -> np.ndarray:
        """The parameters of `fit`, with the metric's weakest direction folded into the lengths."""
        parameters = self.carried_over(fit)
        log_lengths, metric = lengths_and_metric(parameters, self.dimension)
        axes, sizes, _ = np.linalg.svd(metric, full_matrices=False)
        *kept, dropped = (axes * sizes).T
        log_lengths = -0.5 * np.log(np.exp(-2 * log_lengths) + dropped**2)
        return np.concatenate([parameters[:FIRST_LENGTH], log_lengths, *kept])

    def _wider(self, fit: Fit) -> Iterator[np.ndarray]:
        """The parameters of `fit`, with one more direction: where it is steepest, or bends most."""
        parameters = self.carried_over(fit)
        log_lengths, metric = lengths_and_metric(parameters, self.dimension)
        reach = max(float(np.exp(-log_lengths).mean()), 0.3 if metric.size else 1.0)
        log_lengths += 0.7
        known, gradients = np.linalg.qr(metric).Q, self._gradients(fit)
        gradients -= gradients @ known @ known.T
        steepest, bent = (
            np.linalg.svd(each, full_matrices=False).Vh
            for each in (gradients, gradients - gradients.mean(0))
        )
        yield np.r_[parameters, reach * steepest[0]]
        if self.dimension > 2:
            blend = np.random.default_rng(self.size).normal(size=len(bent[:3])) @ bent[:3]
            yield np.r_[parameters, reach * blend / np.linalg.norm(blend)]

    def _gradients(self, fit: Fit) -> np.ndarray:
        """Of the fitted mean at the latest points, in the kernel's own coordinates."""
        x = coordinates_of(self.data, fit.form.physical)(self.data.points) * DESIGN_SPREAD
        process = Process(fit, replace(self.data, points=x, physical=None, directions=None))
        steps = 0.1 * torch.eye(self.dimension, dtype=torch.float64, device=x.device)
        ahead, behind = (
            process.mean((x[-100:, None] + side * steps).flatten(0, 1)) for side in (1, -1)
        )
        return to_numpy(ahead - behind).reshape(-1, self.dimension)


def by_cost(fit: Fit) -> float:
    return fit.cost


def _thinned(data: TrainingData) -> TrainingData:
    """An even share of the points, with the extreme values, which a warp has to cover."""
    size = len(data.values)
    if size <= MOST_FITTED_POINTS:
        return data
    even = torch.linspace(0, size - 1, MOST_FITTED_POINTS - 2, device=data.points.device).long()
    rows = torch.cat([even, data.values.argmin()[None], data.values.argmax()[None]]).unique()
    noise = None if data.noise is None else data.noise[rows]
    return replace(data, points=data.points[rows], values=data.values[rows], noise=noise)
