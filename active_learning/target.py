"""Ending a study as soon as it is known on which side of a target the probability lies."""

from dataclasses import dataclass, replace

from surrogate_rare.active_learning.ending import STEPS_WITHOUT_FAILURE, Ending
from surrogate_rare.active_learning.parts import Parts
from surrogate_rare.active_learning.proposers.base import Request
from surrogate_rare.active_learning.proposers.constants import BOUNDARY_RUNS
from surrogate_rare.active_learning.proposers.leads import Leads
from surrogate_rare.active_learning.proposers.probes import Probes
from surrogate_rare.active_learning.proposers.spot_checks import BoundaryRuns
from surrogate_rare.active_learning.step import Step
from surrogate_rare.estimators.base import Estimate
from surrogate_rare.result import Interval, Status, is_below

CLEAR_STEPS = 3  # in a row, as for an interval that is narrow enough
RUNS_TO_MEET = 8  # on the boundary, where a study that stops early has made few
TRIALS_TO_MEET = 60  # which all miss a kind of error that is one in 20, one time in 20
DISTRUST = 3.0  # times under the target, for a surrogate that a run has shown to lack something

NOT_SEARCHED = (
    "The target was missed, so no search was made for further modes of failure. With one, the "
    "probability could lie above this interval."
)


def aimed_at(target: float, parts: Parts) -> Parts:
    """A decision needs no more digits near 1, so the study keeps to its side."""
    usual = replace(parts.ending, terms=f"{parts.ending.terms}, target {target!r}")
    ending = Decision(**vars(usual), target=target)
    for proposer in parts.proposers:
        if isinstance(proposer, Probes):
            proposer.sought = ending.harmful_mode
        elif isinstance(proposer, BoundaryRuns):
            proposer.wanted = ending.boundary_runs
    return replace(parts, ending=ending, other_side=None)


@dataclass(frozen=True)
class Decision(Ending):
    """It also ends as any study does, so an answer too near the target stays undecided."""

    target: float

    def harmful_mode(self, step: Step) -> float | None:
        """The probability that a hidden mode needs to overturn the verdict, if any can."""
        low, high = step.readings.interval
        if low > self.target and step.has_failed:
            return None
        return max(self.target - high, step.focus.probability)

    def boundary_runs(self, step: Step) -> int:
        return RUNS_TO_MEET if step.readings.interval[1] <= self.target else BOUNDARY_RUNS

    def decide(self, step: Step, request: Request) -> Step:
        step = super().decide(step, request)
        if step.stopped or not step.is_fitted or (side := self._steady_side(step)) is None:
            return step
        if side and self._was_refuted(step) and DISTRUST * step.readings.interval[1] > self.target:
            return step  # it has to converge, which gives what it lacks more runs in which to show
        step = replace(step, content=True)
        if not self._passes_checks(step):
            return step
        stopped = replace(step, stopped=True)
        is_borne_out = (
            is_below(self._cautious(step), self.target) is side
            and is_below(self.question.estimate(stopped).interval, self.target) is side
        )
        return stopped if is_borne_out else replace(step, content=False)

    def judge(self, estimate: Estimate, step: Step, *, spent: bool) -> Estimate:
        judged = super().judge(estimate, step, spent=spent)
        if not step.is_fitted or judged.status in (Status.IN_PROGRESS, Status.UNRELIABLE):
            return judged
        assert estimate.interval is not None
        is_sharp = step.stopped and step.is_narrow
        ends = (*estimate.interval, *(() if is_sharp else self._cautious(step)))
        interval = min(ends), max(ends)
        side = is_below(interval, self.target)
        if side is None or not (step.stopped if side else step.has_failed):
            return judged
        # The same words as for a study that has converged.
        sound = super().judge(replace(estimate, status=Status.CONVERGED), step, spent=spent)
        warnings = (*sound.warnings, *([] if side else [NOT_SEARCHED]))
        return replace(estimate, interval=interval, status=Status.DECIDED, warnings=warnings)

    def _steady_side(self, step: Step) -> bool | None:
        """With no failed run to bear the surrogate out, it has to hold for longer."""
        count = CLEAR_STEPS if step.has_failed else STEPS_WITHOUT_FAILURE
        sides = [is_below(each.interval, self.target) for each in step.history[-count:]]
        if len(sides) < count or len(set(sides)) > 1:
            return None
        if not step.has_failed and (step.runs.has_plateau or not sides[0]):
            return None
        return sides[0]

    def _was_refuted(self, step: Step) -> bool:
        leads = (each.state for each in self.proposers if isinstance(each, Leads))
        return any(leads) or bool(len(step.fit.outliers))

    def _cautious(self, step: Step) -> Interval:
        """A surrogate that has not converged may err the same way all along the boundary."""
        low, high = step.assessor.wary().shown_interval
        if step.assessor.trials and len(step.runs.omissions.trials) < TRIALS_TO_MEET:
            high = max(high, step.assessor.without_trials().wary().shown_interval[1])
        return low, high
