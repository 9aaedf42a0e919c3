"""Whether an estimate deserves to be called converged, and if not, why and what to do."""

from dataclasses import replace

import numpy as np

from surrogate_rare.active_learning.knowledge import Knowledge
from surrogate_rare.active_learning.ties import printed_neighbours
from surrogate_rare.estimators.base import Estimate, relative_width
from surrogate_rare.result import Status
from surrogate_rare.surrogates.kriging.selection import Selection

POOR_FIT = 3.5  # the spread factor at which the surrogate's own error bars mean little


def judge(estimate: Estimate, knowledge: Knowledge, *, stopped: bool, spent: bool) -> Estimate:
    status, warnings = _status(estimate, knowledge, stopped, spent)
    if status is not Status.CONVERGED and knowledge.is_informative:
        warnings += _doubts_about_the_surrogate(knowledge)
    elif status is Status.CONVERGED and knowledge.is_informative and len(knowledge.outliers):
        warnings.append(
            "A few runs were far worse than all the others imply, as at a jump, in another mode of "
            "failure, or after a solver's glitch. Nothing like it was found where failure is "
            "likely. Look at those runs, or check the answer by verify=100."
        )
    return replace(estimate, status=status, warnings=(*estimate.warnings, *warnings))


def _status(
    estimate: Estimate, knowledge: Knowledge, stopped: bool, spent: bool
) -> tuple[Status, list[str]]:
    assert estimate.interval is not None
    rtol = knowledge.job.settings.rtol
    width = relative_width(estimate.probability, estimate.interval)
    if not (stopped or spent):
        return Status.IN_PROGRESS, []
    if estimate.probability == 0 and knowledge.is_informative and knowledge.has_failed:
        return Status.UNRELIABLE, [
            "Some runs failed, but sampling the surrogate found no failure, so 0 is no estimate. "
            "Raise the budget, or try method='subset'."
        ]
    if estimate.probability == 0:
        return Status.NO_FAILURE_FOUND, [
            f"No failure was found. As far as the runs show, the probability is below "
            f"{estimate.interval[1]:.2g}; that does not make it 0."
        ]
    if not knowledge.is_informative:
        certain = estimate.probability == 1 and width <= rtol
        return (Status.CONVERGED if certain else Status.BUDGET_SPENT), []
    if estimate.status is not None:  # the estimator has its own doubts
        return estimate.status, []
    if stopped and width <= rtol:
        return Status.CONVERGED, []
    known = f"The probability is known to within {width:.0%}, not the {rtol:.1%} asked for."
    if width > 10:
        known = "The probability is not yet known to within a factor of ten."
    if not stopped:
        if width <= rtol:
            known = "The interval is narrow, but the budget ended before it could be checked."
        return Status.BUDGET_SPENT, [f"{known} Raise the budget to go on."]
    outlook = knowledge.careful_outlook
    if knowledge.scatter:
        cause = "The scattered crashes are what limits it."
    elif len(outlook.assessments) > 1:
        cause = "More runs cannot settle what the crashes mean."
    elif outlook.width(rtol) <= rtol:
        cause = "Sampling the surrogate is what limits it: raise final_samples."
    else:
        cause = "The method's own stopping rule was met first."
    return Status.STOPPED, [f"{known} {cause}"]


def _doubts_about_the_surrogate(knowledge: Knowledge) -> list[str]:
    if not knowledge.is_regression:
        return []
    remedy = "Try method='neural', or check the answer with true runs by verify=100."
    if knowledge.has_plateau:
        if ends := printed_neighbours(knowledge.values[knowledge.used], knowledge.level):
            step = ends[1] - ends[0]
            remedy = f"If they are rounded (to {step:.3g}, it seems), print more digits. {remedy}"
        return [f"Many runs gave equal outputs, and Kriging models plateaus poorly. {remedy}"]
    if len(knowledge.errors) >= 8 and knowledge.spread >= POOR_FIT:
        return [
            f"Kriging missed recent runs by up to {np.max(knowledge.errors):.0f} of its standard "
            f"deviations, so the interval was widened. The output may jump, or be noisy. {remedy}"
        ]
    if knowledge.data.directions is not None:
        return [
            "Kriging follows only the directions of the gradients measured so far, and the output "
            "may vary along more. Raise the budget, or check the answer by verify=100."
        ]
    if isinstance(predictor := knowledge.predictor, Selection) and predictor.is_rough:
        return [f"The output seems to have jumps or kinks, which Kriging learns slowly. {remedy}"]
    return []
