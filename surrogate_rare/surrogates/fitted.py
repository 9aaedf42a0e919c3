"""A study's surrogate, in the user's units."""

from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
from torch import Tensor

from surrogate_rare.errors import InputError
from surrogate_rare.problem import Problem
from surrogate_rare.surrogates.base import Predictor, Surrogate, TrainingData, in_output_units
from surrogate_rare.surrogates.classifier import Classifier
from surrogate_rare.surrogates.diagnostics import LeaveOneOut, leave_one_out
from surrogate_rare.surrogates.pieces.predictor import Piecewise
from surrogate_rare.surrogates.saving import save
from surrogate_rare.tensors import CPU, normal_cdf, to_numpy, to_tensor


@dataclass(frozen=True, repr=False)
class FittedSurrogate:
    """It is accurate near the likely part of the failure boundary, and may be poor elsewhere."""

    problem: Problem
    surrogate: Surrogate
    predictor: Predictor
    data: TrainingData
    _step: Any = None  # the study's last, on which other laws can be tried

    def __repr__(self) -> str:
        return f"FittedSurrogate({self.predictor!r})"

    def predict(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        """The output and its standard deviation at physical points: rows, or columns by name.

        A classifier gives the median output of the predicted class, and NaN.
        """
        predictor, u = self.predictor, self._standard(x)
        if isinstance(predictor, Classifier):
            mean, std = predictor.outputs(u)
        else:
            mean, std = in_output_units(predictor, *map(to_numpy, predictor.predict(u)))
        return self.problem.oriented(self.data.gap.close(mean)), std

    def chance_of_failure(self, x: Any) -> np.ndarray:
        """How likely the surrogate thinks it that a run at each point would fail."""
        if self.data.level is None:
            raise InputError("A quantile study has no threshold. Use predict.")
        u, level = (
            self._standard(x),
            float(self.predictor.to_latent(np.array([self.data.level]))[0]),
        )
        if isinstance(self.predictor, Piecewise):
            return to_numpy(self.predictor.chance_below(u, u.new_full((len(u),), level)))
        mean, std = self.predictor.predict(u)
        return to_numpy(normal_cdf((level - mean) / std))

    def leave_one_out(self) -> LeaveOneOut:
        return leave_one_out(self.predictor, self.problem.oriented(1.0))

    def save(self, path: str | PathLike[str]) -> None:
        """As JSON, for `sr.surrogates.load(path, problem)`."""
        save(path, self.surrogate, self.predictor, problem=fingerprint(self.problem))

    def _standard(self, x: Any) -> Tensor:
        space = self.problem.space
        return to_tensor(space.to_standard(space.as_points(x)), self.data.points.device)


def fingerprint(problem: Problem) -> dict[str, Any]:
    side, threshold = problem.require_one_threshold("A saved surrogate")
    event = {"side": side, "threshold": threshold}
    # What the landmarks cannot show.
    fields = (f"{x:.4g}" for field in problem.space.names.fields.values() for x in field.landmarks)
    unseen = {"signature": found} if (found := [*problem.space.states.signature, *fields]) else {}
    return {"inputs": list(problem.space.names), **event, "landmarks": landmarks(problem), **unseen}


def landmarks(problem: Problem) -> list[list[float]]:
    """Laws can hold code, so they are known by where they send a few fixed points."""
    space = problem.space
    u = 3 * np.sin(np.outer(np.arange(5), np.arange(1, space.dimension + 1) * 0.7 % 2 + 0.5))
    return space.to_physical(to_tensor(u, CPU)).tolist()
