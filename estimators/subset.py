"""Subset simulation, also called adaptive splitting (Au and Beck, 2001)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from scipy import stats
from torch import Tensor

from surrogate_rare.errors import InputError, require_count, require_fraction
from surrogate_rare.estimators.base import Estimate, LimitState, WeightedPoints, log_interval
from surrogate_rare.estimators.chains import Chains
from surrogate_rare.estimators.monte_carlo import binomial_interval
from surrogate_rare.randomness import Random
from surrogate_rare.result import Interval, Status

SMALLEST_PROBABILITY = 1e-20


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
        shares = torch.bincount(self.ancestors[inside]).double() / count
        concentration = float(shares.square().sum())
        # Few surviving families mean a large variance that is itself poorly known.
        variance = max(concentration - 1 / size, 0.0) / max(1 - concentration, 0.05)
        factor = stats.t.ppf(0.975, max(1 / concentration - 1, 2))
        return log_interval(self.mass * count / size, math.sqrt(variance), factor)


def descend(
    limit_state: LimitState,
    *,
    size: int,
    share: float,
    budget: int,
    random: Random,
    target: float | None = None,
) -> Iterator[Level]:
    """Ever rarer levels, until one holds enough failures (or the `target` probability).

    Ends early if the budget runs out, or on a plateau that no particle gets below.
    """
    points = random.normal(size, limit_state.dimension)
    level = Level(points, limit_state(points), torch.arange(size, device=points.device), 1.0, size)
    chains = Chains(limit_state, random)
    stalls = 0
    while True:
        yield level
        reached = level.share_below(0.0) if target is None else target / level.mass
        if reached >= share or level.mass < SMALLEST_PROBABILITY:
            return
        bound = float(level.values.kthvalue(max(1, int(share * size)) + 1).values)
        # Strictly below the bound, so that ties are counted and adapting it brings no bias.
        if level.share_below(bound) > 0:
            bound = math.nextafter(bound, -math.inf)
        seeds = (level.values <= bound).nonzero()[:, 0]
        stalls = stalls + 1 if len(seeds) == size else 0
        if stalls > 3 or level.n_calls + max(size - len(seeds), size * bool(stalls)) > budget:
            return
        level = _regrow(level, seeds[random.permutation(len(seeds))], bound, chains)


def _regrow(level: Level, seeds: Tensor, bound: float, chains: Chains) -> Level:
    """Run a chain from each seed, keeping every state, until the population is whole again."""
    size = len(level.values)
    points, values, ancestors = level.points[seeds], level.values[seeds], level.ancestors[seeds]
    states = [(points, values, ancestors)] if len(seeds) < size else []
    calls = missing = size - len(seeds) * len(states)
    while missing > 0:
        points, values = chains.move(points[:missing], values[:missing], bound)
        states.append((points, values, ancestors[:missing]))
        missing -= len(values)
    points, values, ancestors = (torch.cat(part) for part in zip(*states, strict=True))
    return Level(points, values, ancestors, level.mass * len(seeds) / size, level.n_calls + calls)


@dataclass(frozen=True, kw_only=True)
class SubsetSimulation:
    """Reaches a rare event through a chain of likelier ones.

    Args:
        n_particles: Particles a level. By default a pilot run sizes them to the budget.
        level_probability: The share of particles that seeds the next level.

    It follows the limit state downhill, so it can miss a steep mode behind a flatter one.
    """

    n_particles: int | None = None
    level_probability: float = 0.1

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
        sample = last.weighted()
        level = sample.level_at(probability)
        inside = last.values <= level
        found = float(sample.weights[inside].sum())
        low, high = (end / found for end in last.interval(inside))
        smallest = probability / high >= last.mass / len(sample)
        reached = probability >= last.mass / len(sample)
        return Estimate(
            probability=probability,
            interval=(found * low, found * high),
            level=level,
            level_interval=(
                sample.level_at(probability / high) if smallest else -math.inf,
                sample.level_at(probability / low),
            ),
            failures=sample[inside],
            status=None if reached else Status.UNRELIABLE,
            warnings=() if reached else ("The sampler did not get as far as this probability.",),
        )

    def _last_level(
        self, limit_state: LimitState, budget: int, random: Random, target: float | None
    ) -> Level:
        def run(size: int, allowed: int) -> Level:
            share = self.level_probability
            levels = descend(
                limit_state, size=size, share=share, budget=allowed, random=random, target=target
            )
            return next(reversed(list(levels)))

        if budget < max(self.n_particles or 0, 20):
            raise InputError(
                f"budget {budget} is too small for subset simulation. "
                f"Give at least {max(self.n_particles or 0, 20)}, or use a surrogate method."
            )
        if self.n_particles:
            return run(self.n_particles, budget)
        expected = target
        if expected is None:
            pilot = run(min(max(budget // 100, 20), 500), budget)
            if pilot.n_calls > budget / 2:
                return pilot
            expected = pilot.mass * max(pilot.share_below(0.0), 1 / len(pilot.values))
            budget -= pilot.n_calls
        depth = math.log(expected) / math.log(self.level_probability)
        cost = 1 + (depth + 0.5) * (1 - self.level_probability)
        return run(max(2, min(int(budget / cost), 10_000_000 // limit_state.dimension)), budget)
