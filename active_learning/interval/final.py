"""The final probability: a large fresh sample of the surrogate, and the doubt about that."""

import math
from dataclasses import replace

import torch
from scipy import special

from surrogate_rare.active_learning.belief.models import piecewise_models
from surrogate_rare.active_learning.interval.assessment import Assessment
from surrogate_rare.active_learning.interval.assessor import Assessor
from surrogate_rare.active_learning.interval.readings import Readings
from surrogate_rare.active_learning.step import Step
from surrogate_rare.estimators.base import (
    NEGLIGIBLE,
    Z95,
    Estimate,
    LimitState,
    WeightedPoints,
    relative_width,
)
from surrogate_rare.estimators.plain.monte_carlo import binomial_interval
from surrogate_rare.result import Interval
from surrogate_rare.tensors import normal_cdf

# The sample may miss one time in 40, which leaves as much for a surrogate that is wrongly sure.
SAMPLING_REACH = float(special.ndtri(1 - 0.025 / 2)) / Z95
ROUGHLY = 3.0  # times the tolerance: a measured interval this wide needs no finer sample


def final_readings(step: Step) -> Readings:
    return step.assessor.careful() if step.stopped or step.checked else step.assessor.wary()


def final_probability(step: Step) -> Estimate:
    assessor, runs, readings = step.assessor, step.runs, final_readings(step)
    estimator, budget = assessor.sampling.final(readings.width(step.rtol))
    # There is no point in sampling finely what is known so roughly, unless that is asked for.
    if readings.focus.width > 1 and assessor.sampling.coarsest is None:
        estimator, budget = assessor.sampling.for_a_step()
    estimates, intervals = [], []
    for belief, rough in zip(assessor.beliefs, readings.assessments, strict=True):
        factor = rough.correction
        is_rough = rough.width > ROUGHLY * step.rtol or not 0.8 < factor < 1.25
        if rough.is_measured and rough.probability and is_rough:
            found = _as_measured(rough)
        else:
            limit_state = with_modes_of(rough, assessor.limit_state(belief), assessor)
            found = estimator.estimate(limit_state, budget=budget, random=runs.random("final"))
            found = scaled(found, factor)
        estimates.append(found)
        intervals.append(combined(found, rough.probability, rough.interval))
        if _disagree(found, rough):  # one of the two samples has lost a mode
            intervals.append(rough.interval)
    if runs.crashes.scatter:  # so the crashing region's edge is a mere guess
        for alone in map(assessor.limit_state, assessor.margins):
            found = estimator.estimate(alone, budget=budget, random=runs.random("final"))
            intervals.append(found.interval or (found.probability, found.probability))
    lows, highs = zip(*intervals, strict=True)
    low, high = min(lows), max(highs)
    if not (step.has_failed and estimates[0].probability and readings.focus.width < 1):
        high = max(high, NEGLIGIBLE)  # a smaller figure needs runs that bear it out
    if runs.has_plateau and not step.has_failed:  # flat ground says nothing of what lies beyond
        high = max(high, binomial_interval(0, len(runs.training.values))[1])
    probability = estimates[0].probability
    high = min(high + unseen_share(step) * probability, 1.0)
    if not step.fit.is_regression and probability:
        probability = min(max(probability * _blur(readings.assessments[0]), low), high)
    found = runs.crashes.allow_for(
        replace(estimates[0], probability=probability, interval=(low, high))
    )
    if runs.mirrored and runs.crash_means is None and runs.crashed.any():
        # For the user, a crash of unknown meaning still counts as a failure.
        return replace(found, probability=estimates[-1].probability)
    return found


def unseen_share(step: Step) -> float:
    """Of the probability found, that may lie in pieces of an output which no run has shown.

    In mixed units they hide behind one another. The more have turned up, the less a search can be
    trusted to have found them all, and only with two is a finished search taken at its word.
    """
    models = (each for each in piecewise_models(step.fit) if each.has_mixed_units)
    count = max((len(each.pieces) for each in models), default=1)
    return 0.0 if count == 2 and step.stopped else 1 - 1 / count


def scaled(found: Estimate, factor: float) -> Estimate:
    if factor == 1 or not (found.failures and found.interval):
        return found
    probability, low, high = (
        min(each * factor, 1.0) for each in (found.probability, *found.interval)
    )
    failures = found.failures.scaled_to(probability)
    return replace(found, probability=probability, interval=(low, high), failures=failures)


def _as_measured(rough: Assessment) -> Estimate:
    """Where trials change the surrogate's probability much, a finer sample of it adds nothing."""
    assert rough.failures is not None
    points, weights, probability = rough.failures.points, rough.failures.weights, rough.probability
    chances = (weights / rough.region.weights).nan_to_num()
    likely = chances >= min(
        0.4, float(chances.max()) / 2
    )  # they stand for all, as in design points
    failures = WeightedPoints(points, -rough.belief.mean(points).abs(), weights)[likely]
    failures = failures.scaled_to(probability)
    factor = 1 + rough.sampling_error
    interval = probability / factor, min(probability * factor, 1.0)
    return Estimate(probability=probability, interval=interval, failures=failures)


def combined(estimate: Estimate, rough: float, doubt: Interval) -> Interval:
    """Add the surrogate's `doubt`, found about a `rough` estimate, to the sampling error."""
    probability = estimate.probability
    low, high = estimate.interval or (probability, probability)
    below = (1 - doubt[0] / rough) * probability if rough else probability
    above = doubt[1] - rough
    if rough and doubt[1] < 2 * rough:  # the rough sample measures shares better than amounts
        above *= probability / rough
    return (
        max(probability - math.hypot(below, SAMPLING_REACH * (probability - low)), 0.0),
        min(probability + math.hypot(above, SAMPLING_REACH * (high - probability)), 1.0),
    )


def with_modes_of(rough: Assessment, limit_state: LimitState, assessor: Assessor) -> LimitState:
    """So that the final sample starts from every mode that the assessment found."""
    region, runs = rough.region, assessor.runs
    if not len(region.points):
        return limit_state
    rows = runs.random("landmarks").resample(region.weights, 64)
    landmarks = torch.cat([region.points[rows], runs.landmarks])
    return replace(limit_state, landmarks=assessor.padded(landmarks))


def _disagree(estimate: Estimate, rough: Assessment) -> bool:
    """Whether two samples of one surrogate differ by far more than their errors allow."""
    if not (estimate.probability and rough.probability):
        return False
    width = relative_width(estimate.probability, estimate.interval)
    allowed = max(3 * math.hypot(rough.sampling_error, width), 0.1)
    return abs(math.log(estimate.probability / rough.probability)) > allowed


def _blur(assessment: Assessment) -> float:
    """The expected probability over that of the predicted failure domain.

    A classifier smooths over detail that it cannot resolve. The safe side of the boundary is the
    likelier one, so the failures that it misses there outweigh its false alarms.
    """
    if not assessment.probability:
        return 1.0
    mean, std = assessment.belief.predict(assessment.region.points)
    return float(assessment.region.weights @ normal_cdf(-mean / std)) / assessment.probability
