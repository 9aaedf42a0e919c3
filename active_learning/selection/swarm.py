"""Hurtado and Alvarez's training set: the trail of a particle swarm that seeks the boundary."""

from dataclasses import dataclass

import torch
from torch import Tensor

from surrogate_rare.active_learning.criteria.base import Context, Criterion
from surrogate_rare.active_learning.selection.batches import KMeans
from surrogate_rare.errors import require_count

INERTIA, PULL = 0.6, 1.4
NEIGHBOURS = 3
JITTER = 0.2  # keeps a particle that has arrived moving along the boundary
FARTHEST = 8.0


@dataclass(frozen=True)
class Swarm:
    """Moves `particles` in turn, to minimise the distance of the true output from the threshold.

    Run i belongs to particle i modulo `particles`, so the runs are the swarm's whole state. Each
    follows its nearest neighbours, since one leader would gather them all on one failure mode.
    The criterion is used only while the outputs give a swarm nothing to follow.
    """

    particles: int = 20

    def __post_init__(self) -> None:
        require_count("particles", self.particles, NEIGHBOURS)

    def select(
        self, criterion: Criterion, candidates: Tensor, context: Context, pending: Tensor, n: int
    ) -> Tensor:
        runs, size, random = context.runs, int(self.particles), context.random
        if runs is None or runs.level is None or len(runs.values.unique()) < size:
            return KMeans().select(criterion, candidates, context, pending, n)
        costs = (runs.values - runs.level).abs()
        bests = torch.stack([i + size * costs[i::size].argmin() for i in range(size)])
        moves = []
        for turn in range(n):
            particle = (len(runs.values) + len(pending) + turn) % size
            trail = runs.points[particle::size][-2:]
            here = trail[-1]
            near = bests[(runs.points[bests] - here).norm(dim=1).argsort()[:NEIGHBOURS]]
            guides = runs.points[torch.stack([bests[particle], near[costs[near].argmin()]])]
            pull = PULL * (random.uniform(2, len(here)) * (guides - here)).sum(0)
            moves.append(here + INERTIA * (here - trail[0]) + pull)
        points = torch.stack(moves)
        return (points + JITTER * random.normal(*points.shape)).clamp(-FARTHEST, FARTHEST)
