"""A study's way through its stages: the proposer of its runs, its ending, and its answer."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from surrogate_rare import result
from surrogate_rare.active_learning.belief.dataset import Dataset, Omissions
from surrogate_rare.active_learning.checkpoint import state_of
from surrogate_rare.active_learning.criteria.base import Context
from surrogate_rare.active_learning.ending import Ending
from surrogate_rare.active_learning.interval.assessor import Assessor
from surrogate_rare.active_learning.interval.final import final_probability
from surrogate_rare.active_learning.points import apart_from
from surrogate_rare.active_learning.proposers.base import Request
from surrogate_rare.active_learning.proposers.refinement import Refinement, Strategy
from surrogate_rare.active_learning.published.rules import OwnStop, least_u
from surrogate_rare.active_learning.published.samples import ENOUGH
from surrogate_rare.active_learning.published.stage import Stage, Surface, View
from surrogate_rare.active_learning.questions.probability import Probability
from surrogate_rare.active_learning.step import Step
from surrogate_rare.active_learning.stopping import Situation, StoppingRule
from surrogate_rare.estimators.base import Estimate, log_interval

REMEMBERED_ESTIMATES = 100
PATIENCE = 10  # fits at the threshold, before a stage in which no run has failed may be left
UNCHECKED = (
    "The method ran as published, so nothing has checked it for a missed mode of failure. The "
    "estimate is the paper's, and the interval is this library's."
)


def surface_of(assessor: Assessor) -> Surface:
    return Surface(assessor.runs, assessor.fit.margin(assessor.level))


class Course(Refinement):
    """Refines the present stage, `batch` runs at a time.

    Its state is the fit at which each stage was left. `recall` makes such a fit again.
    """

    def __init__(
        self,
        strategy: Strategy,
        first: Stage,
        batch: int,
        recall: Callable[[dict[str, Any]], Assessor],
    ) -> None:
        super().__init__(strategy, strategy)
        self.stage, self._batch, self._recall = first, batch, recall
        self._left_at: list[dict[str, Any]] = []
        self._estimates: list[list[float]] = []  # the runs and the estimate, in this stage
        self._view: tuple[Any, ...] = ()
        self._candidates: tuple[Any, ...] = ()

    @property
    def state(self) -> Any:
        return {"version": 1, "left_at": self._left_at, "estimates": self._estimates}

    @state.setter
    def state(self, state: Any) -> None:
        for fit in state["left_at"]:
            surface = surface_of(self._recall(fit))
            self.stage = self.stage.following(surface, self.stage.view(surface)) or self.stage
        self._left_at, self._estimates = state["left_at"], state["estimates"]

    def view(self, step: Step) -> View:
        if self._view[:2] != (step.assessor, self.stage):
            self._view = (step.assessor, self.stage, self.stage.view(surface_of(step.assessor)))
        return self._view[2]

    def advance(self, step: Step) -> bool:
        """To the next stage, if there is one."""
        following = self.stage.following(surface_of(step.assessor), self.view(step))
        if following is not None:
            self.stage, self._estimates = following, []
            self._left_at = [*self._left_at, state_of(step.assessor) or {"size": len(step.runs)}]
        return following is not None

    def situation(self, step: Step, request: Request) -> Situation:
        context, size = self.context(step, request), len(step.runs)
        earlier = [each for each in self._estimates[-REMEMBERED_ESTIMATES:] if each[0] < size]
        self._estimates = [*earlier, [size, self.view(step).probability]]
        history = [result.Step(int(runs), estimate, None) for runs, estimate in self._estimates]
        return Situation(
            history, step.widths, step.rtol, context, lambda: self.scores(step, context)
        )

    def propose(self, step: Step, request: Request) -> Tensor:
        if not step.is_fitted:
            return request.nothing
        points = self.stage.prescribed(surface_of(step.assessor), self.view(step), request)
        return self.chosen(step, self.context(step, request), request) if points is None else points

    def context(self, step: Step, request: Request) -> Context:
        view, random = self.view(step), request.random("criterion")
        return Context(view.belief, view.sample, request.known, 1.0, random, step.runs.training)

    def candidates(self, step: Step, context: Context) -> Tensor:
        """Found once for the rule and the choice."""
        key = (self.view(step), len(context.evaluated))
        if self._candidates[:2] != key:
            own = replace(context, random=context.random.stream("candidates"))
            points = step.domain.clamped(super().candidates(step, own))
            self._candidates = (*key, apart_from(points, context.evaluated))
        return self._candidates[2]

    def omissions(self, runs: Dataset) -> Omissions:
        return Omissions(tuple(self.stage.set_aside(runs)))

    def stride(self, step: Step) -> int:
        return max(self._batch, int(len(step.runs) * self.usual.growth)) if step.is_fitted else 1


@dataclass(frozen=True)
class StageByStage(Ending):
    """The paper's rules leave each stage: one `on_the_way`, and one `at_threshold`.

    If the user's `rule` is another than `OwnStop`, it decides the end.
    """

    refinement: Course
    on_the_way: StoppingRule
    at_threshold: StoppingRule

    def decide(self, step: Step, request: Request) -> Step:
        if not step.is_fitted:
            return super().decide(step, request)
        course = self.refinement
        while True:
            view, situation = course.view(step), course.situation(step, request)
            settled = view.is_settled
            if settled is None:
                rule = self.on_the_way if view.level else self.at_threshold
                settled = bool(rule.is_met(situation))
                # The papers are silent on a sample that seems all safe, as it may at the start.
                settled &= bool(view.level or step.has_failed or len(situation.history) > PATIENCE)
            wished = not view.level and bool(self.rule.is_met(situation))
            if not ((settled or wished) and course.advance(step)):
                stopped = settled if isinstance(self.rule, OwnStop) else wished
                return replace(step, content=stopped, stopped=stopped)


@dataclass
class PapersEstimate(Probability):
    """Our interval is that of a surrogate which has passed no check, and holds the estimate."""

    course: Course

    def estimate(self, step: Step) -> Estimate:
        if not step.is_fitted:
            return super().estimate(step)
        found = beside_ours(step, self.course.stage.concluded(surface_of(step.assessor)))
        return replace(found, details={**found.details, "stages": self.course.stage.depth + 1})


def beside_ours(step: Step, view: View | None) -> Estimate:
    ours = final_probability(replace(step, stopped=False))
    status = result.Status.STOPPED if step.stopped else None
    details: dict[str, Any] = {"surrogate_probability": ours.probability}
    ours = replace(ours, status=status, warnings=(*ours.warnings, UNCHECKED), details=details)
    if view is None or view.level:
        return ours
    context = Context(view.belief, view.sample, step.points, 1.0, step.runs.random("answer"))
    details |= view.details or {"sample_size": len(view.sample.points), "least_u": least_u(context)}
    details["coefficient_of_variation"] = view.variation
    ends, warnings = [*(ours.interval or ()), view.probability], ours.warnings
    if view.details and view.probability and math.isfinite(view.variation):  # from true runs
        ends += log_interval(view.probability, view.variation)
    if view.variation > 3 * ENOUGH and not view.details:
        error = f"{view.variation:.0%}" if math.isfinite(view.variation) else "over 100%"
        warnings += (
            f"The method's sample of {len(view.sample.points):,} points is too small for this "
            f"probability: its own error is {error}. Raise samples, or use another method.",
        )
    failures = ours.failures.scaled_to(view.probability) if ours.failures else ours.failures
    return replace(
        ours,
        probability=view.probability,
        interval=(min(ends), max(ends)),
        failures=failures if view.probability else None,
        warnings=warnings,
    )
