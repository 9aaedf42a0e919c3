"""Choosing several points at once, clear of those already under way."""

from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor

from surrogate_rare.active_learning.belief import Conditioned
from surrogate_rare.active_learning.criteria.base import Context, Criterion
from surrogate_rare.errors import InputError


def checked_scores(criterion: Criterion, points: Tensor, context: Context) -> Tensor:
    scores = criterion.score(points, context)
    name = type(criterion).__name__
    if not isinstance(scores, Tensor) or scores.shape != (len(points),):
        raise InputError(f"criterion {name} must return a tensor of shape ({len(points)},).")
    if scores.isnan().any():
        raise InputError(
            f"criterion {name} returned NaN for {int(scores.isnan().sum())} of {len(points)} "
            "points. Return -inf for a point that should not be run."
        )
    return scores


@runtime_checkable
class Batching(Protocol):
    def select(
        self, criterion: Criterion, candidates: Tensor, context: Context, pending: Tensor, n: int
    ) -> Tensor:
        """Up to `n` different rows of `candidates`. `context.evaluated` includes `pending`."""
        ...


@dataclass(frozen=True)
class Conditioning:
    """One point at a time, each as if the earlier ones had already run."""

    def select(
        self, criterion: Criterion, candidates: Tensor, context: Context, pending: Tensor, n: int
    ) -> Tensor:
        chosen = candidates[:0]
        for _ in range(min(n, len(candidates))):
            under_way = torch.cat([pending, chosen])
            model = Conditioned(context.model, under_way) if len(under_way) else context.model
            ahead = replace(context, model=model, evaluated=torch.cat([context.evaluated, chosen]))
            best = int(checked_scores(criterion, candidates, ahead).argmax())
            chosen = torch.cat([chosen, candidates[best, None]])
            candidates = torch.cat([candidates[:best], candidates[best + 1 :]])
        return chosen
