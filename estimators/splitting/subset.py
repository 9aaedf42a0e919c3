"""Subset simulation, also called adaptive splitting (Au and Beck, 2001)."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from surrogate_rare.errors import require_count, require_fraction
from surrogate_rare.estimators.base import Estimate, LimitState, WeightedPoints
from surrogate_rare.estimators.physical import require_budget
from surrogate_rare.estimators.splitting.chains import Chains
from surrogate_rare.estimators.weighing import binomial_interval, quantile_of, student_interval
from surrogate_rare.randomness import Random
from surrogate_rare.result import Interval

SMALLEST_PROBABILITY = 1e-20
MOST_VALUES = 10_000_000  # numbers in a population, which bounds memory


@dataclass(frozen=True)
class Level:
    """Particles from the inputs' law given an event whose probability is `mass`."""

    points: Tensor
    values: Tensor
    ancestors: Tensor  # each particle's forebear in the first level
    mass: float
    n_calls: int

    def share_below(self, level: float) -> float:
        return int((self.values < level).sum()) / len(self.values)

    def weighted(self) -> WeightedPoints:
        weights = torch.full_like(self.values, self.mass / len(self.values))
        return WeightedPoints(self.points, self.values, weights)

    def interval(self, inside: Tensor) -> Interval:
        """From how unevenly the particles `inside` descend from the first, independent level.

        That takes in the correlation within and between levels (Chan and Lai, 2013).
        """
        count, size = int(inside.sum()), len(inside)
        if self.mass == 1:
            return binomial_interval(count, size)
        if count == 0:
            return 0.0, self.mass
        families = torch.bincount(self.ancestors[inside]).double()
        return family_interval(self.mass * count / size, families, by_chance=1 / size)


def family_interval(
    probability: float, families: Tensor, *, by_chance: float, least_variance: float = 0.0
) -> Interval:
    """From the weight that descends from each first particle.

    `by_chance` is the part of their concentration that does not reflect any error.
    """
    concentration = float((families / families.sum()).square().sum())
    # Few surviving families mean a large variance that is itself poorly known.
    variance = max(concentration - by_chance, least_variance) / max(1 - concentration, 0.05)
    return student_interval(probability, math.sqrt(variance), 1 / concentration - 1)


def descend(
    limit_state: LimitState,
    *,
    size: int,
    share: float,
    budget: int,
    random: Random,
    target: float | None = None,
    plan: Callable[[Level], tuple[float, int]] | None = None,
) -> Iterator[Level]:
    """Ever rarer levels, until one holds enough failures (or the `target` probability).

    Ends early if the budget runs out, or on a plateau that no particle gets below.
    A `plan` gives, for each level, the share that seeds the next and the calls to grow it with.
    """
    points = random.normal(size, limit_state.dimension)
    level = Level(points, limit_state(points), torch.arange(size, device=points.device), 1.0, size)
    chains = Chains(limit_state, random)
    stalls = 0
    while True:
        yield level
        reached = level.share_below(0.0) if target is None else target / level.mass
        kept, calls = plan(level) if plan else (share, None)
        if reached >= kept or level.mass < SMALLEST_PROBABILITY:
            return
        count = len(level.values)
        bound = float(level.values.kthvalue(max(1, int(kept * count)) + 1).values)
        # Strictly below the bound, so that ties are counted and adapting it brings no bias.
        if level.share_below(bound) > 0:
            bound = math.nextafter(bound, -math.inf)
        seeds = (level.values <= bound).nonzero()[:, 0]
        stalls = stalls + 1 if len(seeds) == count else 0
        if calls is None:
            calls = size if stalls else size - len(seeds)
        if stalls > 3 or calls < 2 * bool(stalls) or not 0 < calls <= budget - level.n_calls:
            return
        level = _regrow(level, seeds[random.permutation(len(seeds))], bound, calls, chains)


def _regrow(level: Level, seeds: Tensor, bound: float, calls: int, chains: Chains) -> Level:
    """Run a chain from each seed, keeping every state, until the `calls` are made."""
    share = len(seeds) / len(level.values)
    points, values, ancestors = level.points[seeds], level.values[seeds], level.ancestors[seeds]
    states = [(points, values, ancestors)] if share < 1 else []
    missing = calls
    while missing > 0:
        points, values = chains.move(points[:missing], values[:missing], bound)
        states.append((points, values, ancestors[:missing]))
        missing -= len(values)
    points, values, ancestors = (torch.cat(part) for part in zip(*states, strict=True))
    return Level(points, values, ancestors, level.mass * share, level.n_calls + calls)


def rough_probability(limit_state: LimitState, budget: int, random: Random) -> tuple[float, int]:
    """A pilot run of a few percent of the budget, to size the real one by; and the calls made."""
    size = min(max(budget // 200, 30), 500, budget // 4)
    *_, last = descend(limit_state, size=size, share=0.25, budget=budget // 4, random=random)
    return last.mass * max(last.share_below(0.0), 1 / size), last.n_calls


@dataclass(frozen=True, kw_only=True)
class SubsetSimulation:
    """Reaches a rare event through a chain of likelier ones.

    Args:
        n_particles: Particles a level. By default a pilot run sizes them to the budget.
        level_probability: The share of particles that seeds the next level. With the default
            `n_particles` it is bent a little, so that the last level ends with the budget.

    It follows the limit state downhill, so a steep mode can hide behind a flatter one. On a
    simulator, a few wide draws then look for such modes.
    """

    n_particles: int | None = None
    level_probability: float = 0.1

    one_sided = follows_slope = True

    def __post_init__(self) -> None:
        require_fraction("level_probability", self.level_probability)
        if self.n_particles is not None:
            require_count("n_particles", self.n_particles, 2)

    def estimate(self, limit_state: LimitState, *, budget: int, random: Random) -> Estimate:
        last = self._last_level(limit_state, budget, random, None)
        failing = last.values < 0
        return Estimate(
            probability=last.mass * last.share_below(0.0),
            interval=last.interval(failing),
            failures=last.weighted()[failing],
        )

    def quantile(
        self, limit_state: LimitState, probability: float, *, budget: int, random: Random
    ) -> Estimate:
        last = self._last_level(limit_state, budget, random, probability)
        return quantile_of(last.weighted(), probability, last.interval)

    def _last_level(
        self, limit_state: LimitState, budget: int, random: Random, target: float | None
    ) -> Level:
        require_budget("subset simulation", budget, max(self.n_particles or 0, 20))
        size, share, plan = self.n_particles, self.level_probability, None
        if size is None:
            expected, spent = (
                (target, 0) if target else rough_probability(limit_state, budget, random)
            )
            budget -= spent
            steps = max(0, round(math.log(expected) / math.log(share)) - 1)
            size = max(2, int(budget / (1 + steps * (1 - share))))
            if size * limit_state.dimension > MOST_VALUES:
                size = MOST_VALUES // limit_state.dimension
            else:
                plan = _Plan(expected, share, size, budget, learns=target is None)
        levels = descend(
            limit_state, size=size, share=share, budget=budget, random=random, target=target,
            plan=plan,
        )  # fmt: skip
        return deque(levels, maxlen=1)[0]


@dataclass(frozen=True)
class _Plan:
    """Spreads the way left, and the calls left, evenly over the levels left."""

    expected: float
    share: float
    size: int
    budget: int
    learns: bool

    def __call__(self, level: Level) -> tuple[float, int]:
        calls, rest = self.budget - level.n_calls, self.expected / level.mass
        if self.learns:
            seen, few = level.share_below(0.0), 5 / len(level.values)
            rest = seen if seen >= few else min(rest, few)
        steps = max(1, round(calls / (self.size * (1 - self.share))))
        if rest < self.share ** (steps + 1.6):  # the pilot was too hopeful: take smaller levels
            steps += 1
        share = min(max(rest ** (1 / (steps + 1)), self.share**1.4), self.share**0.7)
        return share, calls // steps
