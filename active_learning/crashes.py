"""Where the simulator crashes, and what that does to the limit state."""

from dataclasses import dataclass

import torch
from torch import Tensor

from surrogate_rare.active_learning.belief import Belief


@dataclass(frozen=True)
class WithCrashes:
    """Failure by `margin`, with the crashing region (`runs` < 0) counted as failed or as safe.

    At each point, the belief that is more decisive for the outcome speaks for both.
    """

    margin: Belief
    runs: Belief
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

    def mean(self, points: Tensor) -> Tensor:
        mean, runs = self.margin.mean(points), self.runs.mean(points)
        return torch.minimum(mean, runs) if self.crash_fails else torch.maximum(mean, -runs)

    def covariance(self, first: Tensor, second: Tensor) -> Tensor:
        rows, columns = self._parts(first)[2][:, None], self._parts(second)[2]
        of_runs = self.runs.covariance(first, second) * (rows & columns)
        return of_runs + self.margin.covariance(first, second) * (~rows & ~columns)
