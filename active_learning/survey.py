"""With many inputs, finding the few directions that matter by measuring gradients.

A metric learned from scattered runs needs several runs for each of its entries. A gradient needs
one, and a few gradients span all the directions in which the output changes.
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from surrogate_rare.active_learning.knowledge import Knowledge
from surrogate_rare.active_learning.points import (
    SAME_POINT,
    are_among,
    gaps_between,
    not_among,
    stencil_round,
)

FEWEST_INPUTS = 51
FIRST_RUNS = 10
STEP = 0.03
FAR_FROM_DONE = 0.3  # the interval's width


@dataclass
class Survey:
    """Plain data, so that it can be saved. `centres` are the runs that have a stencil round them.

    The surrogate works in the span of the gradients, and takes the rest for noise. While that
    leaves the interval wide, one more is measured. If none is left, it goes back to all inputs.
    """

    allowed: int
    centres: list[int] = field(default_factory=list)
    given_up: bool = False

    def inform(self, knowledge: Knowledge) -> None:
        """Hand the finished stencils over, and keep the runs of all of them out of the fit."""
        for centre in [] if self.given_up else self.centres:
            stencil = _stencil(knowledge, centre)
            gaps, nearest = gaps_between(stencil, knowledge.points, knowledge.space).min(1)
            runs = [run for run in nearest[gaps < SAME_POINT].tolist() if run > centre]
            knowledge.set_aside = sorted({*knowledge.set_aside, *runs})
            if (gaps < SAME_POINT).all():
                knowledge.stencils.append([centre, *runs])

    def missing(
        self, knowledge: Knowledge, known: Tensor, width: float, runs_left: float
    ) -> Tensor:
        """The points that the latest stencil still needs, after starting one if it is due."""
        if self.allowed and not self.given_up and len(knowledge.stencils) == len(self.centres):
            self._decide(knowledge, width, runs_left)
        if len(knowledge.stencils) == len(self.centres) or self.given_up:
            return known[:0]
        stencil = _stencil(knowledge, self.centres[-1])
        return not_among(stencil, known, knowledge.space)

    def _decide(self, knowledge: Knowledge, width: float, runs_left: float) -> None:
        if not knowledge.is_regression:
            return
        if width <= knowledge.job.settings.rtol or runs_left < knowledge.space.dimension + 15:
            return
        fitted, directions = knowledge.used.nonzero()[:, 0], knowledge.data.directions
        if not self.centres:
            self.centres.append(int(fitted[knowledge.data.values.argmin()]))
            return
        patience = 10 * (1 if directions is None else directions.shape[-1])
        waited = int(torch.count_nonzero(fitted > self.centres[-1])) / patience
        if len(self.centres) >= self.allowed:
            self.given_up = waited >= 3
        elif waited >= (1 if width > FAR_FROM_DONE else 3):
            self.centres.append(int(fitted[-1]))


def _stencil(knowledge: Knowledge, run: int) -> Tensor:
    """With a long step wherever a short one would hardly move a bounded input."""
    centre = knowledge.points[run]
    short = stencil_round(centre, STEP)
    lost = are_among(short, centre[None], knowledge.space)
    return torch.where(lost[:, None], stencil_round(centre, 1.5), short)
