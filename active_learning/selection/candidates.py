"""The points among which a criterion chooses."""

from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor

from surrogate_rare.active_learning.criteria.base import Context, Criterion
from surrogate_rare.active_learning.points import apart_from
from surrogate_rare.active_learning.selection.batches import checked_scores
from surrogate_rare.errors import require_count
from surrogate_rare.estimators.splitting.chains import walk
from surrogate_rare.tensors import normal_cdf

CANDIDATES = 256
SHORTLIST = 500


@runtime_checkable
class Candidates(Protocol):
    def candidates(self, criterion: Criterion, context: Context) -> Tensor:
        """Points, (n, d), that are not among `context.evaluated`."""
        ...


@dataclass(frozen=True)
class PlausibleRegion:
    """Points where failure is plausible, drawn by how likely they are to be misjudged."""

    def candidates(self, criterion: Criterion, context: Context) -> Tensor:
        mean, std = context.model.predict(context.region.points)
        doubt = normal_cdf(-mean.abs() / (context.spread * std)).clamp_min(1e-200)
        rows, _ = context.region.nodes(doubt, CANDIDATES, context.random)
        clearest = (mean.abs() / std).argsort()[:16]  # and those right on the boundary
        points = context.region.points[torch.cat([rows, clearest]).unique()]
        return apart_from(points, context.evaluated)


@dataclass(frozen=True)
class WholeSample:
    """Every point of the sample that the method has drawn."""

    def candidates(self, criterion: Criterion, context: Context) -> Tensor:
        return shortlist(criterion, context.region.points, context)


@dataclass(frozen=True, kw_only=True)
class MarkovChains:
    """Dubourg's `size` draws from the inputs' density times the criterion, after `steps` moves.

    A criterion with a method `density` says how its scores become one. Otherwise the score is
    the density, or its logarithm if any is negative.
    """

    size: int = 1000
    steps: int = 15

    def __post_init__(self) -> None:
        require_count("size", self.size, 10)
        require_count("steps", self.steps)

    def candidates(self, criterion: Criterion, context: Context) -> Tensor:
        region, random = context.region, context.random
        rows = random.permutation(len(region.points))[: 10 * int(self.size)]
        scores = repeatable_scores(criterion, region.points[rows], context)
        highest, are_logs = scores.max().nan_to_num(), bool((scores < 0).any())

        def density(scores: Tensor) -> Tensor:
            if own := getattr(criterion, "density", None):
                return own(scores).clamp_min(1e-200)
            return ((scores - highest).exp() if are_logs else scores).clamp(1e-200, 1e200)

        starts = rows[random.resample(region.weights[rows] * density(scores), int(self.size))]
        points = walk(
            region.points[starts],
            lambda u: density(repeatable_scores(criterion, u, context)),
            int(self.steps),
            random,
        )
        return apart_from(points, context.evaluated)


def shortlist(criterion: Criterion, points: Tensor, context: Context) -> Tensor:
    """The best of many points. A costly criterion gets those in most doubt, as in Bect et al."""
    if getattr(criterion, "needs_covariance", False) or hasattr(criterion, "move"):
        mean, std = context.model.predict(points)
        merit = -mean.abs() / std
    else:
        merit = checked_scores(criterion, points, context)
    rows = merit.topk(min(SHORTLIST + len(context.evaluated), len(points))).indices
    return apart_from(points[rows], context.evaluated)[:SHORTLIST]


def repeatable_scores(criterion: Criterion, points: Tensor, context: Context) -> Tensor:
    """With the same draws at each call, so that a criterion's integral keeps its nodes."""
    return checked_scores(criterion, points, replace(context, random=context.random.stream("same")))
