"""Which estimator samples the surrogate, and how finely."""

from dataclasses import dataclass

from surrogate_rare.active_learning.interval.topped_up import ToppedUp
from surrogate_rare.estimators.base import Estimator
from surrogate_rare.estimators.importance.scouted import ScoutedSampling

SAMPLING_SHARE = 0.25  # of the tolerance, left for the final estimate's sampling error
ROUGH = 0.06  # the coefficient of variation that serves while the interval is wide


@dataclass(frozen=True)
class Sampling:
    """Each method gives an estimator with its budget. `estimator` is the user's, if any.

    The final sample's coefficient of variation follows from `rtol`, and is at most `coarsest`.
    """

    estimator: Estimator | None
    samples: int
    final_samples: int
    rtol: float
    coarsest: float | None = None

    def for_a_step(self, variation: float = ROUGH, effort: int = 1) -> tuple[Estimator, int]:
        if self.estimator is not None:
            return self.estimator, self.samples
        return ScoutedSampling(variation=variation), self.samples * effort

    def final(self, width: float) -> tuple[Estimator, int]:
        """A `width` that only just meets the tolerance leaves the sample less to spare."""
        share = SAMPLING_SHARE / (2 if 0.95 * self.rtol < width <= self.rtol else 1)
        variation = min(share * self.rtol / 2, self.coarsest or 1.0)
        if self.estimator is None:
            return ScoutedSampling(variation=variation), self.final_samples
        if getattr(self.estimator, "sizes_itself", False):
            return self.estimator, self.final_samples
        return ToppedUp(self.estimator, variation), self.final_samples
