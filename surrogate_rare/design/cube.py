"""The unit cube in which designs are laid out, and what it stands for."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from surrogate_rare.errors import InputError, require_count, require_number
from surrogate_rare.inputs.space import InputSpace
from surrogate_rare.problem import Problem
from surrogate_rare.tensors import CPU, to_numpy, to_tensor

Inputs = Problem | Mapping[str, Any]

MOST_VALUES = 50_000_000
FARTHEST = 8.0


class Cube:
    """The inputs' own law; or, given a `reach`, the box of that many standard deviations."""

    def __init__(self, inputs: Inputs, reach: float | None) -> None:
        self.space = inputs.space if isinstance(inputs, Problem) else InputSpace(inputs)
        self.dimension, self.reach = self.space.dimension, reach
        if reach is not None and not 0 < require_number("reach", reach) <= FARTHEST:
            raise InputError(f"reach must be above 0 and at most {FARTHEST:g}, not {reach!r}.")

    def checked_size(self, n: Any) -> int:
        if (size := require_count("n", n)) * len(self.space.names) > MOST_VALUES:
            most = MOST_VALUES // len(self.space.names)
            raise InputError(f"The design is too large. The limit for these inputs is {most:,}.")
        return size

    def to_physical(self, unit: np.ndarray) -> np.ndarray:
        if self.reach is None:
            u = special.ndtri(unit.clip(1e-15, 1 - 1e-15))
        else:
            u = self.reach * (2 * unit - 1)
        return to_numpy(self.space.to_physical(to_tensor(u, CPU)))

    def from_physical(self, x: Any) -> np.ndarray:
        u = self.space.to_standard(self.space.as_points(x))
        return special.ndtr(u) if self.reach is None else (u / self.reach + 1) / 2
