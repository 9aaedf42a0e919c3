"""With many inputs, finding the few directions that matter by measuring gradients.

A metric learned from scattered runs needs several runs for each of its entries. A gradient needs
one, and a few gradients span all the directions in which the output changes.
"""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.dataset import Dataset, Omissions
from surrogate_rare.active_learning.domain import Domain
from surrogate_rare.active_learning.points import SAME_POINT, are_among, gaps_between, stencil_round
from surrogate_rare.active_learning.proposers.base import Proposer, Request
from surrogate_rare.active_learning.proposers.constants import FAR_FROM_DONE, GRADIENT_STEP
from surrogate_rare.active_learning.step import Step


@dataclass
class Gradients(Proposer):
    """Up to `allowed` of them. The `centres` of its state are the runs with a stencil round them.

    The surrogate works in the span of the gradients, and takes the rest for noise. While that
    leaves the interval wide, one more is measured. If none is left, it goes back to all inputs.
    """

    allowed: int
    domain: Domain
    state: dict[str, Any] = field(default_factory=lambda: {"centres": [], "given_up": False})

    def propose(self, step: Step, request: Request) -> Tensor:
        if not (step.is_fitted and step.runs.is_one_number) or self.state["given_up"]:
            return request.nothing
        if step.runs.training.slopes is not None:  # the model gives them
            return request.nothing
        centres, finished = self.state["centres"], len(step.runs.omissions.stencils)
        if finished == len(centres):
            self._decide(step, request.budget - len(request.known))
        if finished == len(centres):
            return request.nothing
        return step.unrun(self._stencil(step.runs, centres[-1]), request.known)

    def omissions(self, runs: Dataset) -> Omissions:
        """The runs of every stencil are set aside, and the finished ones give directions."""
        total = Omissions()
        for centre in [] if self.state["given_up"] else self.state["centres"]:
            gaps, nearest = gaps_between(self._stencil(runs, centre), runs.points, runs.space).min(
                1
            )
            own = tuple(run for run in nearest[gaps < SAME_POINT].tolist() if run > centre)
            total |= Omissions(own, ((centre, *own),) if (gaps < SAME_POINT).all() else ())
        return total

    def _decide(self, step: Step, runs_left: float) -> None:
        runs, centres, width = step.runs, self.state["centres"], step.widths[-1]
        if not step.fit.is_regression or step.is_narrow or runs_left < runs.space.dimension + 15:
            return
        fitted, directions = runs.used.nonzero()[:, 0], runs.training.directions
        if not centres:
            centres.append(int(fitted[runs.training.values.argmin()]))
            return
        patience = 10 * (1 if directions is None else directions.shape[-1])
        waited = int(torch.count_nonzero(fitted > centres[-1])) / patience
        if len(centres) >= self.allowed:
            self.state["given_up"] = waited >= 3
        elif waited >= (1 if width > FAR_FROM_DONE else 3):
            centres.append(int(fitted[-1]))

    def _stencil(self, runs: Dataset, run: int) -> Tensor:
        """With a long step wherever a short one would hardly move a bounded input."""
        centre = runs.points[run]
        short = stencil_round(centre, GRADIENT_STEP)
        lost = are_among(short, centre[None], runs.space)
        return self.domain.clamped(torch.where(lost[:, None], stencil_round(centre, 1.5), short))
