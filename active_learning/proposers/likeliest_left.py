"""The last resort where all inputs are discrete: the likeliest point that has not been run."""

import heapq
from collections.abc import Iterator
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.active_learning.proposers.base import Proposer, Request
from surrogate_rare.active_learning.step import Step


class LikeliestLeft(Proposer):
    """So that a study always has a new point, until it has run them all."""

    def propose(self, step: Step, request: Request) -> Tensor:
        states = step.runs.space.states
        ranked = [np.argsort(-law.chances, kind="stable") for law in states.laws.values()]
        costs = [-np.log(np.sort(law.chances)[::-1]) for law in states.laws.values()]
        ranks = np.array(list(islice(_cheapest_first(costs), len(request.known) + request.n)))
        places = {
            axis: torch.as_tensor(order[ranks[:, axis]], device=request.known.device)
            for axis, order in enumerate(ranked)
        }
        return step.unrun(
            states.snapped(request.known.new_zeros(ranks.shape), places), request.known
        )


def _cheapest_first(costs: list[np.ndarray]) -> Iterator[tuple[int, ...]]:
    """Every choice of one entry from each of the rising `costs`, by their sum."""
    first = (0,) * len(costs)
    queue, seen = [(0.0, first)], {first}
    while queue:
        total, ranks = heapq.heappop(queue)
        yield ranks
        for axis, (rank, own) in enumerate(zip(ranks, costs, strict=True)):
            after = (*ranks[:axis], rank + 1, *ranks[axis + 1 :])
            if rank + 1 < len(own) and after not in seen:
                seen.add(after)
                heapq.heappush(queue, (total + own[rank + 1] - own[rank], after))
