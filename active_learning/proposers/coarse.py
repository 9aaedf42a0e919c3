"""The runs of coarse models: pairs that show how the levels relate, and the criterion's choice."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.dataset import CoarseRuns
from surrogate_rare.active_learning.belief.levels import linked_in
from surrogate_rare.active_learning.selection.levels import Doubt, Offer, best_buys
from surrogate_rare.active_learning.step import Step
from surrogate_rare.tensors import normal_cdf

PAIRING_SHARE = 0.1  # of what a costlier model's runs cost, beyond the first design
TRIAL = 2.5  # first designs' worth of runs, after which a model that has not helped gets no more
SAME_PLACE = 0.1  # in standard deviations: a run this near will do for a pair
HOPELESS = 6  # crashes in a row
RECENT = 20  # runs, by whose crashes a model's price goes up
MOST_RUNS = 400  # of one coarse model: a fit to more would take longer than they save
RUNS_AN_INPUT = 25  # with two inputs to spare; past that, more runs hardly improve its fit
LOWEST_PRICE = 0.01  # however cheap a run is, learning from it is not
NODES, CANDIDATES = 256, 128

Order = list[tuple[int, Tensor]]  # levels and points


@dataclass(frozen=True)
class Coarse:
    """What one `step` wants of them. `pending` has the points under way at each level."""

    step: Step
    pending: list[Tensor]
    design: Tensor

    def pairs(self) -> Order:
        """At the points of costlier models, for those that are in use or still on trial."""
        order: Order = []
        in_use = self._in_use
        for level, own in enumerate(self.step.runs.coarse, 1):
            known = self._known(level)
            most = self._most_runs if level in in_use else int(TRIAL * len(self.design))
            costlier = [each for each in in_use if self._cost(each) > own.cost]
            for other in [] if _is_hopeless(own) else [0, *costlier]:
                points = self._known(other) if other else self._of_the_full_model()
                rate = min(PAIRING_SHARE * self._cost(other) / own.cost, 1.0)
                spared = math.ceil((1 - rate) * max(len(points) - len(self.design), 0))
                lacking = _apart(points, known)
                new = lacking[spared:][: max(most - len(known), 0)]
                known = torch.cat([known, new])
                order += [(level, point) for point in new]
        return order

    def fills_a_batch(self, order: Order) -> bool:
        """Whether it is time for a fit: `order` costs a full run, or doubles a model's runs."""
        counts = Counter(level for level, _ in order)
        doubles = any(n >= len(self._known(level)) for level, n in counts.items())
        return doubles or sum(n * self._cost(level) for level, n in counts.items()) > 0.99

    def refinements(self) -> Iterator[tuple[int, Tensor]]:
        """For as long as they are a better buy than a run of the full model."""
        step = self.step
        found = linked_in(step.fit) if step.is_fitted else None
        if not found or not len((region := step.focus.region).points):
            return
        model, levels = found[0], [0, *found[1]]
        mean, std = step.assessor.margins[0].predict(region.points)
        margins = mean / (step.focus.spread * std)
        chances = normal_cdf(-margins.abs()).clamp_min(1e-200)
        random = step.runs.streams.stream("levels", *map(len, map(self._known, levels)))
        rows, weights = region.nodes(chances, NODES, random)
        doubt = Doubt(region.points[rows], weights, margins[rows])
        candidates = region.points[region.nodes(chances, CANDIDATES, random)[0]]
        offers = [self._offer(level, candidates) for level in levels]
        sizes = [len(self._known(level)) for level in levels]
        for depth, point in best_buys(model, doubt, offers):
            sizes[depth] += 1
            if sizes[depth] <= self._most_runs:
                yield levels[depth], point

    @property
    def _most_runs(self) -> int:
        return min(RUNS_AN_INPUT * (self.step.runs.space.dimension + 2), MOST_RUNS)

    @property
    def _in_use(self) -> list[int]:
        found = linked_in(self.step.fit) if self.step.is_fitted else None
        return found[1] if found else []

    def _offer(self, level: int, candidates: Tensor) -> Offer:
        known = self._known(level)
        points = self.step.domain.fresh(self.step.unrun(candidates, known), known)
        if not level:
            return Offer(points, self.pending[0], 1.0)
        own = self.step.runs.coarse[level - 1]
        if _is_hopeless(own) or len(known) >= self._most_runs:
            return Offer(points[:0], self.pending[level], math.inf)
        points = points[~own.crashed[torch.cdist(points, own.points).argmin(1)]]
        working = 1 - float(own.crashed[-RECENT:].double().mean())
        return Offer(points, self.pending[level], max(own.cost, LOWEST_PRICE) / working)

    def _of_the_full_model(self) -> Tensor:
        """Its first design is paired ahead, so that a faulty coarse model shows before any cost."""
        runs = self.step.runs
        points, pending = runs.points[runs.used], self.pending[0]
        if self.step.is_fitted:  # a probe beyond all runs is likely to be set aside
            pending = pending[pending.norm(dim=1) <= points.norm(dim=1).max()]
        points = torch.cat([points, pending])
        to_come = max(len(self.design) - len(self._known(0)), 0)
        return torch.cat([points, self.step.unrun(self.design, self._known(0))[:to_come]])

    def _known(self, level: int) -> Tensor:
        runs = self.step.runs
        return torch.cat([(runs.coarse[level - 1] if level else runs).points, self.pending[level]])

    def _cost(self, level: int) -> float:
        return self.step.runs.coarse[level - 1].cost if level else 1.0


def _is_hopeless(runs: CoarseRuns) -> bool:
    return len(runs) >= HOPELESS and bool(runs.crashed[-HOPELESS:].all())


def _apart(points: Tensor, known: Tensor) -> Tensor:
    """`points`, less those at the same place as one of the `known`, or as an earlier one."""
    points = points[(torch.cdist(points, known) > SAME_PLACE).all(1)]
    return points[~(torch.cdist(points, points) <= SAME_PLACE).tril(-1).any(1)]
