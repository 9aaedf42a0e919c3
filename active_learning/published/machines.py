"""2SMART: subset simulation with a support vector machine for each level (Bourinet et al., 2011).

A first set of runs places the level. The machine is then refined in three phases, each on a larger
population: it is localised, stabilised, and brought to converge.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from sklearn import cluster
from torch import Tensor

from surrogate_rare.active_learning.belief.dataset import Dataset
from surrogate_rare.active_learning.interval.assessment import Region
from surrogate_rare.active_learning.points import apart_from
from surrogate_rare.active_learning.proposers.base import Request
from surrogate_rare.active_learning.published.stage import (
    Stage,
    Surface,
    View,
    evenly,
    next_level,
    weighed,
)
from surrogate_rare.active_learning.published.subsets import MOVES
from surrogate_rare.estimators.splitting.chains import walk
from surrogate_rare.randomness import Random
from surrogate_rare.surrogates.svm import SVM, SVR
from surrogate_rare.tensors import to_numpy, to_tensor

FIRST_BATCHES = 7
MOST_CLUSTERED = 2000
ROWS = 4096
Score = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Phase:
    """`batches` of runs, from a `share` of the population.

    Of each batch, these shares go to points that have `switched` class since the batch before, and
    to those `nearest` to the boundary. The rest go to the machine's margin.
    """

    batches: int
    share: float
    switched: float = 0.0
    nearest: float = 0.0


PHASES = (Phase(6, 0.05), Phase(6, 0.25, switched=0.5), Phase(6, 1.0, switched=0.3, nearest=0.7))


def batch_size(dimension: int) -> int:
    return min(max(5 * dimension, 15), 40)


@dataclass(frozen=True, kw_only=True, eq=False)
class Machines(Stage):
    """`particles` lie past the level before, whose runs ended at `opened_at`."""

    dimension: int
    particles: Region | None = None
    variance: float = 0.0
    opened_at: int = 0

    @cached_property
    def region(self) -> Region:
        return self.particles or evenly(self.random("first").normal(self.size, self.dimension))

    @property
    def _batch(self) -> int:
        return batch_size(self.dimension)

    @property
    def _placed_at(self) -> int:
        return self.opened_at + FIRST_BATCHES * self._batch

    def view(self, surface: Surface) -> View:
        runs, view = surface.runs, View(belief=surface.at(0.0), sample=self.region, level=math.inf)
        if len(runs) < self._placed_at:
            return replace(view, is_settled=False)
        level = self._level(runs)
        past = _machine(runs, len(runs), level)(self.region.points) < 0
        probability, variation = weighed(self.region.weights * past)
        end = self._placed_at + self._batch * sum(phase.batches for phase in PHASES)
        return replace(
            view,
            level=level,
            probability=probability,
            variation=math.sqrt(self.variance + variation**2),
            is_settled=len(runs) >= end,
        )

    def following(self, surface: Surface, view: View) -> Stage | None:
        if not (view.level and view.probability):
            return None
        score, random = _machine(surface.runs, len(surface.runs), view.level), self.random("moves")
        rows = random.resample((score(self.region.points) < 0).double(), self.size)
        seeds = self.region.points[rows[random.permutation(self.size)]]
        points = walk(seeds, lambda u: (score(u) < 0).double(), MOVES, random)
        return replace(
            self,
            particles=evenly(points, view.probability),
            variance=view.variation**2,
            opened_at=len(surface.runs),
            depth=self.depth + 1,
        )

    def concluded(self, surface: Surface) -> View | None:
        view = self.view(surface)
        return None if view.level else view

    def prescribed(self, surface: Surface, view: View, request: Request) -> Tensor | None:
        runs, known, random = surface.runs, request.known, request.random("machines")
        if len(runs) < self._placed_at:
            return apart_from(self.region.points[: 4 * len(known) + request.n], known)
        done = (len(runs) - self._placed_at) // self._batch
        for phase in PHASES:
            if (done := done - phase.batches) < 0:
                break
        points = self.region.points[: max(int(phase.share * self.size), 1000)]
        now, before = (
            _machine(runs, size, view.level)(points)
            for size in (len(runs), len(runs) - self._batch)
        )
        closest = now.abs().argsort()
        size = max(request.n, self._batch)  # a whole batch, of which a lone worker takes some
        groups = (
            (((now < 0) != (before < 0)).nonzero()[:, 0], int(phase.switched * size)),
            (closest[: 5 * size], int(phase.nearest * size)),
            (closest[: max(int((now.abs() < 1).sum()), 10 * size)], size),
        )
        chosen = points[:0]
        for rows, count in groups:
            rows = rows[random.permutation(len(rows))[:MOST_CLUSTERED]]
            fresh = apart_from(points[rows], torch.cat([known, chosen]))
            chosen = torch.cat([chosen, _spread(fresh, min(count, size - len(chosen)), random)])
        return chosen[random.permutation(len(chosen))]

    def _level(self, runs: Dataset) -> float:
        """From a regression on the first set, kept to where some run is past it."""
        margins, first = _margins(runs)[: self._placed_at], slice(self.opened_at, self._placed_at)
        finite = margins[first].isfinite()
        if not finite.any() or not margins[first][finite].any():
            return 0.0
        machine = SVR().machine(runs.points[first][finite], margins[first][finite])
        level = next_level(machine.unit * machine(self.region.points[:ROWS])[0], self.depth)
        lowest = margins[margins.isfinite()].unique()[:2]
        return level if lowest[0] < level else max(float(lowest.mean()), 0.0)


def _margins(runs: Dataset) -> Tensor:
    assert runs.threshold is not None
    crashed = math.inf if runs.crash_means == "safe" else -math.inf
    return (runs.values - runs.threshold).where(~runs.crashed, crashed)


def _machine(runs: Dataset, size: int, level: float) -> Score:
    """From the first `size` runs. Its score is negative past `level`."""
    classes = torch.where(_margins(runs)[:size] < level, -1.0, 1.0).to(runs.points)
    if len(classes.unique()) < 2:
        return lambda points: classes[0].expand(len(points))
    machine = SVM().machine(runs.points[:size], classes)
    return lambda points: torch.cat([machine(each)[0] for each in points.split(ROWS)])


def _spread(points: Tensor, count: int, random: Random) -> Tensor:
    """The point nearest to the centre of each of `count` clusters."""
    points = points.unique(dim=0)
    if not 0 < count < len(points):
        return points[:count]
    seed = int(random.numpy.integers(2**31))
    centres = cluster.KMeans(count, n_init=1, random_state=seed).fit(to_numpy(points))
    gaps = torch.cdist(to_tensor(centres.cluster_centers_, points.device), points)
    return points[gaps.argmin(1).unique()]
