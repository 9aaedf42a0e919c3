"""The best answer that a loop can give as it stands, finished or not."""

from dataclasses import replace
from functools import cached_property
from typing import Any

from surrogate_rare import result
from surrogate_rare.active_learning.belief.levels import with_levels_described
from surrogate_rare.active_learning.belief.noise import unseen_inputs
from surrogate_rare.active_learning.contradictions import contradictions
from surrogate_rare.active_learning.interval.noise import with_noise_described
from surrogate_rare.active_learning.interval.parts import parts_of
from surrogate_rare.active_learning.loop import Loop
from surrogate_rare.active_learning.proposers.base import omissions_of
from surrogate_rare.active_learning.step import Step
from surrogate_rare.estimators.base import Estimate, LimitState
from surrogate_rare.estimators.on_simulator import to_result
from surrogate_rare.estimators.plain.monte_carlo import MonteCarlo
from surrogate_rare.estimators.sides import from_the_safe_side, mirrored, none_was_safe
from surrogate_rare.tensors import one_thread

UNSETTLED_STEPS = 5  # an unfinished study's estimate still swings, so its interval holds as many
PLAIN_DRAWS = 5000


class Answer:
    """For the loop's present step. Each figure is worked out once."""

    def __init__(self, loop: Loop) -> None:
        self.origin = loop.step  # first, since a new step may bring other parts
        self._parts, self._job, self._budget = loop.parts, loop.job, loop.most_runs

    @cached_property
    def step(self) -> Step:
        """Within the first design it gets a fit of its own, which the study does not keep."""
        step = self.origin
        if step.is_fitted or not step.runs.is_informative:
            return step
        with one_thread():
            fit = self._parts.learner.learn(step.runs, None)
            return replace(step, fitted=self._parts.assessor(step.runs, fit))

    @cached_property
    def estimate(self) -> Estimate:
        """In standard normal space and on the loop's side, with its status and warnings."""
        with one_thread():
            found = self._parts.question.estimate(self.step)
            if not self.step.stopped:
                found = self._cut_short(found)
            spent = len(self.step.runs) >= self._budget
            found = self._parts.ending.judge(found, self.step, spent=spent)
            return with_noise_described(found, self.step)

    def result(self, estimate: Estimate | None = None) -> result.Result:
        """As a user sees it. A caller that has improved on `estimate` passes its own."""
        estimate, step, job = estimate or self.estimate, self.step, self._job
        value = None if estimate.level is None else self._parts.question.value(estimate.level)
        last = result.Step(job.evaluator.n_calls, estimate.probability, estimate.interval, value)
        history = (*(each for each in step.history if each.n_calls < last.n_calls), last)
        fields: dict[str, Any] = {"history": tuple(map(self._parts.shown, history))}
        if step.fitted:
            at_level = (
                step.fitted
                if estimate.level is None
                else replace(step.fitted, level=estimate.level)
            )
            if not unseen_inputs(step.fit):  # else failure has no boundary among the inputs
                fields["limit_state"] = at_level.limit_state(at_level.beliefs[0])
            if surrogate := self._parts.learner.for_users(step.fit):
                fields["surrogate"] = replace(surrogate, _step=step)
            details = {
                "surrogate": step.fit.describe(),
                "spread_factor": step.fit.calibration.spread,
            }
            estimate = replace(estimate, details={**details, **estimate.details})
        estimate = replace(estimate, warnings=(*step.runs.remarks, *estimate.warnings))
        if not (step.stopped and step.is_narrow):
            slips = contradictions(job.problem, job.evaluator.runs)
            estimate = replace(estimate, warnings=(*estimate.warnings, *slips))
        with one_thread():
            if self._parts.mirrored:
                estimate = self._of_failure(estimate, fields.pop("limit_state", None))
            parts = parts_of(step, estimate) if step.is_fitted else {}
            found = to_result(job, estimate, parts=parts, **fields)
        return with_levels_described(found, step.runs, step.fit if step.fitted else None)

    def _of_failure(self, safe: Estimate, limit_state: LimitState | None) -> Estimate:
        """Failure is nearly certain, so plain draws of the surrogate are a sample of it."""
        plain = limit_state and MonteCarlo().estimate(
            mirrored(limit_state), budget=PLAIN_DRAWS, random=self._job.random("plain")
        )
        estimate = from_the_safe_side(safe, plain.failures if plain else None)
        if safe.status is not result.Status.NO_FAILURE_FOUND or safe.interval is None:
            return estimate
        status = result.Status.CONVERGED if self.step.stopped else result.Status.BUDGET_SPENT
        return replace(estimate, status=status, warnings=(none_was_safe(safe.interval[1]),))

    def _cut_short(self, estimate: Estimate) -> Estimate:
        """The interval holds the latest estimates, and that of a fit to any unexplained runs."""
        step, runs = self.step, self.step.runs
        if unexplained := omissions_of(self._parts.proposers, runs).unexplained:
            warning = (
                "A probe was far worse than predicted, and the study has not finished finding out "
                "why. There may be another mode of failure."
            )
            estimate = replace(estimate, warnings=(*estimate.warnings, warning))
        if estimate.interval is None or estimate.level is not None:
            return estimate
        ends = [*estimate.interval, *(each.probability for each in step.history[-UNSETTLED_STEPS:])]
        if unexplained:
            rest = tuple(run for run in runs.omissions.set_aside if run not in unexplained)
            runs = runs.omitting(replace(runs.omissions, set_aside=rest))
            informed = self._parts.assessor(runs, self._parts.learner.learn(runs, step.fit))
            ends += informed.without_trials().wary().shown_interval
        return replace(estimate, interval=(min(ends), max(ends)))
