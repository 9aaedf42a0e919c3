"""What the simulator's crashes do to a belief about failure, and to an estimate."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.base import Belief, Lifted, shifted
from surrogate_rare.active_learning.belief.crash_region import CrashRegion, Scatter
from surrogate_rare.active_learning.belief.logic import Not, One, all_of, any_of
from surrogate_rare.estimators.base import Estimate
from surrogate_rare.estimators.plain.monte_carlo import binomial_interval

CRASHED = 1e6  # far beyond any latent value, but finite, so that levels can be subtracted


@dataclass(frozen=True, eq=False)
class Crashes:
    """Which of the runs at `points` have `crashed`, and what the user says that means."""

    points: Tensor
    crashed: Tensor
    meaning: str | None

    @cached_property
    def region(self) -> CrashRegion | None:
        return CrashRegion.of(self.points, self.crashed) if self.crashed.any() else None

    @property
    def scatter(self) -> Scatter | None:
        """The count of the crashes, if no edge explains them."""
        return self.region.scatter if self.region else None

    def readings(self, margin: Belief, unseen: int = 0) -> list[Belief]:
        """Failure with the crashes counted as failed, as safe, or both ways in that order.

        The margin's points may have `unseen` columns beyond the inputs.
        """
        if self.region is None:
            return [margin]
        region = Lifted(self.region, self.points.shape[1]) if unseen else self.region
        failed, safe = any_of(One(margin), One(region)), all_of(One(margin), One(Not(region)))
        if self.meaning is None:
            return [failed, safe]
        return [failed if self.meaning == "failure" else safe]

    def overlay(self, values: Tensor, points: Tensor, shift: float, *, worst: bool) -> Tensor:
        """`values`, but `CRASHED` where runs would crash, by the `worst` reading or the best."""
        if self.region is None:
            return values
        fails = worst if self.meaning is None else self.meaning == "failure"
        runs = shifted(self.region, points[:, : self.points.shape[1]], shift if fails else -shift)
        return torch.where(runs < 0, -CRASHED if fails else CRASHED, values)

    def allow_for(self, estimate: Estimate) -> Estimate:
        return with_scatter(estimate, self.scatter, self.meaning) if self.scatter else estimate


def labelled(values: Tensor, threshold: float | None, meaning: str | None) -> Tensor:
    """If crashing is the only failure there is to see, the runs say pass or fail."""
    outputs = values[~values.isnan()].unique()
    if threshold is None or meaning != "failure" or len(outputs) != 1 or outputs < threshold:
        return values
    return values.nan_to_num(threshold - max(float(outputs) - threshold, abs(threshold), 1.0))


def with_scatter(estimate: Estimate, scatter: Scatter, meaning: str | None) -> Estimate:
    """Allow for crashes that struck with no pattern, and so may strike anywhere."""
    assert estimate.interval is not None
    (low, high), runs, crashes = estimate.interval, scatter.runs, scatter.crashes
    # They may yet be a region of a shape that the classifier lacks, so no least share is claimed.
    most = binomial_interval(crashes, runs)[1]
    low *= 1.0 if meaning == "failure" else 1 - most
    high += 0.0 if meaning == "safe" else most * (1 - high)
    warning = (
        f"{crashes} of {runs} runs crashed at scattered points, and the interval allows for such a "
        f"share anywhere. Apart from them the probability is {estimate.probability:.3g}. If the "
        "inputs were not the cause, run again with retry_crashes."
    )
    widened = replace(estimate, interval=(low, high), warnings=(*estimate.warnings, warning))
    if meaning == "safe":
        return widened
    if estimate.level_interval:
        return replace(widened, level_interval=(-math.inf, estimate.level_interval[1]))
    share = scatter.strays / runs
    return replace(widened, probability=estimate.probability * (1 - share) + share)
