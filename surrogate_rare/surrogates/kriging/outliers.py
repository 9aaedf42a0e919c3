"""A few runs that are far worse than all the others imply.

Kriging bends to meet a run that fell off a cliff or into a narrow valley, and its error bars grow
just enough to make that run look ordinary. Only a fit without the run shows how odd it is.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from surrogate_rare.surrogates.base import TrainingData
from surrogate_rare.surrogates.kriging.covariance import FIRST_LENGTH, NOISE, STATIONARY
from surrogate_rare.surrogates.kriging.evidence import Fit, default_parameters
from surrogate_rare.surrogates.kriging.process import Process
from surrogate_rare.surrogates.kriging.search import Search
from surrogate_rare.surrogates.kriging.selection import Selection
from surrogate_rare.surrogates.kriging.warps import LEARNED
from surrogate_rare.tensors import to_numpy

MOST_OUTLIERS = 8
LONGEST_STUDY = 120  # beyond this the refits are slow, and such a feature has shown itself anyway
FAR = 60.0  # standard deviations; a fit to smooth outputs can miss a withheld run by twenty


@dataclass(frozen=True)
class Refitting:
    """How a model is made again from fewer runs: its `search`, and the `posterior` of a fit."""

    search: Callable[[TrainingData], Search]
    posterior: Callable[[Fit, TrainingData], Any] = Process


def outliers(model: Selection) -> Tensor:
    """The training points, (k, d), whose values lie `FAR` below a fit to the rest."""
    return outliers_of(model, Refitting(lambda data: Search(data, model.choices)))


def outliers_of(model: Any, again: Refitting) -> Tensor:
    data, (size, dimension) = model.data, model.x.shape
    most = min(MOST_OUTLIERS, (size - dimension - 2) // 3)
    if most < 1 or size > LONGEST_STUDY:
        return data.points[:0]
    for start, stiff in ((fit, stiff) for fit in _starts(model, again) for stiff in (False, True)):
        for kept, rest in _peeled(data, start, most, stiff, again):
            points, values = data.points[~kept], to_numpy(data.values[~kept])
            mean, std = map(to_numpy, rest.predict(points))
            far = rest.to_latent(values) < mean - FAR * std
            if far.any():
                return points[far.tolist()]
    return data.points[:0]


def _starts(model: Any, again: Refitting) -> Iterator[Fit]:
    """Learned directions, or a learned warp, may serve the outliers alone."""
    fit, parameters = model.fit, default_parameters(model.x.shape[1])
    parameters[:FIRST_LENGTH] = fit.parameters[:FIRST_LENGTH]
    forms = [replace(fit.form, rank=0)]
    forms += [replace(forms[0], warp="none")] * (fit.form.warp in LEARNED)
    for form in forms:
        if form == fit.form:
            yield fit
        else:
            yield again.search(model.data).evidence(form).minimise(parameters, 30)


def _peeled(
    runs: TrainingData, fit: Fit, most: int, stiff: bool, again: Refitting
) -> Iterator[tuple[Tensor, Process]]:
    """Withhold the lowest run and refit, up to `most` times.

    Outliers that lie together vouch for each other, unless a `stiff` model, the trend, ranks them.
    """
    kept = torch.ones_like(runs.values, dtype=torch.bool)
    rest = again.posterior(fit, runs)
    for _ in range(most):
        judge = again.posterior(_trend_of(rest.fit), rest.data) if stiff else rest
        mean, std = judge.leave_one_out()
        kept[kept.nonzero()[((judge.targets - mean) / std).argmin(), 0]] = False
        data = replace(runs, points=runs.points[kept], values=runs.values[kept])
        search = again.search(data)
        if not (search.allows(fit.form) and data.values.min() < data.values.max()):
            return
        rest = again.posterior(search.refit(rest.fit, 30), data)
        yield kept, rest


def _trend_of(fit: Fit) -> Fit:
    parameters = fit.parameters.copy()
    parameters[[STATIONARY, NOISE]] = -30.0, -4.0
    return replace(fit, parameters=parameters)
