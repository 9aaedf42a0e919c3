"""What a finished study's surrogate says of other laws for the inputs, at no further runs."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from scipy import special
from torch import Tensor

from surrogate_rare.active_learning.interval.final import final_probability
from surrogate_rare.active_learning.interval.sampling import Sampling
from surrogate_rare.active_learning.step import Step
from surrogate_rare.decision import checked_target
from surrogate_rare.errors import InputError, require_number, unknown_name
from surrogate_rare.estimators.base import NEGLIGIBLE, Estimate
from surrogate_rare.estimators.importance.scouted import SMALLEST_BUDGET
from surrogate_rare.problem import Problem
from surrogate_rare.result import Interval, Result, Status
from surrogate_rare.sensitivity.failure import failure_drivers
from surrogate_rare.sensitivity.other_laws import (
    FINAL_SAMPLES,
    STEP_SAMPLES,
    UnderOtherLaws,
    moments_of,
    with_moments,
)
from surrogate_rare.simulators.stand_in import varied
from surrogate_rare.tensors import one_thread

AIM = 0.5  # of the target: a design that only just meets it could never be shown to
SHIFTS = (0.5, 1, 2, 3.5, 6)  # of the mean, in standard deviations
SHRINKINGS = (0.2, 0.45, 0.7, 0.9)  # of the spread, as a share of it
LEAST_SHARE = 0.01  # in failure, of an input that is worth changing
FARTHER = 1.5  # times the study's own failures from its runs, is off its ground
MOST_OFF_GROUND = 0.1  # of the failures
WIDEST = 3.0  # between the ends of an interval that the runs support


@dataclass(frozen=True, repr=False)
class Change:
    """The probability under other laws.

    Attributes:
        values: What was changed, such as `{"load.mean": 1400}`.
        is_covered: Whether failure then lies on ground that the study's runs cover. If not, the
            interval rests on the surrogate's guess, and `warnings` says why.
        problem: With the change. Running it on the study's journal confirms the figure.
    """

    values: Mapping[str, float]
    probability: float
    interval: Interval
    is_covered: bool
    warnings: tuple[str, ...]
    problem: Problem

    def __repr__(self) -> str:
        values = ", ".join(f"{name} = {value:.6g}" for name, value in self.values.items())
        low, high = self.interval
        line = f"With {values}: {self.probability:.3e} (95 % interval {low:.3e} to {high:.3e})"
        return "\n".join([line, *(f"  Warning: {text}" for text in self.warnings)])


def what_if(result: Result, changes: Mapping[str, float]) -> Change:
    """The failure probability if inputs had another mean or spread: `{"load.mean": 1400}`.

    Each key is an input's name with ".mean" or ".std". The moment not named stays as it is.
    """
    step = _step_of(result)
    problem, estimator = _changed(result, changes)
    sampling = Sampling(estimator, STEP_SAMPLES, FINAL_SAMPLES, step.rtol)
    # No run was chosen or checked for these laws, so they get the interval of a study cut short.
    unchecked = Step(step.runs, step.domain, step.rtol, fitted=step.assessor.sampled_by(sampling))
    with one_thread():
        found = final_probability(unchecked)
        assert found.interval is not None
        low, high = found.interval
        interval = max(low - estimator.unseen, 0.0), min(high + estimator.unseen, 1.0)
        doubts = _doubts(step, replace(found, interval=interval), estimator)
    warnings = [f"{text} Confirm it with runs." for text in doubts[:1]]
    if result.status not in (Status.CONVERGED, Status.DECIDED):
        warnings.append("The study itself has not passed its checks.")
    values = {name: float(value) for name, value in changes.items()}
    return Change(values, found.probability, interval, not doubts, tuple(warnings), problem)


def changes_to_meet(
    result: Result, target: float | None = None, *, inputs: Iterable[str] | None = None
) -> list[Change]:
    """For each input, the mean, and the spread, that alone would give half the `target`.

    The target is by default the study's. The inputs are by default those with a share in failure,
    the largest first. One that cannot do it within 6 standard deviations, or with a tenth of its
    spread, is left out. So is every one, if the estimate is that low already.
    """
    step = _step_of(result)
    assert result.problem is not None
    if (target := checked_target(target) or result.target) is None:
        raise InputError("The study has no target. Give one, such as 1e-4.")
    laws, aim = result.problem.space.laws, AIM * target
    if isinstance(inputs, str):
        raise InputError(f"inputs must be a list of names, not {inputs!r}.")
    for name in (inputs := None if inputs is None else list(inputs)) or ():
        _moments(result, name)
    if result.probability <= aim:
        return []
    drivers, found = failure_drivers(result), []
    if inputs is None:
        ranked = sorted(laws, key=lambda name: -drivers["share"][name])
        inputs = [n for n in ranked if drivers["share"][n] >= LEAST_SHARE and moments_of(laws[n])]
    for name in inputs:
        mean, std = _moments(result, name).values()
        away = -math.copysign(std, drivers["shift"][name])
        for key, start, trials in (
            (f"{name}.mean", mean, [mean + away * each for each in SHIFTS]),
            (f"{name}.std", std, [std * (1 - each) for each in SHRINKINGS]),
        ):
            with one_thread():
                value = _crossing(_excess(result, step, key, aim), start, trials)
            if value is not None:
                digits = 2 - math.floor(math.log10(abs(value - start) or 1))
                found.append(what_if(result, {key: round(value, digits)}))
    return found


def _excess(result: Result, step: Step, key: str, aim: float) -> Callable[[float], float]:
    """How far the reliability index falls short, which is nearly linear in a mean."""
    limit_state = step.assessor.limit_state(step.assessor.beliefs[0])

    def excess(value: float) -> float:
        try:
            estimator = _changed(result, {key: value})[1]
        except InputError:  # past what the law allows
            return math.inf
        random = step.runs.random("what if")
        found = estimator.estimate(limit_state, budget=SMALLEST_BUDGET, random=random).probability
        return float(special.ndtri(min(max(found, 1e-3 * aim), 1 - 1e-9)) - special.ndtri(aim))

    return excess


def _crossing(excess: Callable[[float], float], start: float, trials: list[float]) -> float | None:
    """The first place along the `trials` at which `excess` falls to 0, by false position."""
    near, above = start, math.nan
    for far in trials:
        if (below := excess(far)) <= 0:
            break
        if math.isinf(below):
            return None
        near, above = far, below
    else:
        return None
    above = max(excess(start), 1e-3) if math.isnan(above) else above
    for _ in range(6):
        middle = near + (far - near) * above / (above - below)
        if abs(found := excess(middle)) < 0.02:
            return middle
        if found > 0:
            near, above, below = middle, found, below / 2
        else:
            far, below, above = middle, found, above / 2
    return far


def _step_of(result: Result) -> Step:
    if not isinstance(result, Result):
        raise InputError(f"result must come from sr.estimate, not {result!r}.")
    step = getattr(result.surrogate, "_step", None)
    if step is None or result.value is not None or step.runs.mirrored:
        raise InputError(
            "Other laws are tried on the surrogate of a small probability, and this result of "
            f"{result.method!r} has none. Use 'auto', which can go on from the same journal."
        )
    if step.runs.noise not in (None, "numerical"):
        raise InputError(
            "Other laws cannot be tried where noise counts, or may. Say noise='numerical' if it "
            "does not; or run the changed problem, which can go on from the same journal."
        )
    return step


def _moments(result: Result, name: str) -> dict[str, float]:
    assert result.problem is not None
    space = result.problem.space
    if name in space.constants:
        raise InputError(f"{name} is a constant, so no run shows what another value would do.")
    if name not in space.laws:
        raise unknown_name("input", name, space.laws)
    if (moments := moments_of(space.laws[name])) is None:
        raise InputError(
            f"The law of {name} has no mean and std to set. Change it in the problem, and run "
            "that with the same journal."
        )
    return moments


def _changed(result: Result, changes: Any) -> tuple[Problem, UnderOtherLaws]:
    if not isinstance(changes, Mapping) or not changes:
        raise InputError('changes maps moments to their values: {"load.mean": 1400}.')
    assert result.problem is not None
    space, moments = result.problem.space, dict[str, dict[str, float]]()
    for key, value in changes.items():
        name, _, moment = str(key).rpartition(".")
        if moment not in ("mean", "std"):
            raise InputError(f"changes: {key!r} must be an input's name with .mean or .std.")
        moments.setdefault(name, _moments(result, name))[moment] = require_number(key, value)
    laws = {name: with_moments(space.laws[name], **each) for name, each in moments.items()}
    problem = varied(result.problem, inputs=result.problem.inputs | laws)
    return problem, UnderOtherLaws(space, problem.space, tuple(laws))


def _doubts(step: Step, found: Estimate, estimator: UnderOtherLaws) -> list[str]:
    """Why the runs do not cover the failures that were `found`."""
    assert found.interval is not None
    doubts, runs, (low, high) = [], step.points, found.interval
    if estimator.unseen > max(0.05 * found.probability, NEGLIGIBLE):
        doubts.append("The new law gives values outside the old one's range, where no run lies.")
    if (
        found.failures is None
        or not len(found.failures)
        or not len(own := step.likely_failures(500))
    ):
        return [*doubts, "No failure was found to compare with the runs."]
    rows = step.runs.random("ground").resample(found.failures.weights, 500)
    failures = found.failures.points[rows, : runs.shape[1]]

    def gaps(points: Tensor) -> Tensor:
        return torch.cdist(points[:, : runs.shape[1]], runs).amin(1)

    off = gaps(failures) > FARTHER * gaps(own).quantile(0.9)
    for name in estimator.changed:
        column = list(estimator.old.laws).index(name)
        low_run, high_run = torch.cat([runs, own[:, : runs.shape[1]]])[:, column].aminmax()
        off |= (failures[:, column] < low_run) | (failures[:, column] > high_run)
    if (share := float(off.double().mean())) > MOST_OFF_GROUND:
        doubts.append(f"{share:.0%} of the failures then lie off the ground that the runs cover.")
    if high > WIDEST * low:
        doubts.append("The runs say little of where failure then lies.")
    return doubts
