"""Moving particles: splitting as a Poisson process, with no levels (Walter and Defaux, 2015)."""

import math
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from surrogate_rare.errors import InputError, require_count
from surrogate_rare.estimators.base import Estimate, LimitState, WeightedPoints
from surrogate_rare.estimators.physical import require_budget
from surrogate_rare.estimators.splitting.chains import Chains
from surrogate_rare.estimators.splitting.subset import (
    MOST_VALUES,
    SMALLEST_PROBABILITY,
    family_interval,
    rough_probability,
)
from surrogate_rare.estimators.weighing import binomial_interval, quantile_of
from surrogate_rare.randomness import Random
from surrogate_rare.result import Interval

FEWEST_IN_A_BATCH = 5
SMALL_BATCH = 20  # walks; with about ten, estimates have come out a tenth low


@dataclass(frozen=True)
class _States:
    """Places where walks have stood.

    A key is a value and a uniform number that breaks ties, so plateaus are crossed without bias.
    """

    points: Tensor
    keys: Tensor  # (n, 2)
    origins: Tensor  # the key of the walk's previous state
    ancestors: Tensor
    current: Tensor

    def __getitem__(self, rows: Tensor | slice) -> "_States":
        return _States(*(getattr(self, each.name)[rows] for each in fields(self)))

    @classmethod
    def joined(cls, parts: list["_States"]) -> "_States":
        return cls(*(torch.cat([getattr(p, each.name) for p in parts]) for each in fields(cls)))

    def highest_first(self) -> "_States":
        order = self.keys[:, 1].argsort(descending=True)
        return self[order[self.keys[order, 0].argsort(descending=True, stable=True)]]


def _lower(keys: Tensor, than: Tensor) -> Tensor:
    tied = keys[..., 0] == than[..., 0]
    return torch.where(tied, keys[..., 1] < than[..., 1], keys[..., 0] < than[..., 0])


class _Walks:
    """Walks that only go down. States that every walk has passed are `events`, highest first."""

    def __init__(self, limit_state: LimitState, size: int, random: Random) -> None:
        self.size, self.random, self.chains = size, random, Chains(limit_state, random)
        points = random.normal(size, limit_state.dimension)
        keys = torch.stack([limit_state(points), random.uniform(size)], dim=1)
        numbers = torch.arange(size, device=random.device)
        first = _States(points, keys, torch.full_like(keys, math.inf), numbers, numbers >= 0)
        self.states = first.highest_first()
        self.events: list[_States] = []
        self.n_events, self.n_calls = 0, size

    def advance(self, rows: Tensor, moves: int, starts: Tensor | None = None) -> None:
        """Redraw these states from the inputs' law below their own keys, by chains from others."""
        keys = self.states.keys[rows]
        donors = self.states[self._donors(rows) if starts is None else starts]
        points, (values, ties) = donors.points, donors.keys.T
        level, just_below = keys[:, 0], keys[:, 0].nextafter(keys.new_tensor(-math.inf))
        for _ in range(moves):
            bound = torch.where(ties <= keys[:, 1], level, just_below)
            points, values = self.chains.move(points, values, bound)
            ties = self.random.uniform(len(rows)) * torch.where(values == level, keys[:, 1], 1.0)
        self.n_calls += moves * len(rows)
        self.states.current[rows] = False
        moved = _States(points, torch.stack([values, ties], 1), keys, donors.ancestors, rows >= 0)
        states = _States.joined([self.states, moved]).highest_first()
        passed = int(states.current.nonzero()[0])
        self.events.append(states[torch.arange(passed, device=rows.device)])
        self.states, self.n_events = states[passed:], self.n_events + passed

    def hindmost_of_each(self, n_batches: int) -> tuple[Tensor, Tensor]:
        """Each batch's last walk, and another from it. A walk is in its forebear's batch."""
        rows = self.states.current.nonzero()[:, 0]
        batches = self.states.ancestors[rows] % n_batches
        table = rows[batches.argsort(stable=True)].view(n_batches, -1)
        others = 1 + (self.random.uniform(n_batches, 1) * (table.shape[1] - 1)).long()
        return table[:, 0], table.gather(1, others)[:, 0]

    def _donors(self, rows: Tensor) -> Tensor:
        """Another walk's first state below a key already has the law that is wanted there."""
        keys = self.states.keys[rows, None]
        tries = (self.random.uniform(len(rows), 16) * len(self.states.keys)).long()
        valid = _lower(self.states.keys[tries], keys) & ~_lower(self.states.origins[tries], keys)
        chosen = tries.gather(1, valid.long().argmax(1, keepdim=True))[:, 0]
        return torch.where(valid.any(1), chosen, rows)

    def weighted(self) -> tuple[WeightedPoints, Tensor]:
        """The events and each walk's first state after them, as a sample of the whole law."""
        front = self.states[_lower(self.states.keys[0], self.states.origins)]
        states = _States.joined([*self.events, front])
        ranks = torch.arange(len(states.keys), dtype=torch.float64, device=self.random.device)
        weights = (1 - 1 / self.size) ** ranks.clamp_max(self.n_events) / self.size
        return WeightedPoints(states.points, states.keys[:, 0], weights), states.ancestors

    def interval(self, weights: Tensor, ancestors: Tensor) -> Interval:
        """Poisson's variance, or the larger one that the family tree shows if chains mix badly."""
        if self.n_events == 0:
            return binomial_interval(len(weights), self.size)
        probability = min(float(weights.sum()), 1.0)
        depth = min(self.n_events / self.size, -math.log(probability))
        return family_interval(
            probability,
            weights.new_zeros(self.size).index_add_(0, ancestors, weights),
            by_chance=(1 + depth) / self.size,
            least_variance=math.expm1(max(depth, 1 / self.size) / self.size),
        )


@dataclass(frozen=True, kw_only=True)
class MovingParticles:
    """Counts the steps that N downhill walks take to fail: the probability is (1 - 1/N)^steps.

    Args:
        n_particles: The number of walks, N. By default a pilot run sizes it to the budget.
        n_parallel: How many walks step at once, which is the size of each batch of runs.
            By default a fifth of them, and at most half. With 1 it is the last-particle algorithm.
        n_moves: Markov moves, and so simulator calls, in a step.
        n_batches: Splits the walks into this many independent last-particle algorithms, as in the
            paper. Their steps are run side by side, so give the number of workers.
    """

    n_particles: int | None = None
    n_parallel: int | None = None
    n_moves: int = 5
    n_batches: int | None = None

    one_sided = follows_slope = True

    def __post_init__(self) -> None:
        require_count("n_moves", self.n_moves)
        for name, least in (("n_particles", 2), ("n_parallel", 1), ("n_batches", 1)):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name), least)
        if self.n_batches and self.n_parallel:
            raise InputError("n_batches sets how many walks step at once. Leave n_parallel out.")
        size, count = self.n_particles, self.n_batches
        if size and count and (size % count or size < FEWEST_IN_A_BATCH * count):
            raise InputError(
                f"n_particles must be a multiple of n_batches, with at least {FEWEST_IN_A_BATCH} "
                f"walks in each. {SMALL_BATCH} or more are advisable."
            )

    def estimate(self, limit_state: LimitState, *, budget: int, random: Random) -> Estimate:
        self._require(budget)
        size = self.n_particles
        if size is None:
            expected, spent = rough_probability(limit_state, budget, random)
            budget -= spent
            size = self._affordable(budget, 0.3 - math.log(expected), limit_state.dimension)
        walks = _Walks(limit_state, size, random)
        while walks.n_events < -size * math.log(SMALLEST_PROBABILITY):
            if not self._step(walks, 0.0, budget):
                break
        sample, ancestors = walks.weighted()
        failing = sample.values < 0
        failures = sample[failing]
        if len(failures):
            interval = walks.interval(failures.weights, ancestors[failing])
        else:  # tie-breaking on a plateau is no progress, so only values seen bound the answer
            lowest = sample.values <= sample.values[-size:].max()
            interval = (0.0, walks.interval(sample.weights[lowest], ancestors[lowest])[1])
        return Estimate(
            probability=(1 - 1 / size) ** walks.n_events * (len(failures) / size),
            interval=interval,
            failures=failures,
            details={"n_particles": size, "n_events": walks.n_events},
            warnings=self._cautions(size),
        )

    def quantile(
        self, limit_state: LimitState, probability: float, *, budget: int, random: Random
    ) -> Estimate:
        """Two passes: make enough steps to place the level, then bring every walk down to it."""
        self._require(budget)
        depth = -math.log(probability)
        size = self.n_particles or self._affordable(budget, depth + 0.2, limit_state.dimension)
        walks, wanted = _Walks(limit_state, size, random), max(1, math.floor(size * depth))
        while walks.n_events < wanted:
            left_behind = walks.states.keys[~walks.states.current, 0]
            missing = wanted - walks.n_events
            level = float(left_behind[missing - 1]) if missing <= len(left_behind) else -math.inf
            if not self._step(walks, level, budget):
                break
        sample, ancestors = walks.weighted()
        return quantile_of(
            sample,
            probability,
            lambda inside: walks.interval(sample.weights[inside], ancestors[inside]),
        )

    def _cautions(self, size: int) -> tuple[str, ...]:
        if not self.n_batches or (each := size // self.n_batches) >= SMALL_BATCH:
            return ()
        return (
            f"With only {each} walks in a batch, the estimate may be about a tenth too low. Use "
            "fewer batches, or n_parallel.",
        )

    def _require(self, budget: int) -> None:
        least = self.n_particles or 2 * FEWEST_IN_A_BATCH * (self.n_batches or 0)
        require_budget("moving particles", budget, max(least, 20))

    def _affordable(self, budget: int, depth: float, dimension: int) -> int:
        size = min(budget / (1 + self.n_moves * depth), MOST_VALUES / dimension / (1 + depth))
        if self.n_batches:
            return int(self.n_batches) * max(FEWEST_IN_A_BATCH, int(size // self.n_batches))
        return max(2, int(size))

    def _step(self, walks: _Walks, level: float, budget: int) -> bool:
        """Move the hindmost walks that are not yet below `level`; false if none can move."""
        if self.n_batches:
            rows, starts = walks.hindmost_of_each(int(self.n_batches))
            going = (walks.states.keys[rows, 0] >= level).nonzero()[:, 0]
            going = going[rows[going].argsort()][: (budget - walks.n_calls) // self.n_moves]
            if len(going):
                walks.advance(rows[going], self.n_moves, starts[going])
            return len(going) > 0
        batch = min(self.n_parallel or max(1, walks.size // 5), walks.size // 2)
        behind = (walks.states.current & (walks.states.keys[:, 0] >= level)).nonzero()[:, 0]
        rows = behind[: min(batch, (budget - walks.n_calls) // self.n_moves)]
        if len(rows):
            walks.advance(rows, self.n_moves)
        return len(rows) > 0
