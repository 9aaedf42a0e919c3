"""How far a surrogate's error bars can be trusted, by its record on runs that it had not seen."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

SMALLEST_SPREAD = 1.6  # Kriging's own error bars are too narrow, even on smooth outputs
INTRICATE_SPREAD = 2.0  # an output that takes many runs to learn has more that a model can miss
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
        """The factor on the surrogate's standard deviation: more if it has lately been wrong."""
        if self.refinements is None:
            return 1.0
        errors = np.minimum(self.errors, 2 * LARGEST_SPREAD)
        recency = 0.8 ** np.arange(len(errors))[::-1]
        # A surrogate that has yet to predict anything starts out distrusted.
        distrust = 1.5 * 0.6 ** len(errors)
        typical = math.sqrt((recency @ errors**2 + 9 * distrust) / (recency.sum() + distrust))
        least = float(np.interp(self.refinements, (25, 40), (SMALLEST_SPREAD, INTRICATE_SPREAD)))
        return min(max(least, 1.2 * typical), LARGEST_SPREAD)
