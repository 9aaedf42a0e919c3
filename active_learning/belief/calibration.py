"""How far a surrogate's error bars can be trusted, by its record on runs that it had not seen."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import special

from surrogate_rare.estimators.base import Z95

USUAL_ERROR = 1.5  # in Kriging's own standard deviations, where a study places its runs;
USUAL_WEIGHT = 2.0  # and how many errors that knowledge is worth
RECENCY = 0.8  # the weight of an error, against the next one's
LARGEST_SPREAD = 6.0  # beyond this, the plausible region is everywhere
POOR_FIT = 3.5  # the spread at which the surrogate's own error bars mean little
REMEMBERED_ERRORS = 12  # older ones were made by a cruder fit
SURPRISE = 10.0  # an error of this many standard deviations refutes the surrogate,
QUIET_RUNS = 6  # which must then predict this many runs before it is believed again


@dataclass(frozen=True)
class Calibration:
    """The sizes of the latest `errors`, in standard deviations.

    `refinements` counts the runs beyond one an input. It is `None` for a surrogate that calibrates
    itself, as a classifier does.
    """

    errors: tuple[float, ...] = ()
    refinements: int | None = None

    def extended(self, errors: Iterable[float]) -> tuple[float, ...]:
        return (*self.errors, *(abs(float(each)) for each in errors))[-REMEMBERED_ERRORS:]

    @property
    def was_lately_surprised(self) -> bool:
        return max(self.errors[-QUIET_RUNS:], default=0.0) > SURPRISE

    @property
    def is_poor(self) -> bool:
        return len(self.errors) >= 8 and self.spread >= POOR_FIT

    @property
    def spread(self) -> float:
        """The factor on the surrogate's standard deviation: more if it has lately been wrong.

        The errors give its true scale only roughly, so a 95 % range is that of Student's law.
        """
        if self.refinements is None:
            return 1.0
        errors = np.minimum(self.errors, 2 * LARGEST_SPREAD)
        weights = RECENCY ** np.arange(len(errors))[::-1]
        total = weights.sum() + USUAL_WEIGHT
        scale = math.sqrt((weights @ errors**2 + USUAL_WEIGHT * USUAL_ERROR**2) / total)
        freedom = USUAL_WEIGHT + (weights.sum() ** 2 / (weights @ weights) if len(errors) else 0)
        return min(scale * float(special.stdtrit(freedom, 0.975)) / Z95, LARGEST_SPREAD)
