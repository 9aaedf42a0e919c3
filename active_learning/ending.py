"""Whether a study stops: its stopping rule, its checks, and the cases with nothing to refine."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from surrogate_rare.active_learning.interval.status import judge
from surrogate_rare.active_learning.proposers.base import Proposer, Request
from surrogate_rare.active_learning.proposers.refinement import Refinement
from surrogate_rare.active_learning.questions.base import Question
from surrogate_rare.active_learning.step import Step
from surrogate_rare.active_learning.stopping import Situation, StoppingRule
from surrogate_rare.estimators.base import NEGLIGIBLE, Estimate

STEPS_WITHOUT_FAILURE = 10
LONGEST_SEARCH = 400  # with no budget, nothing else would end a search over flat ground


@dataclass(frozen=True)
class Ending:
    """`terms` says in words what a stop rests on, so that a study resumed on others goes on."""

    rule: StoppingRule
    refinement: Refinement
    proposers: Sequence[Proposer]
    question: Question
    terms: str

    def decide(self, step: Step, request: Request) -> Step:
        """`step`, with whether it is content and whether it has stopped."""
        if step.runs.is_exhaustive:
            return replace(step, content=True, stopped=True)
        searched = math.isinf(request.budget) and len(step.runs) >= LONGEST_SEARCH
        if not step.is_fitted:
            return replace(step, stopped=searched and not step.runs.is_informative)
        if not step.has_failed:
            done = searched if step.runs.has_plateau else _rules_failure_out(step)
            done = done and all(each.allows_giving_up(step) for each in self.proposers)
            if done and not searched and _a_rival_sees_failure(step):
                step, done = replace(step, looks_closer=True), False
        elif not len(step.focus.region.points):
            done = _keeps_missing_failure(step)
        else:
            step = replace(step, content=self._is_content(step, request))
            step = replace(step, checked=step.is_averaging and self._passes_checks(step))
            done = step.content and self._passes_checks(step)
            if done and step.is_narrow and step.assessor.careful().width(step.rtol) > step.rtol:
                step, done = replace(step, looks_closer=True), False
        return replace(step, stopped=self.question.is_settled(step, done))

    def judge(self, estimate: Estimate, step: Step, *, spent: bool) -> Estimate:
        """`estimate`, with its status and warnings."""
        return judge(estimate, step, spent=spent)

    def _is_content(self, step: Step, request: Request) -> bool:
        context = self.refinement.context(step, request)
        situation = Situation(
            step.history,
            step.widths,
            step.rtol,
            context,
            lambda: self.refinement.scores(step, context),
        )
        return bool(self.rule.is_met(situation))

    def _passes_checks(self, step: Step) -> bool:
        if step.fit.calibration.was_lately_surprised:
            return False
        return all(proposer.allows_stop(step) for proposer in self.proposers)


def _rules_failure_out(step: Step) -> bool:
    bounds = [each.interval[1] for each in step.history[-STEPS_WITHOUT_FAILURE:] if each.interval]
    # A sampler that stalls gives a loose bound now and then, which is no sign of failure.
    typical = max(np.median(bounds), bounds[-1])
    ruled_out = len(bounds) == STEPS_WITHOUT_FAILURE and bool(typical < NEGLIGIBLE)
    return ruled_out and not step.expects_failure


def _a_rival_sees_failure(step: Step) -> bool:
    """Far from every run, two models that fit alike can differ by ten orders of magnitude."""
    focus = step.assessor.careful().focus
    return bool(len(focus.region.points)) and focus.interval[1] >= NEGLIGIBLE


def _keeps_missing_failure(step: Step) -> bool:
    """Failure exists, but the user's estimator does not find it: more runs will not help."""
    blind = len(step.history) >= 3 and not any(each.probability for each in step.history[-3:])
    return blind and step.assessor.sampling.estimator is not None
