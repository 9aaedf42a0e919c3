"""What a source of runs is given, and what it must answer."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.dataset import Dataset, Omissions
from surrogate_rare.active_learning.step import Step
from surrogate_rare.randomness import Random


@dataclass(frozen=True)
class Request:
    """The loop's call for up to `n` points.

    Attributes:
        pending: The points under way, of which the last were `proposed` for this very call.
        budget: The most runs that the study may have in all.
    """

    runs: Dataset
    pending: Tensor
    budget: float
    n: int = 0
    proposed: int = 0

    @property
    def known(self) -> Tensor:
        """The points run or under way."""
        return torch.cat([self.runs.points, self.pending])

    @property
    def nothing(self) -> Tensor:
        return self.pending[:0]

    def quota(self, share: float) -> int:
        """How many of the `n` points fall to a proposer that gets this `share` of all runs."""
        size = len(self.known)
        return int(share * (size + self.n)) - int(share * size)

    def random(self, purpose: str) -> Random:
        return self.runs.streams.stream(purpose, len(self.runs), len(self.pending))


class Proposer:
    """A source of runs. Its `state`, if it has one, is plain data that the journal keeps."""

    state: Any = None

    @property
    def name(self) -> str:
        return type(self).__name__

    def propose(self, step: Step, request: Request) -> Tensor:
        """The points it wants, (m, d). The loop takes the first `request.n`."""
        raise NotImplementedError

    def allows_stop(self, step: Step) -> bool:
        return True

    def allows_giving_up(self, step: Step) -> bool:
        """Whether the study may end with no failure found."""
        return True

    def review(self, before: Step, runs: Dataset, new: range) -> None:
        """Judge the `new` runs by the step `before` them, ahead of the next fit."""

    def omissions(self, runs: Dataset) -> Omissions:
        return Omissions()


class Check(Proposer):
    """Runs that test a surrogate once it seems done, and hold up the stop until they return."""

    def missing(self, step: Step, known: Tensor) -> Tensor:
        """The points that the check needs, beside those `known`."""
        raise NotImplementedError

    def propose(self, step: Step, request: Request) -> Tensor:
        return self.missing(step, request.known) if step.is_ripe else request.nothing

    def allows_stop(self, step: Step) -> bool:
        return not len(self.missing(step, step.points))


def omissions_of(proposers: Iterable[Proposer], runs: Dataset) -> Omissions:
    total = Omissions()
    for proposer in proposers:
        total |= proposer.omissions(runs)
    return total
