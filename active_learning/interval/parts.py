"""Each output's own probability, and its share of a system's failures."""

import numpy as np
import torch

from surrogate_rare.active_learning.belief.mirror import MirroredFit
from surrogate_rare.active_learning.belief.system.fit import SystemFit
from surrogate_rare.active_learning.interval.assessment import Sampler, assess
from surrogate_rare.active_learning.interval.assessor import UNCHECKED_WIDENING
from surrogate_rare.active_learning.step import Step
from surrogate_rare.estimators.base import NEGLIGIBLE, Estimate
from surrogate_rare.estimators.shares import Shares
from surrogate_rare.result import Interval, Part
from surrogate_rare.tensors import to_numpy

MOST_ASSESSED = 24  # parts, by share; each takes as long as a step
MOST_POINTS = 4000
CLEAR_SHARE = 0.02  # from here, the system's own large sample measures a part better than its own


def parts_of(step: Step, estimate: Estimate) -> dict[str, Part]:
    """`estimate` is that of failure, whichever side the loop has worked on."""
    fit = step.fit.fit if isinstance(step.fit, MirroredFit) else step.fit
    if not isinstance(fit, SystemFit):
        return {}
    level = estimate.level or 0.0
    limits, shares = fit.runs.limits, Shares(fit.runs.limits)
    if (failures := estimate.failures) is not None and len(failures):
        failures = failures[:: 1 + len(failures) // MOST_POINTS]
        margins, places = fit.margins(level), fit.learned.places
        for rows in torch.arange(len(failures), device=places.device).split(
            1 + 2_000_000 // len(limits)
        ):
            failed = (margins.mean(failures.points[rows]) < 0)[:, places]
            shares.add(to_numpy(failed), to_numpy(failures.weights[rows]))
    assessed = sorted(limits.by_output, key=shares.of, reverse=True)[:MOST_ASSESSED]

    def probability(name: str) -> tuple[float, Interval] | None:
        if name not in assessed:
            return None
        found, (low, high) = _assessed(step, fit, limits.by_output[name], level)
        if limits.logic.is_series and shares.of(name) >= CLEAR_SHARE and found:
            ratio = shares.of(name) * estimate.probability / found
            found, low, high = found * ratio, low * min(ratio, 1), min(high * max(ratio, 1), 1.0)
        return found, (low, max(high, NEGLIGIBLE))

    return shares.parts(estimate, probability)


def _assessed(
    step: Step, fit: SystemFit, limits: np.ndarray, level: float
) -> tuple[float, Interval]:
    """The runs were chosen for the system, so a part's own boundary has not passed any check."""
    estimator, budget = step.assessor.sampling.for_a_step(0.015, effort=2)
    sampler = Sampler(
        estimator=estimator,
        budget=budget,
        modes=fit.modes_of(limits, level),
        landmarks=fit.runs.landmarks,
        random=step.runs.random("parts"),
    )
    found = assess(
        [(1.0, fit.margin_of(limits, level))],
        sampler,
        fit.calibration.spread * UNCHECKED_WIDENING,
        wary=not (step.stopped and fit.runs.limits.logic.is_series),
    )
    factor = 1 + found.sampling_error
    return found.probability, (found.interval[0] / factor, min(found.interval[1] * factor, 1.0))
