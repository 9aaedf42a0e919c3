"""Where the loop may run the simulator."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from torch import Tensor

from surrogate_rare.inputs.space import InputSpace
from surrogate_rare.tensors import to_numpy


class Domain(Protocol):
    def clamped(self, points: Tensor) -> Tensor:
        """The nearest points that may be run."""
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

    def squeezed(self, design: Tensor) -> Tensor:
        return design

    def physical(self, points: Tensor) -> np.ndarray:
        return to_numpy(self.space.to_physical(points))
