"""A study's surrogate, in the user's units."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from surrogate_rare.problem import Problem
from surrogate_rare.surrogates.base import Predictor, Surrogate, TrainingData, in_output_units
from surrogate_rare.tensors import to_numpy, to_tensor


@dataclass(frozen=True, repr=False)
class FittedSurrogate:
    """It is accurate near the likely part of the failure boundary, and may be poor elsewhere."""

    problem: Problem
    surrogate: Surrogate
    predictor: Predictor
    data: TrainingData

    def __repr__(self) -> str:
        return f"FittedSurrogate({self.predictor!r})"

    def predict(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        """The output and its standard deviation at physical points: rows, or columns by name."""
        space = self.problem.space
        u = to_tensor(space.to_standard(space.as_points(x)), self.data.points.device)
        mean, std = in_output_units(self.predictor, *map(to_numpy, self.predictor.predict(u)))
        return self.problem.oriented(mean), std
