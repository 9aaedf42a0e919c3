"""Running an estimator on the simulator itself, and turning its estimate into a result."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from surrogate_rare.errors import InputError
from surrogate_rare.estimators.base import (
    NEGLIGIBLE,
    Estimate,
    Estimator,
    GivenSlopes,
    LimitState,
    QuantileEstimator,
    relative_width,
)
from surrogate_rare.estimators.given_slopes import margin_slopes
from surrogate_rare.estimators.modes import describe_failures, physical_sample
from surrogate_rare.estimators.repeats import once_each
from surrogate_rare.estimators.safeguards import Safeguarded
from surrogate_rare.estimators.shares import Shares
from surrogate_rare.estimators.sides import none_was_safe, safe_side
from surrogate_rare.event import Gauge
from surrogate_rare.inputs.space import InputSpace
from surrogate_rare.job import Job
from surrogate_rare.result import Part, Result, Status, Step, is_below
from surrogate_rare.simulators.gradient_checks import missing_gradients, refusal
from surrogate_rare.simulators.gradients import gives_gradient
from surrogate_rare.simulators.runs import Runs
from surrogate_rare.tensors import to_numpy, to_tensor

FIRST_PIECE = 1000  # runs, before it is known how many outputs each has
PIECE_VALUES = 10_000_000


def simulator_limit_state(job: Job, *, in_one_unit: bool = False) -> LimitState:
    """The simulator's margin. For a quantile there is no threshold, so its signed output."""
    problem, evaluator = job.problem, job.evaluator
    is_quantile = job.settings.probability is not None
    gauge = Gauge(problem.event, quantile=is_quantile, in_one_unit=in_one_unit)
    crashed = math.inf if problem.crash_means == "safe" else -math.inf
    most = FIRST_PIECE

    def run(x: np.ndarray) -> Runs:
        size = job.settings.batch_size or len(x)
        batches = [x[at : at + size] for at in range(0, len(x), size)]
        return job.settled(Runs.joined([*map(evaluator.run_all, batches)], x.shape[1]))

    def margins(x: np.ndarray) -> np.ndarray:
        nonlocal most
        runs = run(x)
        most = max(PIECE_VALUES // runs.layout.size, 1)
        return gauge(runs.y)

    measure = margins if problem.space.states.continuous else once_each(margins)

    def function(u: Tensor) -> Tensor:
        x, found = to_numpy(problem.space.to_physical(u)), [np.empty(0)]
        while len(x):
            piece, x = x[:most], x[most:]
            found.append(measure(piece))
        values = np.concatenate(found)
        return to_tensor(np.where(np.isnan(values), crashed, values), u.device)

    def with_slopes(u: Tensor) -> tuple[Tensor, Tensor]:
        runs = run(to_numpy(problem.space.to_physical(u)))
        values = gauge(runs.y)
        slopes = to_tensor(margin_slopes(problem.space, gauge, to_numpy(u), runs), u.device)
        return to_tensor(np.where(np.isnan(values), crashed, values), u.device), slopes

    is_sloped = gives_gradient(problem.model) and not (problem.space.states or problem.noise)
    slopes = GivenSlopes(with_slopes) if is_sloped else None
    return LimitState(function, problem.space.dimension, slopes=slopes)


def require_slopes(estimator: object, space: InputSpace) -> None:
    """A discrete input has no slope, so a search would never leave its usual state."""
    if getattr(estimator, "needs_slopes", False):
        space.require_continuous(
            f"{type(estimator).__name__} needs an output that is smooth in every input",
            "Use 'auto' or 'subset'; or make it a constant, and solve for each of its values.",
        )


@dataclass(frozen=True)
class OnSimulator:
    """An estimator as a method of its own, with no surrogate."""

    estimator: Estimator
    default_budget: int = 100_000
    in_one_unit: bool = False  # whether many outputs' margins keep their unit, which they share

    def solve(self, job: Job) -> Result:
        require_slopes(self.estimator, job.problem.space)
        history: list[Step] = []

        def report(step: Step) -> None:
            history.append(replace(step, n_calls=job.evaluator.n_calls))
            job.report(history[-1])

        limit_state = simulator_limit_state(job, in_one_unit=self.in_one_unit)
        limit_state = replace(limit_state, report=report)
        if job.settings.probability and not isinstance(self.estimator, QuantileEstimator):
            raise InputError(f"method {job.method_name!r} has no quantile. Use 'auto' or 'subset'.")
        budget = job.settings.budget or self.default_budget
        estimate = Safeguarded(self.estimator, job, budget).answer(limit_state)
        if limit_state.slopes:
            refusals = map(refusal, limit_state.slopes.faults)
            estimate = replace(estimate, warnings=(*estimate.warnings, *refusals))
        value = None if estimate.level is None else job.problem.oriented(estimate.level)
        last = Step(job.evaluator.n_calls, estimate.probability, estimate.interval, value)
        if history[-1:] != [last]:
            report(last)
        return to_result(job, estimate, history=tuple(history), parts=_parts(job, estimate))


def _parts(job: Job, estimate: Estimate) -> dict[str, Part]:
    """From the outputs of those failing points that are among the runs kept."""
    runs, event, failures = job.settled(job.evaluator.runs), job.problem.event, estimate.failures
    if event.is_plain(runs.layout) or failures is None or (found := event.table(runs.y)) is None:
        return {}
    (limits, table), x = found, to_numpy(job.problem.space.to_physical(failures.points))
    row_of = {point.tobytes(): row for row, point in enumerate(runs.x)}
    rows = np.array([row_of.get(point.tobytes(), -1) for point in x], dtype=int)
    if not (rows >= 0).any():
        return {}
    weights = np.bincount(rows[rows >= 0], to_numpy(failures.weights)[rows >= 0], len(runs))
    table, shares = table[weights > 0], Shares(limits)
    failed = table < limits.levels if estimate.level is None else table <= estimate.level
    shares.add(failed, weights[weights > 0])
    return shares.parts(estimate)


def to_result(
    job: Job, estimate: Estimate, *, limit_state: LimitState | None = None, **fields: Any
) -> Result:
    """An estimate in the user's terms. Design points are polished on `limit_state`, if given."""
    problem = job.problem
    sign = 1.0 if estimate.level is None else problem.oriented(1.0)
    answer = answer_of(estimate, job.settings.rtol, sign)
    answer["is_checked"] = estimate.status is None  # a method that has checks gives a status
    if (
        estimate.status is None
        and is_below(answer["interval"], job.settings.target or math.nan) is not None
    ):
        answer["warnings"] = estimate.warnings  # its width no longer matters
    unsloped = missing_gradients(job.evaluator.runs, problem.space)
    answer["warnings"] = (*job.crash_warnings(), *answer["warnings"], *unsloped)
    modes = describe_failures(
        problem.space, estimate.failures, modes=estimate.design_points, limit_state=limit_state
    )
    if safe := estimate.safe and estimate.safe.failures:
        fields["rests_on"] = {"safe outcomes": physical_sample(problem.space, safe)}
    return job.result(**answer, details=estimate.details, **modes, **fields)


def answer_of(estimate: Estimate, rtol: float, sign: float) -> dict[str, Any]:
    """The fields of a result that answer the question. An output is `sign` times a level."""
    status, warning = _verdict(estimate, rtol)
    value, interval = None, estimate.interval
    if estimate.level is not None:
        value = sign * estimate.level
        ends = sorted(sign * end for end in estimate.level_interval or ())
        interval = (ends[0], ends[1]) if ends else None
    return {
        "probability": estimate.probability,
        "complement": None if estimate.safe is None else estimate.safe.probability,
        "value": value,
        "interval": interval,
        "status": status,
        "warnings": (*estimate.warnings, *filter(None, [warning])),
    }


def _verdict(estimate: Estimate, rtol: float) -> tuple[Status, str | None]:
    if estimate.status is not None:
        return estimate.status, None
    if estimate.interval is None:
        return Status.APPROXIMATE, None
    if estimate.probability == 0:
        return Status.NO_FAILURE_FOUND, (
            f"No failure was found. That bounds the probability by {estimate.interval[1]:.2g}; "
            "it does not make it 0."
        )
    safe = safe_side(estimate)
    if safe and safe.interval and safe.probability == 0:
        status = Status.CONVERGED if safe.interval[1] <= NEGLIGIBLE else Status.BUDGET_SPENT
        return status, none_was_safe(safe.interval[1])
    rare, name = (safe, "chance of not failing") if safe else (estimate, "probability")
    width = relative_width(rare.probability, rare.interval)
    if width <= rtol:
        return Status.CONVERGED, None
    known = f"known to within {width:.0%}, not the {rtol:.1%} asked for"
    if width > 10:
        known = "not yet known to within a factor of ten"
    return Status.BUDGET_SPENT, f"The {name} is {known}. Raise the budget, or rtol."
