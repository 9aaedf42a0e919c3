"""Spot checks for a system: a run on the boundary of each part that carries much of the risk."""

import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.system.fit import SystemFit
from surrogate_rare.active_learning.proposers.base import Check
from surrogate_rare.active_learning.proposers.constants import FAILURE_SAMPLE, UNTESTED_SHARE
from surrogate_rare.active_learning.step import Step


class EveryPart(Check):
    """A run tests a likely failure if the component that fails there is about as near its limit.

    So one run serves all the neighbouring nodes of a hot spot, and none of another.
    """

    def missing(self, step: Step, known: Tensor) -> Tensor:
        fit, chosen = step.fit, known[:0]
        if not isinstance(fit, SystemFit) or not len(step.focus.region.points):
            return chosen
        belief = fit.margin(step.assessor.level)
        failures = step.focus.region.likely_failures(
            belief, FAILURE_SAMPLE, step.runs.random("parts")
        )
        if not len(failures):
            return chosen
        deciding = belief.margins.reduced(failures, belief.logic.deciding)
        margins = belief.margins.reduced(
            torch.cat([failures, known]), lambda each: each[:, deciding]
        )
        # Each component has its own scale, so nearness is measured from its margin at the median.
        nominal = belief.margins.mean(known.new_zeros(1, known.shape[1]))[0, deciding].abs()
        depth = margins.diagonal().abs()
        tests = margins.abs() <= depth + 0.1 * nominal
        within = known.norm(dim=1) <= failures.norm(dim=1).max()
        untested = ~tests[len(failures) :][within].any(0)
        while True:
            gains = (tests[: len(failures)] & untested).double().mean(1)
            if gains.max() < UNTESTED_SHARE:
                return step.unrun(chosen, known)
            chosen = torch.cat([chosen, failures[gains.argmax(), None]])
            untested &= ~tests[gains.argmax()]
