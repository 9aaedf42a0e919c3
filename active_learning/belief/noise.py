"""Noise in the outputs: whether there is any, and the fits that read it either way."""

import copy
from dataclasses import dataclass, replace
from functools import singledispatch
from typing import Any

import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.dataset import TOO_MANY_TO_FIT, Dataset
from surrogate_rare.active_learning.belief.fit import Fit, Learner, Wrapper
from surrogate_rare.active_learning.belief.mirror import MirroredFit
from surrogate_rare.active_learning.belief.models import model_of, outputs_of
from surrogate_rare.active_learning.belief.output import OutputFit
from surrogate_rare.active_learning.belief.system.array import Shared
from surrogate_rare.active_learning.belief.system.fit import SystemFit
from surrogate_rare.active_learning.belief.system.groups import Group, Own
from surrogate_rare.active_learning.belief.system.response import Response
from surrogate_rare.active_learning.belief.system.runs import SystemRuns
from surrogate_rare.active_learning.belief.system.table import Learned
from surrogate_rare.active_learning.points import SAME_POINT
from surrogate_rare.errors import InputError
from surrogate_rare.problem import Problem
from surrogate_rare.simulators.bounds import bounds_of
from surrogate_rare.simulators.runs import Runs
from surrogate_rare.surrogates.kriging.process import Process
from surrogate_rare.surrogates.noise.process import NoisyProcess
from surrogate_rare.surrogates.noise.readings import Numerical, Physical

TWIN_GAP = 5e-4  # in standard deviations: no slope can show over it, and a solver's error does
UNEXPLAINED = 5.0  # times the change that the steepest slope seen would make over that gap
FEWEST_TWINS = 2  # pairs, since one may lie across a jump
FEWEST_FOR_TWO_VALUES = 10  # runs, before an output with two values is taken for pass or fail
FEWEST_RUNS = 30  # beyond two an input: with fewer, Kriging takes what it lacks for noise
LATEST = 15  # runs, which lie where the answer is decided
LIMITING_SHARE = 0.75

_SAMPLING = "a sampling method, such as 'cross-entropy' or 'monte-carlo'"


@dataclass(frozen=True)
class NoiseAware(Wrapper):
    """A learner that marks its runs as noisy if the problem says so, or if it `detects` that."""

    learner: Learner
    problem: Problem
    detects: bool

    def read(self, runs: Runs) -> Dataset:
        data, noise = self.learner.read(runs), self.problem.noise
        if noise == "physical":
            self._require_one_quantity(data)
        elif noise is None and self.detects and shows_noise(data) and not data.is_pass_fail:
            # Bounds cut off the noise's tail, and would give it a false law.
            has_bounds = any(map(bounds_of, runs.crashes.values()))
            return data if has_bounds else replace(data, noise="both")
        return replace(data, noise=noise) if noise else data

    def learn(self, runs: Dataset, previous: Any) -> Fit:
        is_alike = previous and previous.runs.noise == runs.noise
        return self.learner.learn(runs, previous if is_alike else None)

    def _require_one_quantity(self, runs: Dataset) -> None:
        is_many = isinstance(runs, SystemRuns) and len(runs.limits) > 1
        if is_many or self.problem.response or self.problem.event.single is None:
            raise InputError(
                "noise='physical' takes one threshold on one output, with no response, since a "
                "surrogate does not learn how the noises of several go together. Let the model "
                f"return the one number that decides, or use {_SAMPLING}."
            )
        if runs.is_pass_fail and len(runs) >= FEWEST_FOR_TWO_VALUES:
            raise InputError(
                "noise='physical' needs an output that varies by degrees, and this one has only "
                f"two values. Return the quantity behind them, or use {_SAMPLING}."
            )


def twins(points: Tensor) -> Tensor:
    """Pairs of rows, (k, 2), that lie `TWIN_GAP` apart. The later one comes second."""
    return ((_gaps(points) / TWIN_GAP - 1).abs() < 0.1).triu(1).nonzero()


def shows_noise(runs: Dataset) -> bool:
    """Whether repeated runs, or twins, differ by far more than any slope accounts for."""
    good = runs.values.isfinite()
    points, values = runs.points[good], runs.values[good][:TOO_MANY_TO_FIT]
    gaps = _gaps(points)
    repeats, near = (gaps == 0).triu(1).nonzero(), twins(points)
    if not (gaps[near[:, 0]][:, near[:, 0]] > SAME_POINT).any():  # as when closing in on a jump
        near = near[:0]
    if not (len(repeats) or len(near)) or not (far := gaps > 0.1).any():
        return False
    changes = (values[:, None] - values).abs()
    slopes = (changes / gaps).where(far, 0.0).amax(1)
    sizes = changes / (slopes[:, None] * TWIN_GAP).clamp_min(1e-300)
    return any(
        len(pairs) >= fewest and float(sizes[pairs[:, 0], pairs[:, 1]].quantile(0.5)) > UNEXPLAINED
        for pairs, fewest in ((repeats, 1), (near, FEWEST_TWINS))
    )


def _gaps(points: Tensor) -> Tensor:
    first = points[:TOO_MANY_TO_FIT]
    return torch.cdist(first, first, compute_mode="donot_use_mm_for_euclid_dist")


def noise_share(model: Process | NoisyProcess) -> float:
    """Of the variance with which the latest runs are predicted from the others."""
    process = model.smooth if isinstance(model, NoisyProcess) else model
    return float((process.nugget / process.leave_one_out()[1].square())[-LATEST:].median())


def is_limited_by_noise(fit: Fit) -> bool:
    """Whether, in each output that matters, next to nothing but noise is left to explain."""
    models = [model_of(each) for each in outputs_of(fit).values()]
    return bool(models) and all(
        isinstance(each, Process | NoisyProcess)
        and len(each.data.points) >= FEWEST_RUNS + 2 * each.data.points.shape[1]
        and noise_share(each) > LIMITING_SHARE
        for each in models
    )


def unseen_inputs(fit: Any) -> int:
    """The columns that the points of a reading have beyond the inputs: one, for physical noise."""
    own: Any = fit.fit if isinstance(fit, MirroredFit) else fit
    if isinstance(own, SystemFit):
        (first, *others) = own.groups
        own = first.fit if isinstance(first, Own) and not others else None
    is_noisy = isinstance(own, OutputFit) and isinstance(own.predictor, NoisyProcess)
    return int(is_noisy and own.runs.noise != "numerical")


def readings_of(fit: Fit, noise: str | None, widening: float = 1.0) -> list[Fit]:
    """The fits to assess, the physical reading first. `widening` is that of their spread."""
    if noise is None:
        return [fit]
    if noise == "numerical":
        return [_read(fit, Numerical, widening)]
    # Many outputs have no physical reading. As they are, their noise counts as doubt, and widened.
    physical = _read(fit, Physical, widening) if unseen_inputs(fit) else fit
    return [physical] if noise == "physical" else [physical, _read(fit, Numerical, widening)]


@singledispatch
def _read(part: Any, reading: type[Numerical], widening: float) -> Any:
    """A copy of a fit, or of a part of one, that predicts by this `reading`."""
    return part


@_read.register
def _(fit: OutputFit, reading: type[Numerical], widening: float) -> OutputFit:
    if not isinstance(fit.predictor, NoisyProcess):
        return fit
    return replace(fit, predictor=reading(fit.predictor, fit.calibration.spread * widening))


@_read.register
def _(holder: MirroredFit | Own, reading: type[Numerical], widening: float) -> Any:
    return replace(holder, fit=_read(holder.fit, reading, widening))


@_read.register
def _(fit: SystemFit, reading: type[Numerical], widening: float) -> SystemFit:
    return SystemFit(fit.runs, _read(fit.learned, reading, widening))


@_read.register
def _(learned: Learned, reading: type[Numerical], widening: float) -> Learned:
    groups = {key: _read(group, reading, widening) for key, group in learned.groups.items()}
    return replace(learned, groups=groups)


@_read.register
def _(group: Response, reading: type[Numerical], widening: float) -> Group:
    return replace(group, outputs=_read(group.outputs, reading, widening))


@_read.register
def _(group: Shared, reading: type[Numerical], widening: float) -> Group:
    kriging = copy.copy(group.kriging)
    kriging.best = group.kriging.best.without_noise()
    vars(kriging)["rivals"] = [(odds, each.without_noise()) for odds, each in group.kriging.rivals]
    return replace(group, kriging=kriging)
