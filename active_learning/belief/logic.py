"""Beliefs combined: any of several fails, all of them do, or one does not."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.base import Belief, informative


@dataclass(frozen=True)
class Not:
    belief: Belief

    @property
    def is_joint(self) -> bool:
        return self.belief.is_joint

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        mean, std = self.belief.predict(points)
        return -mean, std

    def mean(self, points: Tensor) -> Tensor:
        return -self.belief.mean(points)

    def covariance(self, first: Tensor, second: Tensor) -> Tensor:
        return self.belief.covariance(first, second)

    def informative(self, points: Tensor) -> Tensor:
        return informative(self.belief, points)


@dataclass(frozen=True)
class AtLeast:
    """Fails where `count` of the `members` do. Their errors are independent.

    At each point, the member that decides the outcome speaks for all. Members are ranked by their
    chance of failing and never by their margins, so their units do not matter.
    """

    count: int
    members: Sequence[Belief]

    @property
    def is_joint(self) -> bool:
        return all(member.is_joint for member in self.members)

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self._decided(points)[:2]

    def mean(self, points: Tensor) -> Tensor:
        means = torch.stack([member.mean(points) for member in self.members])
        return means.kthvalue(self.count, dim=0).values

    def covariance(self, first: Tensor, second: Tensor) -> Tensor:
        rows, columns = self._decided(first)[2][:, None], self._decided(second)[2]
        total = first.new_zeros(len(first), len(second))
        for number, member in enumerate(self.members):
            total += member.covariance(first, second) * ((rows == number) & (columns == number))
        return total

    def informative(self, points: Tensor) -> Tensor:
        moved = torch.stack([informative(member, points) for member in self.members])
        return moved.take_along_dim(self._decided(points)[2][None, :, None], 0)[0]

    def _decided(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        predictions = [member.predict(points) for member in self.members]
        means, stds = (torch.stack(each) for each in zip(*predictions, strict=True))
        deciding = (means / stds).kthvalue(self.count, dim=0, keepdim=True).indices
        return means.gather(0, deciding)[0], stds.gather(0, deciding)[0], deciding[0]


def any_of(*members: Belief) -> Belief:
    return AtLeast(1, members)


def all_of(*members: Belief) -> Belief:
    return AtLeast(len(members), members)
