"""Near a probability of 1, the rare event is being safe, and that is what a method must sample."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from surrogate_rare.estimators.base import Estimate, LimitState, WeightedPoints
from surrogate_rare.result import Interval, Step

NEAR_ONE = 0.9  # up to here, a share of the probability is also a fair share of its complement


def mirrored(limit_state: LimitState) -> LimitState:
    """Negative exactly where `limit_state` is safe. It reports in terms of failure."""

    def turned(values: Tensor) -> Tensor:
        return torch.where(values == 0, -math.ulp(0.0), -values)

    def measure(u: Tensor) -> tuple[Tensor, Tensor]:
        assert limit_state.slopes is not None
        values, slopes = limit_state.slopes.measure(u)
        return turned(values), -slopes

    return replace(
        limit_state,
        function=lambda u: turned(limit_state(u)),
        slopes=limit_state.slopes and replace(limit_state.slopes, measure=measure),
        landmarks=None,
        modes=None,
        report=lambda step: limit_state.report(mirrored_step(step)),
    )


def mirrored_step(step: Step) -> Step:
    return replace(step, probability=1 - step.probability, interval=_rest(step.interval))


def from_the_safe_side(safe: Estimate, failures: WeightedPoints | None = None) -> Estimate:
    """An estimate for a `mirrored` limit state, as one of failure. It rescales `failures`."""
    ends, probability = safe.level_interval, 1 - safe.probability
    return Estimate(
        probability=probability,
        interval=_rest(safe.interval),
        failures=failures.scaled_to(probability) if failures else None,
        level=None if safe.level is None else -safe.level,
        level_interval=ends and (-ends[1], -ends[0]),
        status=safe.status,
        warnings=safe.warnings and (_READING, *safe.warnings),
        details=safe.details,
        safe=safe,
    )


def safe_side(estimate: Estimate) -> Estimate | None:
    """What is known of not failing, if that is the rare event."""
    if estimate.safe is None and estimate.probability > NEAR_ONE:
        return Estimate(probability=1 - estimate.probability, interval=_rest(estimate.interval))
    return estimate.safe


def none_was_safe(bound: float) -> str:
    return (
        f"No safe outcome was found. That bounds the chance of one by {bound:.2g}; it does not "
        "make it 0. Check the threshold and its side."
    )


def _rest(interval: Interval | None) -> Interval | None:
    return interval and (1 - interval[1], 1 - interval[0])


_READING = (
    "Failure is nearly certain, so the method looked for safe outcomes. In the warnings that "
    "follow, read 'failure' and 'the probability' as meaning those."
)
