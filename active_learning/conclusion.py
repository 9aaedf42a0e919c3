"""The final estimate from what is known: a large fresh sample, and the surrogate's doubt."""

import math
from dataclasses import replace

import numpy as np
import torch

from surrogate_rare.active_learning.assessment import Assessment
from surrogate_rare.active_learning.crashes import with_scatter
from surrogate_rare.active_learning.knowledge import CRASHED, Knowledge
from surrogate_rare.active_learning.outlook import Outlook
from surrogate_rare.estimators.base import (
    Z95,
    Estimate,
    LimitState,
    QuantileEstimator,
    relative_width,
)
from surrogate_rare.estimators.plain.monte_carlo import binomial_interval
from surrogate_rare.result import Interval, Step
from surrogate_rare.tensors import normal_cdf

SAMPLING_MARGIN = 1.3  # importance weights understate their own variance a little
UNSETTLED_STEPS = 5
SMALLEST_BOUND = 1e-15  # a surrogate cannot vouch for anything rarer


def conclude(knowledge: Knowledge, *, trusted: bool = True) -> Estimate:
    if not knowledge.is_informative:
        return _by_counting(knowledge)
    outlook = knowledge.careful_outlook if trusted else knowledge.wary_outlook
    find = _probability if knowledge.job.settings.probability is None else _quantile
    estimate = find(knowledge, outlook)
    if knowledge.scatter:
        return with_scatter(estimate, knowledge.scatter, knowledge.job.problem.crash_means)
    return estimate


def _probability(knowledge: Knowledge, outlook: Outlook) -> Estimate:
    width = outlook.width(knowledge.job.settings.rtol)
    estimator, budget = knowledge.estimator(final=True, width=width)
    if outlook.focus.width > 1:  # no point in sampling finely what is known so roughly
        estimator, budget = knowledge.estimator(final=False)
    estimates, intervals = [], []
    beliefs = knowledge.readings(knowledge.predictor, knowledge.level)
    for belief, rough in zip(beliefs, outlook.assessments, strict=True):
        limit_state = _with_modes_of(rough, knowledge.limit_state(belief), knowledge)
        found = estimator.estimate(limit_state, budget=budget, random=knowledge.random("final"))
        estimates.append(found)
        intervals.append(_combined(found, rough.probability, rough.interval))
        if _disagree(found, rough):  # one of the two samples has lost a mode
            intervals.append(rough.interval)
    if knowledge.scatter:  # so the crashing region's edge is a mere guess
        alone = knowledge.limit_state(knowledge.margin(knowledge.predictor, knowledge.level))
        found = estimator.estimate(alone, budget=budget, random=knowledge.random("final"))
        intervals.append(found.interval or (found.probability, found.probability))
    lows, highs = zip(*intervals, strict=True)
    low, high = min(lows), max(*highs, SMALLEST_BOUND)
    if knowledge.has_plateau and not knowledge.has_failed:  # flat ground says nothing of beyond
        high = max(high, binomial_interval(0, len(knowledge.data.values))[1])
    probability = estimates[0].probability
    if not knowledge.is_regression and probability:
        probability = min(max(probability * _blur(outlook.assessments[0]), low), high)
    return replace(estimates[0], probability=probability, interval=(low, high))


def cut_short(
    estimate: Estimate, knowledge: Knowledge, history: list[Step], unexplained: list[int]
) -> Estimate:
    """An unfinished study's estimate still swings, so its interval holds the latest ones.

    It also holds that of a fit to the `unexplained` runs, which the surrogate has left out.
    """
    if unexplained:
        warning = (
            "A probe was far worse than predicted, and the study has not finished finding out why. "
            "There may be another mode of failure."
        )
        estimate = replace(estimate, warnings=(*estimate.warnings, warning))
    if estimate.interval is None or estimate.level is not None:
        return estimate
    ends = [*estimate.interval, *(step.probability for step in history[-UNSETTLED_STEPS:])]
    if unexplained:
        ends += knowledge.including(unexplained).wary_outlook.shown_interval
    return replace(estimate, interval=(min(ends), max(ends)))


def _with_modes_of(rough: Assessment, limit_state: LimitState, knowledge: Knowledge) -> LimitState:
    """So that the final sample starts from every mode that the assessment found."""
    region = rough.region
    if not len(region.points):
        return limit_state
    rows = knowledge.random("landmarks").resample(region.weights, 64)
    return replace(limit_state, landmarks=torch.cat([region.points[rows], knowledge.landmarks]))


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


def _combined(estimate: Estimate, rough: float, doubt: Interval) -> Interval:
    """Add the surrogate's `doubt`, found about a `rough` estimate, to the sampling error."""
    probability = estimate.probability
    low, high = estimate.interval or (probability, probability)
    below = (1 - doubt[0] / rough) * probability if rough else probability
    above = doubt[1] - rough
    if rough and doubt[1] < 2 * rough:  # the rough sample measures shares better than amounts
        above *= probability / rough
    return (
        max(probability - math.hypot(below, SAMPLING_MARGIN * (probability - low)), 0.0),
        min(probability + math.hypot(above, SAMPLING_MARGIN * (high - probability)), 1.0),
    )


def _by_counting(knowledge: Knowledge) -> Estimate:
    """With no outputs to tell apart, all that is left is how many of the runs failed."""
    data, wanted = knowledge.data, knowledge.job.settings.probability
    size = len(data.values)
    warning = (
        f"All {size} runs gave the same output, so the interval rests on their number alone. "
        "Check that the model uses its inputs; an output that varies would guide the search."
        if size >= 3
        else "There are too few runs with an output to say anything yet."
    )
    if wanted is not None:
        return Estimate(
            probability=wanted,
            interval=(0.0, 1.0),
            level=float(data.values.min()) if size else math.nan,
            level_interval=(-math.inf, math.inf),
            warnings=(warning,),
        )
    assert data.level is not None
    failures = int((data.values < data.level).sum())
    if knowledge.job.problem.crash_means != "safe":
        crashes = int(knowledge.crashed.sum())
        failures, size = failures + crashes, size + crashes
    enough = size >= 3 and not knowledge.crashed.any()
    return Estimate(
        probability=failures / size if size else 0.0,
        interval=binomial_interval(failures, size) if enough else (0.0, 1.0),
        warnings=(warning,),
    )


def _quantile(knowledge: Knowledge, outlook: Outlook) -> Estimate:
    wanted, predictor = knowledge.job.settings.probability, knowledge.predictor
    assert wanted is not None
    width = outlook.width(knowledge.job.settings.rtol)

    def search(probability: float, *, final: bool, shift: float, worst: bool) -> Estimate:
        estimator, budget = knowledge.estimator(final=final, width=width)
        assert isinstance(estimator, QuantileEstimator)
        return estimator.quantile(
            knowledge.latent_surface(shift, worst=worst),
            min(max(probability, SMALLEST_BOUND), 1 - 1e-3 * (1 - wanted)),
            budget=budget,
            random=knowledge.random("final"),
        )

    sharp = outlook.focus.width <= 0.5 and not knowledge.crashed.any()
    found = search(wanted, final=outlook.focus.width <= 1, shift=0.0, worst=True)
    assert found.level is not None and found.failures is not None
    ratio = wanted / outlook.probability if outlook.probability else 1.0
    doubt = (outlook.interval[0] * ratio, outlook.interval[1] * ratio)
    low, high = _combined(found, wanted if outlook.probability else 0.0, doubt)
    if sharp and low > 0:
        highest = search(wanted * wanted / low, final=True, shift=0.0, worst=False).level
        assert highest is not None
        ends = [found.failures.level_at(wanted * wanted / high), highest]
    else:
        reach = Z95 * knowledge.spread
        lower = search(wanted, final=False, shift=-reach, worst=True).level_interval
        upper = search(wanted, final=False, shift=reach, worst=False).level_interval
        assert lower and upper
        ends = [lower[0], upper[1]]
    latents = np.array([min(ends[0], found.level), found.level, max(ends[1], found.level)])
    levels = np.where(
        np.abs(latents) < CRASHED / 10, predictor.from_latent(latents), latents * np.inf
    )
    return replace(
        found,
        interval=(low, high),
        level=float(levels[1]),
        level_interval=(float(levels[0]), float(levels[2])),
    )
