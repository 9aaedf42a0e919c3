"""Island particle MCMC (Vergé, Morio and Del Moral, 2013), on standard normal space.

An island is one value of the parameters with its own particles, which estimate its probability of
reaching each level. Islands are selected by that estimate and moved by Metropolis steps.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from surrogate_rare.estimators.base import LimitState
from surrogate_rare.estimators.splitting.chains import Chains
from surrogate_rare.estimators.splitting.subset import Level
from surrogate_rare.randomness import Random

TARGET_ACCEPTANCE = 0.25  # noise in the estimates refuses some moves, however short

# Parameters (m, k) and points (m, n, dimension) -> the limit state (m, n).
Margin = Callable[[Tensor, Tensor], Tensor]


@dataclass
class Islands:
    parameters: Tensor
    points: Tensor
    values: Tensor
    probabilities: Tensor  # of the latest level; 0 for an island that has died out

    def __getitem__(self, rows: Tensor) -> "Islands":
        return Islands(*(getattr(self, each.name)[rows] for each in fields(self)))

    def __setitem__(self, rows: Tensor, others: "Islands") -> None:
        for each in fields(self):
            getattr(self, each.name)[rows] = getattr(others, each.name)

    def shares(self, level: float) -> Tensor:
        return (self.values <= level).double().mean(1)


def most_calls(n_levels: int, parameter_moves: int, particle_moves: int) -> int:
    """What `Archipelago.run` may cost, for each particle of each island."""
    climbs = [1 + particle_moves * passed for passed in range(n_levels)]
    return 2 * climbs[-1] + parameter_moves * sum(climbs)


@dataclass
class Archipelago:
    margin: Margin
    dimension: int
    levels: list[float]  # falling; the last is failure
    n_particles: int
    parameter_moves: int
    particle_moves: int
    random: Random

    def __post_init__(self) -> None:
        self._particle_steps = [0.6]  # by level; fixed once set, so that estimates are comparable
        self._parameter_step = 1.0
        self.acceptance: list[float] = []
        self.failed: tuple[Tensor, Tensor] | None = None  # the last parameters, with a point each

    def run(self, parameters: Tensor) -> Level:
        """The islands' parameters given failure, with their probabilities as `values`.

        If every island dies out, the level is empty, and its mass is that of the last one reached.
        """
        islands, mass = self._settle(parameters), 1.0
        ancestors = torch.arange(len(parameters), device=parameters.device)
        for depth, level in enumerate(self.levels):
            if depth:
                self._particle_steps.append(self._regrow(islands, depth - 1))
            shares = islands.shares(level)
            if not shares.any():
                return Level(parameters[:0], shares[:0], ancestors[:0], mass, 0)
            mass *= float(shares.mean())
            islands.probabilities *= shares
            rows = self.random.resample(shares, len(shares))
            islands, ancestors = islands[rows], ancestors[rows]
            for _ in range(self.parameter_moves):
                self._move(islands, depth)
        columns = (islands.values <= self.levels[-1]).long().argmax(1)
        self.failed = islands.parameters, islands.points.take_along_dim(columns[:, None, None], 1)
        # Selection has favoured lucky estimates, so the ones reported are made afresh.
        fresh = torch.zeros_like(islands.probabilities)
        rows, reached = self._climb(islands.parameters, len(self.levels) - 1, fresh)
        fresh[rows] = reached.probabilities
        return Level(islands.parameters, fresh, ancestors, mass, 0)

    def _settle(self, parameters: Tensor) -> Islands:
        points = self.random.normal(len(parameters), self.n_particles, self.dimension)
        values = self.margin(parameters, points)
        return Islands(parameters.clone(), points, values, torch.ones_like(values[:, 0]))

    def _regrow(self, islands: Islands, depth: int) -> float:
        """Refill each island from its particles within the level, and move them all at once."""
        level, (count, size) = self.levels[depth], islands.values.shape
        ranks = (islands.values <= level).cumsum(1)
        steps = torch.arange(size, device=ranks.device) + self.random.uniform(count, 1)
        wanted = (steps * ranks[:, -1:] / size).long().minimum(ranks[:, -1:] - 1)
        columns = torch.searchsorted(ranks, wanted + 1)
        points = islands.points.take_along_dim(columns[:, :, None], 1).flatten(0, 1)
        values = islands.values.gather(1, columns).flatten()

        def flat_margin(u: Tensor) -> Tensor:
            return self.margin(islands.parameters, u.view(count, size, -1)).flatten()

        chains = Chains(LimitState(flat_margin, self.dimension), self.random)
        for _ in range(self.particle_moves):
            chains.step = self._particle_steps[depth]
            points, values = chains.move(points, values, level)
        islands.points, islands.values = points.view(count, size, -1), values.view(count, size)
        return chains.step

    def _climb(self, parameters: Tensor, depth: int, floors: Tensor) -> tuple[Tensor, Islands]:
        """New islands at the level `depth`: those whose probability stays above its floor."""
        islands = self._settle(parameters)
        rows = torch.arange(len(parameters), device=parameters.device)
        for passed, level in enumerate(self.levels[: depth + 1]):
            if passed and len(rows):
                self._regrow(islands, passed - 1)
            islands.probabilities *= islands.shares(level)
            alive = islands.probabilities > floors[rows]  # it only falls, so the rest can stop now
            if not alive.all():
                islands, rows = islands[alive], rows[alive]
        return rows, islands

    def _move(self, islands: Islands, depth: int) -> None:
        """An island keeps its estimate until a move is accepted. That makes the target law exact.

        Proposals keep a normal law fitted to the islands. Ones that kept the prior would be pulled
        back to its centre, and mostly refused.
        """
        step, current = self._parameter_step, islands.parameters
        centre, spread = current.mean(0), (1.3 * current.var(0) + 0.01).sqrt()
        before = (current - centre) / spread
        after = math.sqrt(1 - step**2) * before + step * self.random.normal(*current.shape)
        proposals = centre + spread * after
        log_odds = (current**2 - proposals**2 + after**2 - before**2).sum(1) / 2
        floors = islands.probabilities * self.random.uniform(len(current)) / log_odds.exp()
        rows, accepted = self._climb(proposals, depth, floors)
        islands[rows] = accepted
        self.acceptance.append(len(rows) / len(current))
        step *= math.exp(self.acceptance[-1] - TARGET_ACCEPTANCE)
        self._parameter_step = min(max(step, 0.1), 1.0)
