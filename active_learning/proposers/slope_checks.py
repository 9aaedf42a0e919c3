"""Runs a short step from earlier ones, which test the gradient that a model gives."""

from dataclasses import dataclass

import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.dataset import Dataset, Omissions
from surrogate_rare.active_learning.belief.slopes import checks_among
from surrogate_rare.active_learning.proposers.base import Proposer, Request
from surrogate_rare.active_learning.step import Step
from surrogate_rare.simulators.gradient_checks import TRIAL, telling_step
from surrogate_rare.tensors import to_numpy, to_tensor

CHECKS_AT = (0, 60, 120, 240)  # runs. A slow study may have a gradient that is wrong in places
MOST_CHECKS = len(CHECKS_AT) * TRIAL


@dataclass
class SlopeChecks(Proposer):
    """They are set aside, since they would flatter the surrogate's record.

    The `state` counts those asked for, in case they come back too rounded to be recognised.
    """

    def propose(self, step: Step, request: Request) -> Tensor:
        points = self._missing(step, request.known)[: request.n]
        if len(points):
            self.state = (self.state or 0) + len(points)
        return points

    def allows_stop(self, step: Step) -> bool:
        return not len(self._missing(step, step.points))

    def omissions(self, runs: Dataset) -> Omissions:
        if runs.slopes is None and not runs.remarks:
            return Omissions()
        return Omissions(tuple(checks_among(runs.points)[:, 1].unique().tolist()))

    def _missing(self, step: Step, known: Tensor) -> Tensor:
        runs, chosen = step.runs, known[:0]
        if runs.slopes is None or not step.is_fitted:
            return chosen
        made, slopes = checks_among(known), runs.slopes.table[:, :, 0]
        sloped = slopes.isfinite().all(2)
        under_way = made[:, 1] >= len(runs)
        good = sloped.any(1)[made[~under_way]].all(1)
        latest = int(made[~under_way][good, 1].max()) if good.any() else -1
        is_due = any(latest < size <= len(runs) for size in CHECKS_AT)
        wanted = max(runs.slopes.n_checks_wanted, int(is_due)) - int(under_way.sum())
        lost = max(self.state or 0, len(made)) - int(good.sum()) - int(under_way.sum())
        if wanted <= 0 or lost >= TRIAL or len(made) >= MOST_CHECKS:
            return chosen
        free = runs.used & sloped.any(1)
        free[made[made < len(runs)]] = False
        # The gradient matters most where failure begins.
        for run in (runs.values - step.assessor.level).abs().argsort().tolist():
            if free[run] and len(chosen) < wanted:
                move = telling_step(to_numpy(slopes[run, sloped[run]]), len(made) + len(chosen))
                point = runs.points[run, None] + to_tensor(move, known.device)
                if step.domain.clamped(point).equal(point):
                    chosen = torch.cat([chosen, point])
        return chosen
