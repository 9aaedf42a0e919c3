"""A result's surrogate as the plots read it: its best guess, and a band on either side."""

import numpy as np

from surrogate_rare.estimators.base import Z95
from surrogate_rare.result import Result
from surrogate_rare.surrogates.classifier import Classifier
from surrogate_rare.tensors import to_numpy, to_tensor


class Surface:
    """On the surrogate's latent scale, where lower is worse."""

    def __init__(self, result: Result) -> None:
        assert result.surrogate is not None
        self.problem, self._predictor = result.surrogate.problem, result.surrogate.predictor
        self.device = result.surrogate.data.points.device
        self._level, self._gap = result.surrogate.data.level, result.surrogate.data.gap
        self.has_outputs = not isinstance(self._predictor, Classifier)
        self._reach = Z95 * result.details.get("spread_factor", 1.0)  # as the interval had it

    def band(self, x: np.ndarray) -> np.ndarray:
        """(n, inputs) in physical units -> (3, n): the worse edge, the guess, the better edge."""
        return self.band_at_standard(self.problem.space.to_standard(x))

    def band_at_standard(self, u: np.ndarray) -> np.ndarray:
        mean, std = map(to_numpy, self._predictor.predict(to_tensor(u, self.device)))
        return mean + np.outer([-self._reach, 0, self._reach], std)

    def margins(self, x: np.ndarray, threshold: float) -> np.ndarray:
        """The band, negative where it fails. A study moves its own level clear of tied outputs."""
        level = self.problem.oriented(threshold) if self._level is None else self._level
        return self.band(x) - self._predictor.to_latent(np.array([level]))

    def outputs(self, latents: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.problem.oriented(self._gap.close(self._predictor.from_latent(latents)))
