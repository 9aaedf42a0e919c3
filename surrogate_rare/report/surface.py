"""A result's surrogate as the plots read it: its best guess, and a band on either side."""

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.logic import CHUNK_VALUES
from surrogate_rare.active_learning.belief.system.fitted import FittedSystem
from surrogate_rare.estimators.base import Z95
from surrogate_rare.report.scale import Scale
from surrogate_rare.result import Result
from surrogate_rare.surrogates.classifier import Classifier
from surrogate_rare.tensors import to_numpy, to_tensor

WORSE, GUESS, BETTER = EDGES = (-1, 0, 1)


class Surface:
    """On a latent scale, where lower is worse. `size` is how many surrogates a point takes."""

    device: torch.device
    has_outputs = True
    size = 1

    def __init__(self, result: Result, scale: Scale) -> None:
        self.problem, self.scale = result.surrogate.problem, scale
        self._reach = Z95 * result.details.get("spread_factor", 1.0)  # as the interval had it

    @staticmethod
    def of(result: Result, scale: Scale) -> "Surface | None":
        if result.surrogate is None:
            return None
        return (_Many if isinstance(result.surrogate, FittedSystem) else _One)(result, scale)

    @property
    def level(self) -> float:
        """Where failure begins."""
        return self.scale.oriented(self.scale.threshold)

    def latents(self, u: Tensor, edge: int) -> np.ndarray:
        raise NotImplementedError

    def outputs(self, latents: np.ndarray) -> np.ndarray:
        return self.scale.oriented(latents)

    def standard(self, x: np.ndarray) -> Tensor:
        return to_tensor(self.problem.space.to_standard(x), self.device)

    def band(self, x: np.ndarray) -> np.ndarray:
        """(n, inputs) in physical units -> (3, n): the worse edge, the guess, the better edge."""
        u = self.standard(x)
        return np.array([self.latents(u, edge) for edge in EDGES])


class _One(Surface):
    def __init__(self, result: Result, scale: Scale) -> None:
        super().__init__(result, scale)
        self._predictor, self._data = result.surrogate.predictor, result.surrogate.data
        self.device = self._data.points.device
        self.has_outputs = not isinstance(self._predictor, Classifier)

    @property
    def level(self) -> float:
        """A study moves its own level clear of tied outputs."""
        level = super().level if self._data.level is None else self._data.level
        return float(self._predictor.to_latent(np.array([level]))[0])

    def latents(self, u: Tensor, edge: int) -> np.ndarray:
        mean, std = map(to_numpy, self._predictor.predict(u))
        return mean + edge * self._reach * std

    def outputs(self, latents: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return super().outputs(self._data.gap.close(self._predictor.from_latent(latents)))


class _Many(Surface):
    def __init__(self, result: Result, scale: Scale) -> None:
        super().__init__(result, scale)
        self._fit = result.surrogate.fit
        self.device, self.size = self._fit.runs.points.device, len(self._fit.runs.limits)

    def latents(self, u: Tensor, edge: int) -> np.ndarray:
        chunks = u.split(max(CHUNK_VALUES // self.size, 1))
        tables = (to_numpy(self._fit.learned.values(each, edge * self._reach)) for each in chunks)
        found = np.concatenate([self.scale.latents(table) for table in tables])
        return np.nan_to_num(found, nan=-1e300, posinf=1e300, neginf=-1e300)
