"""Metamodel importance sampling (Dubourg, Sudret and Deheeger, 2013).

With pi the surrogate's chance of failure and f the inputs' density,

    p = E[pi] * (the mean of 1(failure) / pi, over true runs drawn from pi f / E[pi]).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.dataset import Dataset
from surrogate_rare.active_learning.interval.assessment import Region
from surrogate_rare.active_learning.points import SAME_POINT, gaps_between
from surrogate_rare.active_learning.proposers.base import Request
from surrogate_rare.active_learning.published.samples import Wide
from surrogate_rare.active_learning.published.stage import Stage, Surface, View
from surrogate_rare.estimators.base import Z95, LimitState, relative_width
from surrogate_rare.estimators.importance.scouted import SMALLEST_BUDGET, ScoutedSampling
from surrogate_rare.inputs.space import InputSpace
from surrogate_rare.tensors import normal_cdf

MOST_RUNS = 3000
FEWEST_RUNS = 50  # before their scatter is believed
VARIATION = 0.035


@dataclass(frozen=True, kw_only=True, eq=False)
class BeforeCorrection(Wide):
    """The surrogate is refined only until it makes a fair density."""

    def following(self, surface: Surface, view: View) -> Stage | None:
        belief, random, marks = view.belief, self.random("density"), surface.runs.landmarks

        def drawn(extended: Tensor) -> Tensor:  # negative with the chance pi
            return torch.addcmul(*belief.predict(extended[:, :-1]), extended[:, -1])

        marks = torch.cat([marks, -marks.new_ones(len(marks), 1)], dim=1)
        found = ScoutedSampling(variation=0.01).estimate(
            LimitState(drawn, self.dimension + 1, marks),
            budget=max(self.most, SMALLEST_BUDGET),
            random=random,
        )
        if not found.failures:
            return None
        rows = random.resample(found.failures.weights, MOST_RUNS)
        points, counts = found.failures.points[rows, :-1].unique(dim=0, return_counts=True)
        order = random.permutation(len(points))
        mean, std = belief.predict(points[order])
        return Correction(
            size=len(points),
            most=self.most,
            streams=self.streams,
            depth=self.depth + 1,
            draws=Region(points[order], counts[order].double()),
            chances=normal_cdf(-mean / std),
            augmented=found.probability,
            variation=relative_width(found.probability, found.interval) / Z95,
            opened_at=len(surface.runs),
        )

    def concluded(self, surface: Surface) -> View | None:
        correction = self.following(surface, self.view(surface))
        return None if correction is None else correction.view(surface)


@dataclass(frozen=True, kw_only=True, eq=False)
class Correction(Stage):
    """True runs at the `draws`, in order. Each is weighted by how often it was drawn."""

    draws: Region
    chances: Tensor
    augmented: float
    variation: float
    opened_at: int

    def view(self, surface: Surface) -> View:
        runs = surface.runs
        assert runs.threshold is not None
        draws, rows = self._matched(runs.points, runs.space)
        crashed = runs.crashed[rows] & (runs.crash_means != "safe")
        failed = (runs.values[rows] < runs.threshold) | crashed
        ratios, counts = failed / self.chances[draws], self.draws.weights[draws]
        factor, error = 1.0, math.inf
        if failed.any():
            factor = float(counts @ ratios / counts.sum())
            error = float((counts * (ratios - factor)).norm() / counts.sum()) / factor
        elif len(rows) >= FEWEST_RUNS:
            factor = 0.0
        is_enough = len(rows) >= FEWEST_RUNS and error <= VARIATION
        return View(
            belief=surface.at(0.0),
            sample=Region(self.draws.points, self.augmented / self.size / self.chances),
            probability=min(self.augmented * factor, 1.0),
            variation=math.hypot(error, self.variation),
            is_settled=is_enough or len(rows) == self.size,
            details={
                "augmented_probability": self.augmented,
                "correction_factor": factor,
                "correction_runs": len(rows),
            },
        )

    def set_aside(self, runs: Dataset) -> range:
        return range(self.opened_at, len(runs))

    def prescribed(self, surface: Surface, view: View, request: Request) -> Tensor | None:
        left = torch.ones_like(self.chances, dtype=torch.bool)
        left[self._matched(request.known, surface.runs.space)[0]] = False
        return self.draws.points[left] if left.any() else None

    def _matched(self, points: Tensor, space: InputSpace) -> tuple[Tensor, Tensor]:
        """The draws that are among the `points` of this stage, and the rows of those."""
        # Draws are handed out in order. One told back with fewer digits takes the nearest free.
        late = points[self.opened_at :]
        gaps = gaps_between(late, self.draws.points[: 2 * len(late) + FEWEST_RUNS], space)
        pairs = []
        for row, distances in enumerate(gaps):
            if float(distances[draw := int(distances.argmin())]) < SAME_POINT:
                pairs.append((draw, self.opened_at + row))
                gaps[:, draw] = math.inf
        draws, rows = torch.tensor(pairs, dtype=torch.long, device=points.device).view(-1, 2).T
        return draws, rows
