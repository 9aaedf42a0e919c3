"""Where the loop may run the simulator."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.active_learning.points import apart_from
from surrogate_rare.inputs.discrete import REMOTE
from surrogate_rare.inputs.space import InputSpace
from surrogate_rare.inputs.states import States
from surrogate_rare.tensors import to_numpy


class Domain(Protocol):
    def clamped(self, points: Tensor) -> Tensor:
        """The nearest points that may be run."""
        ...

    def fresh(self, points: Tensor, known: Tensor) -> Tensor:
        """Less any that would be the same run as another, or as one of the `known`."""
        ...

    def squeezed(self, design: Tensor) -> Tensor:
        """A first design, scaled to fit."""
        ...

    def physical(self, points: Tensor) -> np.ndarray:
        """As the simulator receives them."""
        ...


@dataclass(frozen=True)
class Everywhere:
    space: InputSpace

    def clamped(self, points: Tensor) -> Tensor:
        return points

    def fresh(self, points: Tensor, known: Tensor) -> Tensor:
        return points

    def squeezed(self, design: Tensor) -> Tensor:
        return design

    def physical(self, points: Tensor) -> np.ndarray:
        return to_numpy(self.space.to_physical(points))


@dataclass(frozen=True)
class OnStates:
    """`inner`, with each discrete input in the middle of a state."""

    inner: Domain
    states: States

    def clamped(self, points: Tensor) -> Tensor:
        return self.states.snapped(self.inner.clamped(points))

    def fresh(self, points: Tensor, known: Tensor) -> Tensor:
        points = apart_from(self.states.snapped(points), known)
        return points[~(torch.cdist(points, points, p=math.inf) < 1e-7).tril(-1).any(1)]

    def squeezed(self, design: Tensor) -> Tensor:
        """After the first point, the states of a categorical input get equal shares of the rest."""
        first, rest = self.inner.squeezed(design).split([1, len(design) - 1])
        shares = {}
        for axis, law in self.states.categorical.items():
            likely = torch.as_tensor(np.flatnonzero(law.chances > REMOTE), device=rest.device)
            shares[axis] = likely[rest[:, axis].argsort().argsort() * len(likely) // len(rest)]
        return self.fresh(torch.cat([first, self.states.snapped(rest, shares)]), first[:0])

    def physical(self, points: Tensor) -> np.ndarray:
        return self.inner.physical(points)
