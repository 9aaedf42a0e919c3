"""Asking for runs at every level: the loop's own, and those of the coarse models beside them."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.levels import obstacle
from surrogate_rare.active_learning.loop import Loop
from surrogate_rare.active_learning.points import are_among, without
from surrogate_rare.active_learning.proposers.coarse import Coarse, Order
from surrogate_rare.tensors import one_thread, to_tensor

LARGEST_SHARE = 0.5  # of the budget, for all coarse models
LARGEST_RATIO = 2.0  # of their cost to the full model's, whose runs alone can show them wrong
KEPT_RUNS = 3  # of the full model beyond its first design, for which the budget always has room


@dataclass(frozen=True)
class Asked:
    """Physical points, and the level at which to run each."""

    x: np.ndarray
    levels: np.ndarray


class Dispatcher:
    """With no coarse models, it gives just what the `loop` asks for."""

    def __init__(self, loop: Loop) -> None:
        self._loop, self._evaluator = loop, loop.job.evaluator
        dimension, device = loop.job.problem.space.dimension, loop.job.settings.device
        self._keys = [f"pending at level {each.stored_level}" for each in self._evaluator.ledgers]
        saved = (self._evaluator.load_state(key) or {"points": []} for key in self._keys[1:])
        self._coarse = [to_tensor(each["points"], device).reshape(-1, dimension) for each in saved]
        self._seen = [0] * len(self._coarse)

    @property
    def pending(self) -> Asked:
        """The runs asked for that have not yet returned."""
        levels = enumerate(self._under_way())
        return self._physical([(level, point) for level, points in levels for point in points])

    def awaits_coarse_runs_at(self, x: np.ndarray) -> bool:
        if not self._coarse:
            return False
        space, coarse = self._loop.job.problem.space, torch.cat(self._under_way()[1:])
        return bool(are_among(to_tensor(space.to_standard(x), coarse.device), coarse, space).any())

    def forget_pending(self) -> None:
        self._loop.forget_pending()
        self._coarse = [points[:0] for points in self._coarse]
        self._save()

    def ask(self, n: int, *, whole_batch: bool = False) -> Asked:
        """Up to `n` runs; or with `whole_batch`, as many coarse ones as should precede a fit."""
        # Once the surrogate seems done, what is left is to check it, on the full model.
        if not self._coarse or (step := self._loop.step).is_ripe or obstacle(step.runs):
            x = self.ask_the_full_model(n)
            return Asked(x, np.zeros(len(x), dtype=int))
        most = math.inf if whole_batch else n
        with one_thread():
            order = self._placed(self._wishes().pairs(), most)
            chosen, is_enough = self._bought(n - len(order), most - len(order))
            order += chosen
            is_enough = is_enough or not whole_batch or not len(step.runs)
            x = self.ask_the_full_model(max(n - len(order), 0) if is_enough else n)
            order += self._placed(self._wishes().pairs(), most - len(order) - len(x))
        self._save()
        coarse = self._physical(order)
        return Asked(np.vstack([coarse.x, x]), np.r_[coarse.levels, np.zeros(len(x), dtype=int)])

    def ask_the_full_model(self, n: int) -> np.ndarray:
        if self._coarse:
            n = int(np.clip(self._loop.budget - self._evaluator.cost_of(self._counts()), 0, n))
        return self._loop.ask(n)

    def _bought(self, fewest: int, most: float) -> tuple[Order, bool]:
        """The criterion's coarse runs, and whether it has to see them before it chooses more."""
        wishes, order = self._wishes(), Order()
        for wish in wishes.refinements() if most > 0 else ():
            if not self._placed([wish], 1):
                break
            order.append(wish)
            if len(order) >= most or (len(order) >= fewest and wishes.fills_a_batch(order)):
                return order, True
        return order, False

    def _wishes(self) -> Coarse:
        step = self._loop.step
        return Coarse(step, self._under_way(), self._loop.parts.first_runs.points(step.runs))

    def _under_way(self) -> list[Tensor]:
        runs = self._loop.step.runs
        for at, finished in enumerate(runs.coarse):
            if len(new := finished.points[self._seen[at] :]):
                self._coarse[at] = without(self._coarse[at], new, runs.space)
                self._seen[at] = len(finished)
        return [self._loop.pending, *self._coarse]

    def _counts(self) -> list[int]:
        """The runs made or under way, by level."""
        made = self._loop.step.runs.counts
        return [n + len(points) for n, points in zip(made, self._under_way(), strict=True)]

    def _placed(self, order: Order, most: float) -> Order:
        """As much of `order` as the coarse models' share allows, which is now under way."""
        budget, counts, placed = self._loop.budget, self._counts(), Order()
        full = max(counts[0], len(self._loop.parts.first_runs.points(self._loop.step.runs)))
        allowed = min(LARGEST_SHARE * budget, LARGEST_RATIO * full, budget - full - KEPT_RUNS)
        for level, point in order:
            more = [n + (at == level) for at, n in enumerate(counts)]
            if len(placed) < most and self._evaluator.cost_of([0, *more[1:]]) <= allowed:
                self._coarse[level - 1] = torch.cat([self._coarse[level - 1], point[None]])
                counts = more
                placed.append((level, point))
        return placed

    def _save(self) -> None:
        for key, points in zip(self._keys[1:], self._coarse, strict=True):
            self._evaluator.save_state(key, {"version": 1, "points": points.tolist()})

    def _physical(self, order: Order) -> Asked:
        points = torch.cat([self._loop.pending[:0], *(point[None] for _, point in order)])
        levels = np.array([level for level, _ in order], dtype=int)
        return Asked(self._loop.parts.domain.physical(points), levels)
