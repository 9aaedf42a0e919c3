"""The last resort: with nothing to go on, look ever farther out."""

from dataclasses import dataclass

import torch
from torch import Tensor

from surrogate_rare.active_learning.proposers.base import Proposer, Request
from surrogate_rare.active_learning.proposers.first_design import FirstRuns, reach
from surrogate_rare.active_learning.step import Step
from surrogate_rare.randomness import Random
from surrogate_rare.surrogates.base import TrainingData


@dataclass
class BlindSearch(Proposer):
    first_runs: FirstRuns

    def propose(self, step: Step, request: Request) -> Tensor:
        stretch = max(len(step.runs) / len(self.first_runs.points(step.runs)), 1.0) ** 0.4
        beyond = request.nothing
        if step.is_fitted and not step.has_failed:
            beyond = step.unrun(past_the_worst(step.runs.training), request.known)
        known, random = torch.cat([request.known, beyond]), request.random("blind")
        return torch.cat([beyond, fill_space(known, request.n - len(beyond), random, stretch)])


def past_the_worst(data: TrainingData) -> Tensor:
    """A run farther out than the worst so far, or none. Kriging expects a dip to level off."""
    point = 1.3 * data.points[data.values.argmin(), None]
    return point[point.abs().amax(1) <= 8]


def fill_space(evaluated: Tensor, n: int, random: Random, stretch: float = 1.0) -> Tensor:
    """`n` points in the first design's box times `stretch`, each far from all before it."""
    dimension = evaluated.shape[1]
    half_side = min(reach(dimension) * stretch, 8.0)
    candidates = (2 * random.uniform(64 + 4 * n, dimension) - 1) * half_side
    known = evaluated
    for _ in range(n):
        gaps = torch.cdist(candidates, known).amin(1) if len(known) else candidates[:, 0]
        known = torch.cat([known, candidates[gaps.argmax(), None]])
    return known[len(evaluated) :]
