"""Beliefs combined: any of several margins fails, all of them do, or as a system's logic says."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Generic, TypeVar

import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.base import Belief, informative
from surrogate_rare.logic import Logic

CHUNK_VALUES = 2_000_000
Answer = TypeVar("Answer")


class Remembered(Generic[Answer]):
    """`function`, which is not called again for its last large or its last small set of points.

    Rival systems share most of their members, and a step asks about its region many times.
    """

    def __init__(self, function: Callable[[Tensor], Answer]) -> None:
        self._function = function
        self._last: dict[bool, tuple[Tensor, Answer]] = {}

    def __call__(self, points: Tensor) -> Answer:
        if points.requires_grad:
            return self._function(points)
        is_large = len(points) > 600
        if is_large not in self._last or not torch.equal(self._last[is_large][0], points):
            self._last[is_large] = points.clone(), self._function(points)
        return self._last[is_large][1]


class Margins:
    """A belief about `size` margins at once."""

    size: int
    is_joint = True

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """(n, d) -> means and standard deviations, (n, size) each."""
        raise NotImplementedError

    def mean(self, points: Tensor) -> Tensor:
        return self.predict(points)[0]

    def covariance(self, first: Tensor, rows: Tensor, second: Tensor, columns: Tensor) -> Tensor:
        """Between margin `rows[i]` at `first[i]`, and margin `columns[j]` at `second[j]`."""
        raise NotImplementedError

    def predict_at(self, points: Tensor, which: Tensor) -> tuple[Tensor, Tensor]:
        """Of margin `which[i]` alone at `points[i]`, (n,) each."""
        found = [
            torch.stack(self.predict(chunk)).take_along_dim(own[None, :, None], 2)[..., 0]
            for chunk, own in zip(self._chunks(points), self._chunks(which), strict=True)
        ]
        mean, std = torch.cat(found, dim=1)
        return mean, std

    def decided(self, points: Tensor, logic: Logic) -> tuple[Tensor, Tensor, Tensor]:
        """The mean, the standard deviation and the number of the margin that decides each point."""
        found = [_decided(*self.predict(chunk), logic) for chunk in self._chunks(points)]
        mean, std, deciding = map(torch.cat, zip(*found, strict=True))
        return mean, std, deciding

    def joined_mean(self, points: Tensor, logic: Logic) -> Tensor:
        return self.reduced(points, logic.margin)

    def reduced(self, points: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
        """`function` of the means, in bounded memory."""
        return torch.cat([function(self.mean(chunk)) for chunk in self._chunks(points)])

    def informative(self, points: Tensor, deciding: Tensor) -> Tensor:
        return points

    def _chunks(self, points: Tensor) -> Sequence[Tensor]:
        return points.split(max(CHUNK_VALUES // self.size, 1))


def _decided(means: Tensor, stds: Tensor, logic: Logic) -> tuple[Tensor, Tensor, Tensor]:
    deciding = logic.deciding(means / stds)[:, None]
    return means.gather(1, deciding)[:, 0], stds.gather(1, deciding)[:, 0], deciding[:, 0]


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


@dataclass(eq=False)
class One(Margins):
    belief: Belief
    size = 1

    def __post_init__(self) -> None:
        self.is_joint, self._predict = self.belief.is_joint, Remembered(self.belief.predict)

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        mean, std = self._predict(points)
        return mean[:, None], std[:, None]

    def mean(self, points: Tensor) -> Tensor:
        return self.belief.mean(points)[:, None]

    def covariance(self, first: Tensor, rows: Tensor, second: Tensor, columns: Tensor) -> Tensor:
        return self.belief.covariance(first, second)

    def informative(self, points: Tensor, deciding: Tensor) -> Tensor:
        return informative(self.belief, points)


class Stacked(Margins):
    """The margins of `members` with independent errors, side by side.

    Each member's standard deviation is multiplied by its entry in `widenings`.
    """

    def __init__(self, members: Sequence[Margins], widenings: Sequence[float] = ()) -> None:
        *starts, self.size = accumulate((member.size for member in members), initial=0)
        self.is_joint = all(member.is_joint for member in members)
        self._members = list(zip(members, starts, widenings or [1.0] * len(members), strict=True))

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        found = [(*member.predict(points), widening) for member, _, widening in self._members]
        means = torch.cat([mean for mean, _, _ in found], dim=1)
        return means, torch.cat([std * widening for _, std, widening in found], dim=1)

    def mean(self, points: Tensor) -> Tensor:
        return torch.cat([member.mean(points) for member, _, _ in self._members], dim=1)

    def predict_at(self, points: Tensor, which: Tensor) -> tuple[Tensor, Tensor]:
        means, stds = points.new_empty(2, len(points))
        for member, start, widening in self._members:
            if (own := (which >= start) & (which < start + member.size)).any():
                mean, std = member.predict_at(points[own], which[own] - start)
                means[own], stds[own] = mean, std * widening
        return means, stds

    def decided(self, points: Tensor, logic: Logic) -> tuple[Tensor, Tensor, Tensor]:
        if not logic.is_series:
            return super().decided(points, logic)
        found = []  # the worst of all is the worst of each member's worst
        for member, start, widening in self._members:
            mean, std, deciding = member.decided(points, logic)
            found.append((mean, std * widening, deciding + start))
        means, stds, numbers = (torch.stack(each, dim=1) for each in zip(*found, strict=True))
        mean, std, worst = _decided(means, stds, logic)
        return mean, std, numbers.gather(1, worst[:, None])[:, 0]

    def joined_mean(self, points: Tensor, logic: Logic) -> Tensor:
        if not logic.is_series:
            return super().joined_mean(points, logic)
        return torch.stack([each.joined_mean(points, logic) for each, _, _ in self._members]).amin(
            0
        )

    def covariance(self, first: Tensor, rows: Tensor, second: Tensor, columns: Tensor) -> Tensor:
        total = first.new_zeros(len(first), len(second))
        for member, start, widening in self._members:
            own = [((each >= start) & (each < start + member.size)) for each in (rows, columns)]
            if own[0].any() and own[1].any():
                # At every point, since a smaller matrix would round differently for little gain.
                left, right = ((each - start).clamp(0, member.size - 1) for each in (rows, columns))
                block = member.covariance(first, left, second, right)
                total += block * (own[0][:, None] & own[1]) * widening**2
        return total

    def informative(self, points: Tensor, deciding: Tensor) -> Tensor:
        moved = points
        for member, start, _ in self._members:
            if (own := member.informative(points, deciding - start)) is not points:
                decides = (deciding >= start) & (deciding < start + member.size)
                moved = torch.where(decides[:, None], own, moved)
        return moved


@dataclass(frozen=True, eq=False)
class System:
    """A belief that `margins` fail as `logic` says.

    At each point, the margin that decides the outcome speaks for all. Margins are ranked by their
    chance of failing and never by their size, so their units do not matter.
    """

    margins: Margins
    logic: Logic

    @property
    def is_joint(self) -> bool:
        return self.margins.is_joint

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self.margins.decided(points, self.logic)[:2]

    def mean(self, points: Tensor) -> Tensor:
        return self.margins.joined_mean(points, self.logic)

    def covariance(self, first: Tensor, second: Tensor) -> Tensor:
        rows = self.deciding(first)
        columns = rows if second is first else self.deciding(second)
        return self.margins.covariance(first, rows, second, columns)

    def informative(self, points: Tensor) -> Tensor:
        return self.margins.informative(points, self.deciding(points))

    def deciding(self, points: Tensor) -> Tensor:
        return self.margins.decided(points, self.logic)[2]


def any_of(*members: Margins) -> System:
    return System(Stacked(members), Logic())


def all_of(*members: Margins) -> System:
    stacked = Stacked(members)
    return System(stacked, Logic.at_least(stacked.size, stacked.size))
