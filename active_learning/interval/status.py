"""Whether an estimate deserves to be called converged, and if not, why and what to do."""

from dataclasses import replace

from surrogate_rare.active_learning.belief.output import RETURN_THE_PARTS
from surrogate_rare.active_learning.interval.final import final_readings, unseen_share
from surrogate_rare.active_learning.step import Step
from surrogate_rare.estimators.base import Estimate, relative_width
from surrogate_rare.job import RAREST
from surrogate_rare.result import Status


def judge(estimate: Estimate, step: Step, *, spent: bool) -> Estimate:
    status, warnings = _status(estimate, step, spent)
    if status is not Status.CONVERGED and step.is_fitted:
        warnings += _on_measuring(step, step.fit.doubts(step.assessor.level))
    elif status is Status.CONVERGED and step.is_fitted and len(step.fit.outliers):
        warnings.append(
            "A few runs were far worse than all the others imply, as at a jump, in another mode of "
            "failure, or after a solver's glitch. Nothing like it was found where failure is "
            "likely. Look at those runs, or check the answer by verify=100."
        )
    warnings += step.fit.caveats() if step.is_fitted else []
    return replace(estimate, status=status, warnings=(*estimate.warnings, *warnings))


def _on_measuring(step: Step, doubts: list[str]) -> list[str]:
    """The fit's own `doubts` say why it was slow, if it knows."""
    if step.assessor.trials is None or not final_readings(step).focus.is_measured:
        return doubts
    text = (
        "Kriging was slow to learn the output, so the interval rests on its errors on "
        f"{len(step.runs.omissions.trials)} runs drawn at random. More runs will narrow it."
    )
    return [
        *doubts,
        f"{text} {RETURN_THE_PARTS}" if step.runs.is_one_number and not doubts else text,
    ]


def _status(estimate: Estimate, step: Step, spent: bool) -> tuple[Status, list[str]]:
    assert estimate.interval is not None
    rtol, width = step.rtol, relative_width(estimate.probability, estimate.interval)
    if not (step.stopped or spent):
        return Status.IN_PROGRESS, []
    if step.runs.is_exhaustive and estimate.status is not None:
        return estimate.status, []
    if estimate.probability == 0 and step.is_fitted and step.has_failed:
        return Status.UNRELIABLE, [
            "Some runs failed, but sampling the surrogate found no failure, so 0 is no estimate. "
            "Raise the budget, or try method='subset'."
        ]
    if estimate.probability == 0:
        return Status.NO_FAILURE_FOUND, [
            f"No failure was found. As far as the runs show, the probability is below "
            f"{estimate.interval[1]:.2g}; that does not make it 0."
        ]
    if not step.is_fitted:
        certain = estimate.probability == 1 and width <= rtol
        return (Status.CONVERGED if certain else Status.BUDGET_SPENT), []
    if estimate.status is not None:  # the estimator has its own doubts
        return estimate.status, []
    if step.stopped and width <= rtol:
        return Status.CONVERGED, []
    known = f"The probability is known to within {width:.0%}, not the {rtol:.1%} asked for."
    if width > 10:
        known = "The probability is not yet known to within a factor of ten."
    if not step.stopped:
        if width <= rtol:
            known = "The interval is narrow, but the budget ended before it could be checked."
        return Status.BUDGET_SPENT, [f"{known} Raise the budget to go on."]
    readings = step.assessor.careful()
    if not step.has_failed or estimate.probability < RAREST / 10:
        known = f"As far as the runs show, the probability is below {estimate.interval[1]:.2g}."
        cause = f"The method does not look for events rarer than {RAREST:g}."
    elif unseen_share(step):
        cause = "Its upper end allows for pieces of the output that no run has shown."
    elif step.runs.crashes.scatter:
        cause = "The scattered crashes are what limits it."
    elif len(readings.assessments) > 1:
        open_ones = ["the crashes"] * bool(step.runs.crashed.any() and not step.runs.crash_means)
        open_ones += ["the noise"] * (step.runs.noise == "both")
        verb = "means" if open_ones == ["the noise"] else "mean"
        cause = f"More runs cannot settle what {' and '.join(open_ones)} {verb}."
    elif readings.width(rtol) <= rtol:
        cause = "Sampling the surrogate is what limits it: raise final_samples."
    else:
        cause = "The method's own stopping rule was met first."
    return Status.STOPPED, [f"{known} {cause}"]
