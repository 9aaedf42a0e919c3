"""The discrete inputs of a space: the state that a point is in, and what a surrogate sees of it."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.inputs.discrete import Discrete
from surrogate_rare.tensors import to_tensor

if TYPE_CHECKING:
    from surrogate_rare.inputs.space import InputSpace

APART = 3.0  # two states lie as far apart as this many standard deviations of another input
REACH = 5.0


class States:
    """Many standard normal points are one physical point. The `snapped` one stands for them all.

    Called, it maps points to physical coordinates, as `InputSpace.standardised` does where all
    inputs are continuous.
    """

    def __init__(self, space: "InputSpace") -> None:
        self._space = space
        laws = enumerate(space.laws.values())
        self.laws = {axis: law for axis, law in laws if isinstance(law, Discrete)}
        self.categorical = {axis: law for axis, law in self.laws.items() if law.is_categorical}
        self.continuous = [axis for axis in range(space.dimension) if axis not in self.laws]
        self._features = {axis: _features(law) for axis, law in self.laws.items()}

    def __bool__(self) -> bool:
        return bool(self.laws)

    def __call__(self, u: Tensor) -> Tensor:
        z = self._space.to_scores(u)
        return self._beside(self._space.standardised_at(z), z)

    def scores(self, u: Tensor) -> Tensor:
        """The same, with the continuous inputs left in standard normal space."""
        z = self._space.to_scores(u)
        return self._beside(self._snapped(z, {}), z)

    @property
    def n_points(self) -> float:
        """How many different points there are."""
        counts = (len(law.values) for law in self.laws.values())
        return math.inf if self.continuous else math.prod(counts)

    @property
    def signature(self) -> list[str]:
        """Tells laws apart that differ only in a rare state, which a few fixed points miss."""
        sums = (law.scores @ np.sin(1 + law.values) for law in self.laws.values())
        return [f"{each:.6g}" for each in sums]

    def of(self, u: Tensor) -> dict[int, Tensor]:
        """By axis, each point's place among that law's values."""
        return self._at(self._space.to_scores(u))

    def _at(self, z: Tensor) -> dict[int, Tensor]:
        return {
            axis: torch.bucketize(z[:, axis].contiguous(), to_tensor(law.edges, z.device))
            for axis, law in self.laws.items()
        }

    def snapped(self, u: Tensor, states: Mapping[int, Tensor | int] | None = None) -> Tensor:
        """Each point in the middle of its states, or of the `states` given by axis."""
        return self._snapped(self._space.to_scores(u), states or {}) if self and len(u) else u

    def _snapped(self, z: Tensor, states: Mapping[int, Tensor | int]) -> Tensor:
        z = z.clone()
        for axis, state in {**self._at(z), **states}.items():
            z[:, axis] = to_tensor(self.laws[axis].scores, z.device)[state]
        return self._space.from_scores(z)

    def _beside(self, coordinates: Tensor, z: Tensor) -> Tensor:
        own = (to_tensor(self._features[axis], z.device)[at] for axis, at in self._at(z).items())
        return torch.cat([coordinates[:, self.continuous], *own], dim=1)


def _features(law: Discrete) -> np.ndarray:
    """A row a state: its value, scaled. Texts have no order, so each has a column of its own."""
    likeliest = int(law.chances.argmax())
    if law.texts and len(law.values) > 1:
        return APART * np.delete(np.eye(len(law.values)), likeliest, axis=1)
    # Not by the standard deviation, which a rare state lies dozens of times beyond.
    usual = law.values[np.abs(law.scores) < REACH]
    usual = usual if len(usual) > 1 else law.values
    width = min(APART * (len(usual) - 1), 2 * REACH)
    return ((law.values - law.values[likeliest]) * width / (np.ptp(usual) or 1.0))[:, None]
