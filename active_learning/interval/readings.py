"""The probability and its interval at one step, over every reading of the crashes and noise."""

import math
from dataclasses import dataclass

from surrogate_rare.active_learning.interval.assessment import Assessment
from surrogate_rare.active_learning.interval.sampling import SAMPLING_SHARE

CRASH_TOLERANCE = 0.35  # when the two readings of the crashes differ anyway, this is close enough
IMMATERIAL = 1e-3  # a reading with this share of the probability is not worth refining


@dataclass(frozen=True)
class Readings:
    """One assessment for each reading of the crashes: as failures first, then as safe.

    If noise is read both ways, all that comes twice: with the noise first, then without.
    """

    assessments: list[Assessment]

    @property
    def probability(self) -> float:
        return self.assessments[0].probability

    @property
    def interval(self) -> tuple[float, float]:
        lows, highs = zip(*(each.interval for each in self.assessments), strict=True)
        return min(lows), max(highs)

    @property
    def shown_interval(self) -> tuple[float, float]:
        """With the error of this step's small sample, which the final estimate will not have."""
        factor = 1 + max(each.sampling_error for each in self.assessments)
        return self.interval[0] / factor, min(self.interval[1] * factor, 1.0)

    @property
    def focus(self) -> Assessment:
        """The reading that more runs would sharpen the most."""
        open_ones = [
            each for each in self.assessments if each.interval[1] > IMMATERIAL * self.probability
        ]
        return max(open_ones or self.assessments, key=lambda each: each.width)

    @property
    def is_all_crashes(self) -> bool:
        """Whether next to nothing fails if the crashes are read as safe."""
        return self.assessments[-1].interval[1] < IMMATERIAL * self.probability

    def width(self, rtol: float) -> float:
        """The share of the estimate that more runs could still remove, to compare with `rtol`."""
        first, last = self.assessments[0], self.assessments[-1]
        if first is not last and last.interval[1] < 0.7 * first.interval[0]:
            return self.focus.width * min(1.0, rtol / CRASH_TOLERANCE)
        return math.hypot(self.focus.width, SAMPLING_SHARE * rtol)
