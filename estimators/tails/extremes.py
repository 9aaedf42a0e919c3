"""Extreme value theory: a tail probability or quantile from a plain sample of outputs."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from surrogate_rare.errors import InputError, require_count, unknown_name
from surrogate_rare.estimators.base import Estimate, LimitState
from surrogate_rare.estimators.on_simulator import OnSimulator
from surrogate_rare.estimators.physical import require_budget
from surrogate_rare.estimators.plain.monte_carlo import SAMPLINGS, Sampling, sample_inputs
from surrogate_rare.estimators.sides import NEAR_ONE, from_the_safe_side
from surrogate_rare.estimators.tails.tail_laws import (
    FEWEST_EXTREMES,
    Fit,
    Tail,
    fit_maxima,
    fit_peaks,
)
from surrogate_rare.estimators.weighing import EitherQuestion, Tally, binomial_interval, flagged
from surrogate_rare.job import Job
from surrogate_rare.randomness import Random
from surrogate_rare.result import Interval, Result, plain
from surrogate_rare.tensors import to_numpy

FEWEST_VALUES = 100
BAD_FIT = 2.5  # of Anderson and Darling's statistic: far beyond any usual test
SAFE_EXTRAPOLATION = 10  # times rarer than one value in the sample
_TURNED = {"other_tail": True}


def _answer(fit: Fit, y: np.ndarray, threshold: float, target: float | None) -> Estimate:
    """The probability above `threshold`; or, negated as a limit state's, the `target`'s level."""

    def above(tail: Tail, level: float) -> np.ndarray:
        hazard = tail.hazard(level)
        return -np.expm1(-hazard) if fit.of_maxima else hazard

    tails = fit.resampled
    hazard = -math.log1p(-target) if target and fit.of_maxima else target
    level = threshold if hazard is None else float(fit.best.level(hazard)[0])
    probability = target or float(above(fit.best, level)[0])
    # A fitted end to the tail is an artefact as often as not: the normal law seems to have one.
    # So past the largest value, the interval also allows a tail that goes on exponentially.
    beyond, edge = level > y.max(), float(y.max())
    local_scale = np.maximum(tails.scale + tails.shape * (edge - tails.location), tails.scale / 4)
    endless = Tail(*np.broadcast_arrays(edge, local_scale, 1e-9, binomial_interval(0, len(y))[1]))
    low, high = _middle(above(tails, level))
    if probability == 0:  # only the count says anything
        high = binomial_interval(0, len(y))[1]
    elif beyond:
        high = max(high, float(np.nanmedian(above(endless, level))))
    details = {**fit.details, "shape": fit.best.shape[0], "scale": fit.best.scale[0]}
    estimate = Estimate(
        probability=probability,
        interval=(min(low, probability), max(high, probability)),
        details=details,
    )
    if hazard is not None:
        least, most = _middle(tails.level(hazard))
        most = max(most, float(np.nanmedian(endless.level(hazard))) if beyond else level)
        estimate = replace(estimate, level=-level, level_interval=(-most, -min(least, level)))
    if probability * len(y) * SAFE_EXTRAPOLATION < 1:
        estimate = flagged(
            estimate,
            f"This extrapolates too far: {len(y)} values say little about events rarer than "
            f"{1 / (SAFE_EXTRAPOLATION * len(y)):.1g}, and the answer may be wrong by orders of "
            "magnitude. Get more values, or sample the model with another method.",
        )
    return estimate


def _middle(resampled: np.ndarray) -> Interval:
    """Wider than the middle 95 %, since the bootstrap takes the threshold and the law as given."""
    low, high = np.nanquantile(resampled, [0.005, 0.995])
    return float(low), float(high)


@dataclass(frozen=True, kw_only=True)
class ExtremeValues(EitherQuestion):
    sampling: Sampling | None = None
    default_sampling: ClassVar[Sampling] = "random"
    default_budget: ClassVar[int] = OnSimulator.default_budget

    def __post_init__(self) -> None:
        if self.sampling not in (None, *SAMPLINGS):
            raise unknown_name("sampling", self.sampling, SAMPLINGS)

    @abstractmethod
    def _least_values(self) -> int: ...

    @abstractmethod
    def _fit(self, y: np.ndarray, random: np.random.Generator) -> Fit | None: ...

    def from_outputs(
        self, y: np.ndarray, threshold: float, target: float | None, random: Random
    ) -> Estimate | None:
        """For failure above `threshold`. `None` where counting does better than any fit."""
        if len(y) < self._least_values():
            raise InputError(f"A fit needs at least {self._least_values()} values, not {len(y)}.")
        if (target or np.mean(y > threshold)) > NEAR_ONE:  # then the other tail decides
            edge = math.nextafter(-threshold, -math.inf)
            safe = self.from_outputs(-y, edge, target and 1 - target, random)
            return safe and from_the_safe_side(replace(safe, details={**safe.details, **_TURNED}))
        if (y == np.inf).any() or not np.isfinite(y).any():  # crashes belong to no tail
            return None
        fit = self._fit(y.clip(y[np.isfinite(y)].min()), random.numpy)
        count = int((y > threshold).sum())
        if fit is None or fit.misfit > BAD_FIT:
            return None
        if (target or count / len(y)) >= fit.best.rate[0] * (1 + 2 * fit.of_maxima):
            return None
        estimate, (low, high) = _answer(fit, y, threshold, target), binomial_interval(count, len(y))
        assert estimate.interval is not None
        contradicted = estimate.interval[1] < low or high < estimate.interval[0]
        return None if target is None and contradicted else estimate

    def solve(self, job: Job) -> Result:
        result, problem = OnSimulator(self).solve(job), job.problem
        wanted, details = job.settings.probability, result.details
        if wanted and wanted > NEAR_ONE and details:  # it was given the mirrored limit state
            details = {**details, **_TURNED}
        sign, offset = 1.0, 0.0  # a system's fit is to its margin, which has no unit
        if wanted:
            sign = -problem.oriented(1.0)
        elif (found := problem.event.table(result.outputs)) and len(limits := found[0]) == 1:
            sign, offset = -float(limits.signs[0]), float(limits.signs[0] * limits.levels[0])
        return replace(result, details=in_output_units(details, sign, offset))

    def _run(
        self, limit_state: LimitState, target: float | None, budget: int, random: Random
    ) -> Estimate:
        require_budget("an extreme value fit", budget, self._least_values())
        blocks = []

        def recorded(u: Tensor) -> Tensor:
            blocks.append(limit_state(u))
            return blocks[-1]

        watched = replace(limit_state, function=recorded)
        sampling = self.sampling or self.default_sampling
        counted = sample_inputs(watched, Tally(budget, target), sampling, random, copies=1)
        values = np.concatenate([to_numpy(block) for block in blocks])
        return fitted_or_counted(self.from_outputs(-values, 0.0, target, random), counted)


def in_output_units(details: Mapping[str, Any], sign: float, offset: float) -> dict[str, Any]:
    """A fit's details, for the outputs `offset + sign * y`, with Hill's estimate of the shape."""
    sign = -sign if details.get("other_tail") else sign
    moved = {
        key: offset + sign * value if key in ("threshold", "location") else value
        for key, value in details.items()
    }
    if "diagnostics" in moved:
        moved["diagnostics"] = [in_output_units(row, sign, offset) for row in moved["diagnostics"]]
    if (excesses := moved.pop("excesses", None)) is not None:
        base = sign * moved["threshold"]  # Hill's formula needs a tail that leads away from zero
        moved["hill"] = np.log1p(np.array(excesses) / base).mean() if base > 0 else None
    return plain(moved)


def fitted_or_counted(fitted: Estimate | None, counted: Estimate) -> Estimate:
    if fitted is None:
        warning = (
            "No tail was fitted, since the event is not rare in this sample, or its tail is tied, "
            "holds crashes or follows no extreme value law. This is a plain count."
        )
        return replace(counted, warnings=(*counted.warnings, warning))
    failures = counted.failures
    return replace(fitted, failures=failures and failures.scaled_to(fitted.probability))


@dataclass(frozen=True, kw_only=True)
class PeaksOverThreshold(ExtremeValues):
    """Fits a generalised Pareto law to the worst outputs of a Monte Carlo sample.

    Args:
        n_exceedances: How many of them. By default, chosen by how well the law fits.
        sampling: As in `MonteCarlo`, but "sobol" by default, which fills the tail more evenly.
    """

    n_exceedances: int | None = None
    default_sampling: ClassVar[Sampling] = "sobol"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.n_exceedances is not None:
            require_count("n_exceedances", self.n_exceedances, FEWEST_EXTREMES)

    def _least_values(self) -> int:
        return max(FEWEST_VALUES, (self.n_exceedances or 0) + 1)

    def _fit(self, y: np.ndarray, random: np.random.Generator) -> Fit | None:
        return fit_peaks(y, self.n_exceedances, random)


@dataclass(frozen=True, kw_only=True)
class BlockMaxima(ExtremeValues):
    """Fits a generalised extreme value law to the worst output of each block.

    Args:
        block_size: Consecutive values in a block. By default, the square root of their number.
        sampling: As in `MonteCarlo`.
    """

    block_size: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.block_size is not None:
            require_count("block_size", self.block_size)

    def _least_values(self) -> int:
        return FEWEST_EXTREMES * self.block_size if self.block_size else FEWEST_VALUES

    def _fit(self, y: np.ndarray, random: np.random.Generator) -> Fit | None:
        return fit_maxima(y, self.block_size, random)
