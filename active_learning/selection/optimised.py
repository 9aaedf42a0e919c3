"""Candidates from BoTorch's optimiser, for methods that maximise their criterion over a box."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.optim import optimize_acqf
from torch import Tensor

from surrogate_rare.active_learning.criteria.base import Context, Criterion
from surrogate_rare.active_learning.criteria.look_ahead import NODES
from surrogate_rare.active_learning.interval.assessment import Region
from surrogate_rare.active_learning.points import apart_from
from surrogate_rare.active_learning.selection.candidates import repeatable_scores, shortlist
from surrogate_rare.errors import InputError, require_count, require_number
from surrogate_rare.tensors import normal_cdf

RAW_POINTS = 1000
DIFFERENCE = 1e-4
ITERATIONS = 8


@dataclass(frozen=True, kw_only=True)
class Optimised:
    """The criterion's maxima within `reach` standard deviations of each input's median.

    `optimize_acqf` climbs from the `restarts` best of many raw points, which stay candidates too.
    A criterion that is bound to the boundary has its raw points moved there instead.
    """

    reach: float = 5.0
    restarts: int = 4

    def __post_init__(self) -> None:
        if not 0 < require_number("reach", self.reach) <= 8:
            raise InputError(f"reach must be above 0 and at most 8, not {self.reach!r}.")
        require_count("restarts", self.restarts)

    def candidates(self, criterion: Criterion, context: Context) -> Tensor:
        dimension = context.evaluated.shape[1]
        raw = self.reach * (2 * context.random.uniform(RAW_POINTS, dimension) - 1)
        if move := getattr(criterion, "move", None):
            moved = move(raw, context)
            inside = moved[moved.abs().amax(1) <= self.reach]
            return apart_from(inside if len(inside) else raw, context.evaluated)
        if getattr(criterion, "needs_covariance", False):  # it is flat but near the points in doubt
            raw = torch.cat([raw, shortlist(criterion, context.region.points, context)])
            context = replace(context, region=_thinned(context))
        raw = raw.clamp(-self.reach, self.reach)
        scores, order = repeatable_scores(criterion, raw, context).sort(descending=True)
        raw, scale = raw[order], float(scores[0].abs().nan_to_num(0, 0, 0)) or 1.0
        with warnings.catch_warnings(action="ignore"), torch.enable_grad(), raw.device:
            found, _ = optimize_acqf(
                _Differenced(criterion, context, scale),
                bounds=self.reach * raw.new_tensor([[-1.0], [1.0]]).expand(2, dimension),
                q=1,
                num_restarts=len(raw[: int(self.restarts)]),
                batch_initial_conditions=raw[: int(self.restarts), None],
                options={"maxiter": ITERATIONS, "maxls": 3},
                return_best_only=False,
                retry_on_optimization_warning=False,
            )
        return apart_from(torch.cat([found.detach()[:, 0], raw[:NODES]]), context.evaluated)


def _thinned(context: Context) -> Region:
    """Once, since the optimiser scores many times over."""
    mean, std = context.model.predict(context.region.points)
    doubt = normal_cdf(-mean.abs() / (context.spread * std)).clamp_min(1e-200)
    rows, weights = context.region.nodes(doubt, NODES, context.random)
    return Region(context.region.points[rows], weights)


class _Differenced(AcquisitionFunction):
    """A criterion with its gradient by differences, so that any surrogate will do."""

    def __init__(self, criterion: Criterion, context: Context, scale: float) -> None:
        no_model: Any = None
        super().__init__(no_model)
        self.criterion, self.context, self.scale = criterion, context, scale

    def forward(self, X: Tensor) -> Tensor:
        """(batch, 1, d) -> (batch,)."""
        size, _, dimension = X.shape
        steps = DIFFERENCE * torch.eye(dimension + 1, dimension, dtype=X.dtype, device=X.device)
        with torch.no_grad():
            scores = repeatable_scores(self.criterion, (X + steps).flatten(0, 1), self.context)
            scores = (scores / self.scale).clamp(-1e12, 1e12).view(size, -1)
            slopes = (scores[:, :-1] - scores[:, -1:]) / DIFFERENCE
        return scores[:, -1] + ((X - X.detach())[:, 0] * slopes).sum(1)
