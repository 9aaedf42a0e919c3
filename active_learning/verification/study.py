"""A study that ends with true runs to correct its surrogate, and resumes in the midst of them."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from surrogate_rare.active_learning.answer import Answer
from surrogate_rare.active_learning.belief.crash_region import Scatter
from surrogate_rare.active_learning.belief.crashes import with_scatter
from surrogate_rare.active_learning.belief.mirror import OPPOSITE_MEANINGS
from surrogate_rare.active_learning.driver import drive
from surrogate_rare.active_learning.loop import Loop
from surrogate_rare.active_learning.parts import Parts
from surrogate_rare.active_learning.verification.correction import Plan, plan_runs
from surrogate_rare.errors import InputError
from surrogate_rare.estimators.base import Estimate, relative_width
from surrogate_rare.estimators.sides import from_the_safe_side
from surrogate_rare.job import Job
from surrogate_rare.result import Result, Status, is_below
from surrogate_rare.simulators.replay import KnownPoints
from surrogate_rare.tensors import one_thread, to_numpy

STATE_VERSION = 1
FEWEST_RUNS = 10


def solve_and_verify(parts: Parts, job: Job, runs: float, budget: int) -> Result:
    """`runs` is the number of true runs that check the answer, or their share of the `budget`."""
    size = int(runs if runs >= 1 else runs * budget)
    if job.settings.probability is not None:
        raise InputError("verify corrects a probability, not a quantile. Use 'auto' without it.")
    if not FEWEST_RUNS <= size <= budget - FEWEST_RUNS:
        raise InputError(
            f"verify takes {size} runs out of the budget of {budget}. Both it and the surrogate "
            f"need at least {FEWEST_RUNS}."
        )
    loop = Loop(parts, job, budget=budget - size)
    key = f"verify {size} after {parts.key}"
    state = job.evaluator.load_state(key)
    if not _stands(state, job, budget):
        drive(loop)
        size = int(min(size, job.evaluator.remaining))
        if cause := _obstacle(loop, size):
            answer = Answer(loop)
            estimate = answer.estimate
            warning = f"The answer was not verified: {cause}."
            return answer.result(replace(estimate, warnings=(*estimate.warnings, warning)))
        state = _planned(loop, size) | {"budget": budget}
        job.evaluator.save_state(key, state)
    missing = _missing(state, job)
    batch_size = job.settings.batch_size or max(len(missing), 1)
    for start in range(0, len(missing), batch_size):
        job.evaluator.evaluate(missing[start : start + batch_size])
    # The new runs also train the surrogate that the result holds, and that finds its modes.
    answer = Answer(loop)
    estimate = _verdict(_corrected(state, job), state, answer.estimate, job)
    if job.settings.target is not None and estimate.status in (None, Status.STOPPED):
        # With no status, its interval may decide. But the true runs stand in for no probes.
        is_unchecked = state["cut_short"] and is_below(estimate.interval, job.settings.target)
        estimate = replace(estimate, status=Status.BUDGET_SPENT if is_unchecked else None)
    if loop.parts.mirrored != state.get("mirrored", False):  # the true runs have turned the study
        estimate = from_the_safe_side(estimate)
    return answer.result(replace(estimate, failures=answer.estimate.failures))


def _obstacle(loop: Loop, size: int) -> str | None:
    if size < FEWEST_RUNS:
        return "earlier runs fill the budget"
    if loop.step.runs.noise:
        return "true runs are noisy too"
    return None if loop.step.runs.is_informative else "there is no surrogate"


def _verdict(checked: Estimate, state: dict[str, Any], refitted: Estimate, job: Job) -> Estimate:
    """True runs too few for a narrow interval of their own can still confirm a converged one."""
    assert checked.interval is not None
    (low, high), rtol = checked.interval, job.settings.rtol
    if checked.status or checked.probability == 0:
        return checked
    if relative_width(checked.probability, checked.interval) <= rtol:
        return checked
    predicted = state["plan"]["predicted"]
    if (own := state.get("converged")) and low <= predicted <= high:
        others = np.array([predicted, refitted.probability])
        unmoved = np.abs(others / own["probability"] - 1).max() <= rtol
        crashes_are_clear = job.problem.crash_means or job.crashes()[0] == own["crashes"]
        if unmoved and crashes_are_clear:
            ends = [1 - high, 1 - low] if state["mirrored"] else [low, high]
            return Estimate(
                probability=own["probability"],
                interval=tuple(own["interval"]),
                status=Status.CONVERGED,
                warnings=tuple(own["warnings"]),
                details={**checked.details, "verification_agrees": True, "verified_interval": ends},
            )
    warning = (
        f"The interval is that of the {len(state['points'])} true runs alone: raise verify to "
        "narrow it."
    )
    status = Status.STOPPED if job.evaluator.remaining and not state["cut_short"] else None
    return replace(checked, status=status, warnings=(*checked.warnings, warning))


def _planned(loop: Loop, size: int) -> dict[str, Any]:
    answer = Answer(loop)
    assessor = answer.step.assessor
    runs, scatter = assessor.runs, assessor.runs.crashes.scatter
    with one_thread():
        assessment, belief = assessor.careful().assessments[0], assessor.beliefs[0]
        samples, random = assessor.sampling.final_samples, runs.random("verify")
        points, plan = plan_runs(belief, assessment, size, samples=samples, random=random)
    low, high = assessment.interval
    return {
        "version": STATE_VERSION,
        "points": to_numpy(loop.job.problem.space.to_physical(points)).tolist(),
        "plan": asdict(plan),
        "claimed": [low / (1 + assessment.sampling_error), high * (1 + assessment.sampling_error)],
        "scatter": scatter and asdict(scatter),
        "cut_short": len(runs) >= loop.most_runs,
        "mirrored": loop.parts.mirrored,
        "converged": _if_converged(answer, loop.job),
    }


def _if_converged(answer: Answer, job: Job) -> dict[str, Any] | None:
    if not answer.step.stopped or answer.estimate.status is not Status.CONVERGED:
        return None
    kept = {key: getattr(answer.estimate, key) for key in ("probability", "interval", "warnings")}
    return kept | {"crashes": job.crashes()[0]}


def _stands(state: Any, job: Job, budget: int) -> bool:
    """A larger budget goes on learning if there is more to learn, from the old check's runs too."""
    if not state or state["version"] != STATE_VERSION:
        return False
    missing = len(_missing(state, job))
    if missing or budget <= state["budget"]:
        return missing <= job.evaluator.remaining
    return not state["cut_short"] and _corrected(state, job).status is None


def _rows(state: dict[str, Any], job: Job) -> np.ndarray:
    """The run at each planned point, within rounding; -1 where there is none yet."""
    return KnownPoints(job.problem.space, job.evaluator.runs.x).find(np.array(state["points"]))


def _missing(state: dict[str, Any], job: Job) -> np.ndarray:
    missing = np.array(state["points"])[_rows(state, job) < 0]
    return np.array(list(dict.fromkeys(map(tuple, missing))))


def _corrected(state: dict[str, Any], job: Job) -> Estimate:
    plan, meaning = Plan(**state["plan"]), job.problem.crash_means
    margins = job.problem.margin(job.settled(job.evaluator.runs).y)[_rows(state, job)]
    found = margins < 0
    if state.get("mirrored"):
        found, meaning = margins >= 0, OPPOSITE_MEANINGS[meaning]
    estimate = plan.estimate(found | (np.isnan(margins) & (meaning != "safe")))
    least = plan.estimate(found) if meaning is None else estimate
    assert estimate.interval and least.interval
    low, high = least.interval[0], estimate.interval[1]
    warnings = estimate.warnings
    if estimate.probability == 0:
        high = max(high, state["claimed"][1])
    elif estimate.interval[0] > state["claimed"][1] or high < state["claimed"][0]:
        warnings += (
            f"The true runs contradict the surrogate, which gave {plan.predicted:.3g}. The "
            "answer is theirs.",
        )
    elif relative_width(estimate.probability, estimate.interval) > job.settings.rtol:
        warnings += (f"The true runs agree with the surrogate's {plan.predicted:.3g}.",)
    probability = (least if state.get("mirrored") else estimate).probability
    estimate = replace(estimate, probability=probability, interval=(low, high), warnings=warnings)
    # The true runs lie where failure is plausible, so they say nothing of crashes elsewhere.
    scatter = state["scatter"]
    return with_scatter(estimate, Scatter(**scatter), meaning) if scatter else estimate
