"""Splitting of paths at rising levels, adaptive or fixed (Morio and Balesdent, 2016, 9.5)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from surrogate_rare.errors import InputError, require_fraction, require_number
from surrogate_rare.estimators.base import Estimate
from surrogate_rare.estimators.paths.swarm import Swarm
from surrogate_rare.estimators.paths.tally import pooled, tally
from surrogate_rare.estimators.paths.work import Work
from surrogate_rare.process import Process
from surrogate_rare.randomness import Random
from surrogate_rare.result import Status

BATCH_SIZE = 100_000
FEWEST_PATHS = 30  # of a level, or of the scouts that place it
SMALLEST_PROBABILITY = 1e-20
_REMEDY = "Raise the budget, or try 'weighted-resampling' or 'importance'."


class _Climb:
    """Paths that have all passed the latest level, each standing where it did so."""

    def __init__(self, process: Process, random: Random, budget: int, share: float) -> None:
        self.process, self.random, self.share = process, random, share
        self.budget, self.steps_left = budget, budget * process.n_steps
        self.size = self.n_families = max(budget // 10, FEWEST_PATHS)
        self.swarm = Swarm.started(process, self.size, random)
        self.levels: list[float] = []
        self.masses: list[float] = []

    @property
    def mass(self) -> float:
        return self.masses[-1] if self.masses else 1.0

    @property
    def affordable(self) -> int:
        """How many paths the budget covers even if each runs from the earliest start to the end."""
        return self.steps_left // max(self.process.n_steps - int(self.swarm.indices.min()), 1)

    def launch(self, size: int, level: float) -> Swarm:
        # In order of time, systematic resampling keeps the mix of early and late entrances.
        order = np.argsort(self.swarm.indices, kind="stable")
        copies = self.swarm[order].resampled(size, self.swarm.weights[order], self.random)
        if not self.levels:  # nothing has been selected yet, so paths can be drawn afresh
            copies, self.n_families = Swarm.started(self.process, size, self.random), size
        self.steps_left -= copies.run(self.process, self.random, level=level)
        return copies

    def scout(self, goal: float, probability: float | None) -> tuple[float, int]:
        """The next level and how many paths to send there, from paths that serve nothing else."""
        before, count = self.steps_left, max(self.size // 20, FEWEST_PATHS)
        count = min(count, self.affordable // 3)
        peaks = np.sort(self.launch(count, goal).peaks)
        level = float(peaks[int((1 - self.share) * (count - 1))])
        if level == peaks[-1] > peaks[0]:  # on a plateau at the top, let all of it through
            level = float(peaks[peaks < level][-1])
        if level >= goal:
            return goal, self.affordable
        end = probability or self._foreseen(peaks, goal)
        stages = max(math.log(end / self.mass) / math.log(self.share), 1.0)
        # Paths that pass a level stop there, which the scouts did not.
        steps_each = max((before - self.steps_left) / count * (1 - self.share), 1.0)
        # Early levels decide which families survive, so they get a little more than their share.
        size = min(self.steps_left / ((0.8 * stages + 1) * steps_each), self.affordable / 2)
        size = min(size, 4 * self.size, self.budget)
        return level, max(int(size), FEWEST_PATHS)

    def _foreseen(self, peaks: np.ndarray, goal: float) -> float:
        """A rough final probability, as if the score's tail were normal. It only sizes levels."""
        middle = len(self.levels) // 2
        level, mass = float(np.median(peaks)), self.mass / 2
        if self.levels:
            level, mass = self.levels[middle], min(self.masses[middle], 0.5)
        ahead, beta = float(np.quantile(peaks, 0.9)), -special.ndtri(self.mass / 10)
        slope = (beta + special.ndtri(mass)) / (ahead - level) if ahead > level else 1e9
        return max(special.ndtr(-beta - slope * (goal - ahead)), SMALLEST_PROBABILITY / 1e3)

    def to_the_top(self, goal: float, probability: float | None) -> Swarm:
        """The last paths launched, whose weights are right for any score above the last level."""
        floor = SMALLEST_PROBABILITY if probability is None else 4 * probability / self.share
        while self.mass > floor and self.affordable >= 4 * FEWEST_PATHS:
            level, size = self.scout(goal, probability)
            if level == goal:
                break
            paths, self.size = self.launch(size, level), size
            if not self._passes(paths, level):
                return paths
        return self.launch(min(self.affordable, 10 * self.size, self.budget), goal)

    def through(self, levels: list[float], goal: float) -> Swarm:
        """Likewise for `levels` that are given. What is left of the budget is shared evenly."""
        for done, level in enumerate([*levels, goal]):
            size = min(self.affordable // (len(levels) + 1 - done), self.budget)
            if level == goal or not self._passes(paths := self.launch(size, level), level):
                break
        return self.launch(size, goal) if level == goal else paths

    def _passes(self, paths: Swarm, level: float) -> bool:
        if (passed := paths.peaks > level).any():
            self.swarm = paths[passed]
            self.levels.append(level)
            self.masses.append(float(self.swarm.weights.sum()))
        return bool(passed.any())


def split_paths(
    process: Process,
    random: Random,
    size: int,
    *,
    share: float = 0.5,
    probability: float | None = None,
    levels: list[float] | None = None,
) -> dict[str, Any]:
    climb = _Climb(process, random, size, share)
    goal = process.failing_score if probability is None else math.inf
    last = climb.to_the_top(goal, probability) if levels is None else climb.through(levels, goal)
    failures = last[last.peaks > goal]
    outcome = {
        "cost": size - climb.steps_left // process.n_steps,
        "levels": [process.sign * level for level in climb.levels],
        "ceiling": climb.mass,
        "paths": (failures if len(failures) else last).shown(process, random),
        **tally(failures.weights, failures.families, climb.n_families),
    }
    if probability is not None:
        outcome["floor"] = climb.levels[-1] if climb.levels else -1e300
        outcome |= {name: getattr(last, name).tolist() for name in ("peaks", "weights", "families")}
    return outcome


@dataclass(frozen=True, kw_only=True)
class GAISA:
    """Restarts paths from where others first passed a level, for ever higher levels.

    Args:
        level_probability: The share of paths meant to pass each level.

    A path that is restarted half-way costs half a path of the budget. Splitting works when a high
    output now makes failure likelier later, and fails when the risk is settled before it shows.
    """

    level_probability: float = 0.5

    def __post_init__(self) -> None:
        require_fraction("level_probability", self.level_probability)

    def estimate(self, work: Work) -> Estimate:
        blocks = self._blocks(work, None)
        return pooled(blocks, _REMEDY, levels=blocks[0]["levels"])

    def quantile(self, work: Work, probability: float) -> Estimate:
        blocks = self._blocks(work, probability)
        peaks, weights = (
            np.concatenate([b[name] for b in blocks]) for name in ("peaks", "weights")
        )
        order = np.argsort(-peaks)
        masses, floor = weights[order].cumsum() / len(blocks), max(b["floor"] for b in blocks)

        def level_at(mass: float) -> float:
            """As a limit state, where lower is worse. Infinite where the paths say nothing."""
            count = int(masses.searchsorted(mass))
            if count == len(peaks) or peaks[order[count]] < floor:
                return math.inf
            return -float(peaks[order[count]]) if count else -math.inf

        level = min(max(level_at(probability), -float(peaks.max())), -float(peaks.min()))
        for block in blocks:
            beyond = np.array(block["peaks"]) >= -level
            kept = (np.array(block[name])[beyond] for name in ("weights", "families"))
            block.update(tally(next(kept), next(kept), block["size"]))
        found = pooled(blocks, _REMEDY, levels=blocks[0]["levels"])
        low, high = (end / found.probability for end in found.interval or ())
        ends = level_at(probability / high), level_at(probability / low)
        status = found.status if math.isfinite(level_at(probability)) else Status.UNRELIABLE
        return replace(
            found,
            probability=probability,
            interval=(min(found.probability, probability) * low, found.probability * high),
            level=level,
            level_interval=ends,
            status=status,
        )

    def _blocks(self, work: Work, probability: float | None) -> list[dict[str, Any]]:
        work.require(500, "GAISA")
        share = self.level_probability
        return work.spend(split_paths, BATCH_SIZE, share=share, probability=probability)


@dataclass(frozen=True, kw_only=True)
class FixedLevels:
    """Splitting at `levels` of the output that you choose, in order, all short of the threshold.

    It spends nothing on placing them, but a level that few paths reach from the one before ruins
    the estimate. `details["levels"]` of a `GAISA` result is a good choice.
    """

    levels: Sequence[float] = ()

    def __post_init__(self) -> None:
        if isinstance(self.levels, str) or np.ndim(self.levels) != 1 or not len(self.levels):
            raise InputError(
                "levels must be a list of outputs on the way to failure, such as "
                "FixedLevels(levels=[1, 2]). 'gaisa' finds its own."
            )
        for level in self.levels:
            require_number("Each of levels", level)

    def estimate(self, work: Work) -> Estimate:
        process = work.process
        scores = [process.sign * float(level) for level in self.levels]
        if any(low >= high for low, high in pairwise([*scores, process.failing_score])):
            threshold = process.sign * process.failing_score
            raise InputError(f"levels must come ever nearer to {threshold:g}, and not reach it.")
        work.require(2 * FEWEST_PATHS * (len(scores) + 1), "splitting at these levels")
        blocks = work.spend(split_paths, BATCH_SIZE, levels=scores)
        remedy = "Raise the budget, or set the levels closer together."
        return pooled(blocks, remedy, levels=blocks[0]["levels"])
