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
from surrogate_rare.estimators.tails.evenness import worth_of_a_value
from surrogate_rare.estimators.tails.posterior import Tail
from surrogate_rare.estimators.tails.tail_laws import FEWEST_EXTREMES, Fit, fit_maxima, fit_peaks
from surrogate_rare.estimators.weighing import EitherQuestion, Tally, binomial_interval, flagged
from surrogate_rare.job import Job
from surrogate_rare.randomness import Random
from surrogate_rare.result import Interval, Result, plain
from surrogate_rare.tensors import to_numpy

FEWEST_VALUES = 100
BAD_FIT = 2.5  # of Anderson and Darling's statistic: far beyond any usual test
SAFE_EXTRAPOLATION = 10  # times rarer than one value in the sample
_TURNED = {"other_tail": True}


def _answer(
    fit: Fit, y: np.ndarray, threshold: float, target: float | None, sampling: str, random: Random
) -> Estimate:
    """The probability above `threshold`; or, negated as a limit state's, the `target`'s level."""

    def above(tail: Tail, level: float) -> np.ndarray:
        hazard = tail.hazard(level)
        return -np.expm1(-hazard) if fit.of_maxima else hazard

    hazard = -math.log1p(-target) if target and fit.of_maxima else target
    level = threshold if hazard is None else float(fit.best.level(hazard))
    probability = target or float(above(fit.best, level))
    worth = worth_of_a_value(y, sampling, fit, probability)
    tails = [draw(worth, random.numpy) for draw in fit.posteriors]
    if not fit.of_maxima:  # peaks say nothing of a level below their threshold
        tails = tails[:1] + [tail for tail in tails[1:] if tail.location[0] < level]
    low, high = _middle([above(tail, level) for tail in tails])
    # A fitted end to the tail is an artefact as often as not: the normal law seems to have one.
    if probability == 0:  # so only the count says anything
        high = max(high, binomial_interval(0, len(y))[1])
    details = {**fit.details, "shape": fit.best.shape, "scale": fit.best.scale}
    estimate = Estimate(
        probability=probability,
        interval=(min(low, probability), max(high, probability)),
        details=details,
    )
    if hazard is not None:
        least, most = _middle([tail.level(hazard) for tail in tails])
        ends = -max(most, level), -min(least, level)
        estimate = replace(estimate, level=-level, level_interval=ends)
    if probability * len(y) * SAFE_EXTRAPOLATION < 1:
        estimate = flagged(
            estimate,
            f"This extrapolates too far: {len(y)} values say little about events rarer than "
            f"{1 / (SAFE_EXTRAPOLATION * len(y)):.1g}, and the answer may be wrong by orders of "
            "magnitude. Get more values, or sample the model with another method.",
        )
    return estimate


def _middle(draws: list[np.ndarray]) -> Interval:
    low, high = np.quantile(draws, [0.025, 0.975], method="nearest")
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
    def _fit(self, y: np.ndarray) -> Fit | None: ...

    def from_outputs(
        self,
        y: np.ndarray,
        threshold: float,
        target: float | None,
        random: Random,
        sampling: str = "random",
    ) -> Estimate | None:
        """For failure above `threshold`. `None` where counting does better than any fit."""
        if len(y) < self._least_values():
            raise InputError(f"A fit needs at least {self._least_values()} values, not {len(y)}.")
        if (target or np.mean(y > threshold)) > NEAR_ONE:  # then the other tail decides
            edge = math.nextafter(-threshold, -math.inf)
            safe = self.from_outputs(-y, edge, target and 1 - target, random, sampling)
            return safe and from_the_safe_side(replace(safe, details={**safe.details, **_TURNED}))
        if (y == np.inf).any() or not np.isfinite(y).any():  # crashes belong to no tail
            return None
        fit = self._fit(y.clip(y[np.isfinite(y)].min()))
        count = int((y > threshold).sum())
        if fit is None or fit.misfit > BAD_FIT:
            return None
        if (target or count / len(y)) >= fit.best.rate * (1 + 2 * fit.of_maxima):
            return None
        estimate = _answer(fit, y, threshold, target, sampling, random)
        low, high = binomial_interval(count, len(y))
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
        fitted = self.from_outputs(-values, 0.0, target, random, sampling)
        return fitted_or_counted(fitted, counted)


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

    def _fit(self, y: np.ndarray) -> Fit | None:
        return fit_peaks(y, self.n_exceedances)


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

    def _fit(self, y: np.ndarray) -> Fit | None:
        return fit_maxima(y, self.block_size)
