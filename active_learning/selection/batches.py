"""Choosing several points at once, clear of those already under way."""

from dataclasses import dataclass, field, replace
from typing import Protocol, runtime_checkable

import numpy as np
import torch
from scipy import optimize, stats
from sklearn import cluster
from torch import Tensor

from surrogate_rare.active_learning.belief.base import Conditioned
from surrogate_rare.active_learning.criteria.base import Context, Criterion
from surrogate_rare.active_learning.interval.assessment import Region
from surrogate_rare.active_learning.points import apart_from
from surrogate_rare.active_learning.selection.strays import (
    is_surely_safe,
    open_strays,
    steps_from,
)
from surrogate_rare.errors import InputError, require_fraction
from surrogate_rare.estimators.importance.fixed import reliability_index
from surrogate_rare.tensors import normal_cdf, to_numpy, to_tensor

BATCH_NODES = 1200
SCOUTS = 64  # points drawn for each exploring run
TESTING_SHARE = 0.15
FLANK = 1.5  # how far they stray from a known mode, in standard deviations of the inputs


def lacks_covariance(criterion: Criterion, surrogate: str) -> InputError:
    return InputError(
        f"criterion {type(criterion).__name__} looks ahead, which takes a covariance between "
        f"points, and {surrogate} has none. Use Kriging, or a criterion such as 'u' or 'max-min'."
    )


def checked_scores(criterion: Criterion, points: Tensor, context: Context) -> Tensor:
    name = type(criterion).__name__
    if getattr(criterion, "needs_covariance", False) and not context.model.is_joint:
        raise lacks_covariance(criterion, "the surrogate")
    scores = criterion.score(points, context)
    if not isinstance(scores, Tensor) or scores.shape != (len(points),):
        raise InputError(f"criterion {name} must return a tensor of shape ({len(points)},).")
    if scores.isnan().any():
        raise InputError(
            f"criterion {name} returned NaN for {int(scores.isnan().sum())} of {len(points)} "
            "points. Return -inf for a point that should not be run."
        )
    return scores


def _moved(criterion: Criterion, candidates: Tensor, context: Context) -> Tensor:
    """A criterion with a constraint has a method `move`, which puts the candidates on it."""
    move = getattr(criterion, "move", None)
    return move(candidates, context) if move else candidates


@runtime_checkable
class Batching(Protocol):
    def select(
        self, criterion: Criterion, candidates: Tensor, context: Context, pending: Tensor, n: int
    ) -> Tensor:
        """Up to `n` different points, usually candidates. `context.evaluated` has `pending` too."""
        ...


@dataclass(frozen=True)
class Conditioning:
    """One point at a time, each as if the earlier ones had already run.

    A surrogate without a covariance cannot be conditioned, and gets `KMeans`.
    """

    def select(
        self, criterion: Criterion, candidates: Tensor, context: Context, pending: Tensor, n: int
    ) -> Tensor:
        if not context.model.is_joint:
            return KMeans().select(criterion, candidates, context, pending, n)
        candidates, chosen = _moved(criterion, candidates, context), candidates[:0]
        if n > 1 and len(context.region.points) > BATCH_NODES:
            context = replace(context, region=_thinned(context))
        while len(chosen) < n and len(candidates):
            under_way = torch.cat([pending, chosen])
            model = Conditioned(context.model, under_way) if len(under_way) else context.model
            ahead = replace(context, model=model, evaluated=torch.cat([context.evaluated, chosen]))
            best = int(checked_scores(criterion, candidates, ahead).argmax())
            chosen = torch.cat([chosen, candidates[best, None]])
            candidates = apart_from(candidates, chosen[-1:])  # Markov chains leave copies
        return chosen


def _thinned(context: Context) -> Region:
    """Each point of a batch takes a new prediction of the region, so it keeps what is in doubt."""
    region = context.region
    mean, std = context.model.predict(region.points)
    doubt = normal_cdf(-mean.abs() / (context.spread * std)).clamp_min(1e-6)
    rows, weights = region.nodes(doubt, BATCH_NODES, context.random)
    return Region(region.points[rows], weights)


@dataclass(frozen=True)
class KMeans:
    """Clusters the candidates, weighted by the rank of their scores, and runs the best of each.

    Each pending point takes the cluster nearest to it. With `centroids`, it runs the centres of
    unweighted clusters, as Dubourg does. They lie a little off a curved boundary.
    """

    centroids: bool = False

    def select(
        self, criterion: Criterion, candidates: Tensor, context: Context, pending: Tensor, n: int
    ) -> Tensor:
        candidates = _moved(criterion, candidates, context).unique(dim=0)
        scores = to_numpy(checked_scores(criterion, candidates, context))
        count = min(n + len(pending), len(candidates))
        weights = None if self.centroids else stats.rankdata(scores) ** 2
        clusters = cluster.KMeans(
            count, n_init=1, random_state=int(context.random.numpy.integers(2**31))
        ).fit(to_numpy(candidates), sample_weight=weights)
        gaps = clusters.transform(to_numpy(pending)) if len(pending) else np.empty((0, count))
        taken = optimize.linear_sum_assignment(gaps[: max(count - n, 0)])[1]
        if self.centroids:
            return to_tensor(np.delete(clusters.cluster_centers_, taken, axis=0), pending.device)
        order = np.argsort(-scores, kind="stable")
        labels, firsts = np.unique(clusters.labels_[order], return_index=True)
        return candidates[order[np.sort(firsts[~np.isin(labels, taken)])].tolist()]


@dataclass(frozen=True, kw_only=True)
class Exploring:
    """Gives up to a `share` of the runs to safe-looking ground, and the rest to `batching`.

    A classifier sees no slope that would hint at a failure mode which no run has hit. Once one
    has, a third of the runs follow it, until its extent is known.
    """

    batching: Batching = field(default_factory=KMeans)
    share: float = 0.2

    def __post_init__(self) -> None:
        require_fraction("share", self.share)
        if isinstance(self.batching, type) or not isinstance(self.batching, Batching):
            raise InputError(f"batching must have a `select` method, unlike {self.batching!r}.")

    def select(
        self, criterion: Criterion, candidates: Tensor, context: Context, pending: Tensor, n: int
    ) -> Tensor:
        known, size = context.evaluated, len(context.evaluated)

        def turns(share: float) -> range:
            return range(int(share * size), int(share * (size + n)))

        radius = _far_radius(context)
        anchors = context.region.likely_failures(context.model, SCOUTS, context.random)
        for turn in turns(self.share):
            points = context.random.normal(SCOUTS, known.shape[1])
            if turn % 3 == 2 and len(anchors):  # a step or a notch may lie beside a known mode
                points = anchors + FLANK * points
                points = points[is_surely_safe(context.model, points)]
                points = points[context.model.mean(points).argsort()[: SCOUTS // 8]]
            else:
                points = radius * points / points.norm(dim=1, keepdim=True)
                points = points[context.model.mean(points) > 0]
            points = points.clamp(-8, 8)
            gaps = torch.cdist(points, known).amin(1)
            if len(gaps) and float(gaps.max()) > 0.3:
                known = torch.cat([known, points[gaps.argmax(), None]])
        following = min(len(turns(1 / 3)), size + n - len(known))
        if following and len(strays := open_strays(context)):
            known = torch.cat([known, steps_from(strays, context.model, following, context.random)])
        testing = min(len(turns(TESTING_SHARE)), size + n - len(known), len(candidates) - n)
        if testing > 0:  # runs right on the boundary cannot show how wide the doubt is
            mean, std = context.model.predict(candidates)
            rows = context.random.resample((mean / std).square().clamp(1e-9, 4), testing).unique()
            known = torch.cat([known, candidates[rows]])
            candidates = apart_from(candidates, candidates[rows])
        if rest := size + n - len(known):
            chosen = self.batching.select(criterion, candidates, context, pending, rest)
            known = torch.cat([known, chosen])
        return known[size:]


def _far_radius(context: Context) -> float:
    """Far enough out to lie inside a fair share of the half-spaces as likely as known failure."""
    region = context.region
    probability = float(region.weights @ (context.model.mean(region.points) < 0).double())
    index = reliability_index(probability or float(region.weights.sum()))
    return (index + 1) * max(1, region.points.shape[1] ** 0.5 / 2.2)
