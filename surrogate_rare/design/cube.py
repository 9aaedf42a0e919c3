"""The unit cube in which designs are laid out, and what it stands for."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from scipy import special, stats

from surrogate_rare.errors import InputError, require_count, require_number
from surrogate_rare.inputs.discrete import REMOTE
from surrogate_rare.inputs.space import InputSpace
from surrogate_rare.problem import Problem
from surrogate_rare.tensors import CPU, to_numpy, to_tensor

Inputs = Problem | Mapping[str, Any]

MOST_VALUES = 50_000_000
FARTHEST = 8.0


class Cube:
    """The inputs' own law; or, given a `reach`, the box of that many standard deviations.

    In a box, the states of a categorical input get equal shares of its side.
    """

    def __init__(self, inputs: Inputs, reach: float | None) -> None:
        self.space = inputs.space if isinstance(inputs, Problem) else InputSpace(inputs)
        self.dimension, self.reach = self.space.dimension, reach
        if reach is not None and not 0 < require_number("reach", reach) <= FARTHEST:
            raise InputError(f"reach must be above 0 and at most {FARTHEST:g}, not {reach!r}.")
        self.levels = {
            axis: np.flatnonzero(law.chances > REMOTE)
            for axis, law in self.space.states.categorical.items()
            if reach is not None
        }

    def checked_size(self, n: Any) -> int:
        if (size := require_count("n", n)) * len(self.space.names) > MOST_VALUES:
            most = MOST_VALUES // len(self.space.names)
            raise InputError(f"The design is too large. The limit for these inputs is {most:,}.")
        return size

    def to_physical(self, unit: np.ndarray, *, is_grid: bool = False) -> np.ndarray:
        """As a model receives them. Where discrete inputs make two points one, it is kept once.

        Only a sample of the inputs' own law keeps its repeats, since they are its weights.
        """
        if self.reach is None:
            u = special.ndtri(unit.clip(1e-15, 1 - 1e-15))
        else:
            u = self.reach * (2 * unit - 1)
        states = {
            axis: torch.from_numpy(
                own[(unit[:, axis] * len(own)).astype(int).clip(max=len(own) - 1)]
            )
            for axis, own in self.levels.items()
        }
        x = to_numpy(self.space.to_physical(self.space.states.snapped(to_tensor(u, CPU), states)))
        if self.space.states and (is_grid or (self.reach and not self.space.states.continuous)):
            x = distinct(x)
        return self.space.names.shown(x)

    def from_physical(self, x: Any) -> np.ndarray:
        u = self.space.to_standard(self.space.as_points(x))
        unit = special.ndtr(u) if self.reach is None else (u / self.reach + 1) / 2
        # The points of one state are spread over its share, so that each takes a slice.
        for axis, found in self.space.states.of(to_tensor(u, CPU)).items():
            states, law = to_numpy(found), self.space.states.laws[axis]
            first, last = (stats.rankdata(states, tie) for tie in ("min", "max"))
            share = (stats.rankdata(states, "ordinal") - first + 0.5) / (last - first + 1)
            if axis in self.levels:
                unit[:, axis] = (self.levels[axis].searchsorted(states) + share) / len(
                    self.levels[axis]
                )
            elif self.reach is None and self.space.is_independent:
                unit[:, axis] = special.ndtr(law.within(states, share))
        return unit


def distinct(x: np.ndarray) -> np.ndarray:
    return x[np.sort(np.unique(x, axis=0, return_index=True)[1])]
