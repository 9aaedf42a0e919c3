"""Where the simulator crashes, and what that does to the limit state."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from surrogate_rare.active_learning.belief import Belief
from surrogate_rare.active_learning.crash_region import CrashRegion, Scatter
from surrogate_rare.estimators.base import Estimate
from surrogate_rare.estimators.plain.monte_carlo import binomial_interval


@dataclass(frozen=True)
class WithCrashes:
    """Failure by `margin`, with the crashing region (`runs` < 0) counted as failed or as safe.

    At each point, the belief that is more decisive for the outcome speaks for both.
    """

    margin: Belief
    runs: CrashRegion
    crash_fails: bool

    @property
    def is_joint(self) -> bool:
        return self.margin.is_joint

    def _parts(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        mean, std = self.margin.predict(points)
        runs_mean, runs_std = self.runs.predict(points)
        if self.crash_fails:
            decides = runs_mean / runs_std < mean / std
        else:
            runs_mean = -runs_mean
            decides = runs_mean / runs_std > mean / std
        return torch.where(decides, runs_mean, mean), torch.where(decides, runs_std, std), decides

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self._parts(points)[:2]

    def telling(self, points: Tensor) -> Tensor:
        """`points`, with those that ask only whether the simulator crashes moved to the edge."""
        if self.runs.scatter:
            return points
        return torch.where(self._parts(points)[2][:, None], self.runs.telling(points), points)

    def mean(self, points: Tensor) -> Tensor:
        mean, runs = self.margin.mean(points), self.runs.mean(points)
        return torch.minimum(mean, runs) if self.crash_fails else torch.maximum(mean, -runs)

    def covariance(self, first: Tensor, second: Tensor) -> Tensor:
        rows, columns = self._parts(first)[2][:, None], self._parts(second)[2]
        of_runs = self.runs.covariance(first, second) * (rows & columns)
        return of_runs + self.margin.covariance(first, second) * (~rows & ~columns)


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
