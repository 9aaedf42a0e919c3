"""One fit's probability and interval, worked out as closely as each use needs."""

import math
from dataclasses import dataclass, field, replace

from surrogate_rare.active_learning.belief.base import Belief
from surrogate_rare.active_learning.belief.dataset import Dataset
from surrogate_rare.active_learning.belief.fit import Fit
from surrogate_rare.active_learning.interval.assessment import assess
from surrogate_rare.active_learning.interval.readings import Readings
from surrogate_rare.active_learning.interval.sampling import ROUGH, Sampling
from surrogate_rare.estimators.base import LimitState

UNCHECKED_WIDENING = 1.5  # of the spread, for a surrogate that has not passed its checks


@dataclass(frozen=True)
class Look:
    """How closely to assess: the sample's `variation` and `effort`, and whether `rivals` count."""

    variation: float
    effort: int = 1
    rivals: bool = True
    wary: bool = False


@dataclass(frozen=True, eq=False)
class Assessor:
    """Failure begins at `level`. `last_width` is that of the step before."""

    runs: Dataset
    fit: Fit
    level: float
    sampling: Sampling
    last_width: float = math.inf
    _made: dict[Look, Readings] = field(default_factory=dict)

    def beside(self, runs: Dataset) -> "Assessor":
        """For `runs` that add nothing to the fit, so that what is assessed already still holds."""
        return replace(self, runs=runs, _made=dict(self._made))

    def sampled_by(self, sampling: Sampling) -> "Assessor":
        return Assessor(self.runs, self.fit, self.level, sampling)

    @property
    def beliefs(self) -> list[Belief]:
        """One for each reading."""
        return self.runs.crashes.readings(self.fit.margin(self.level))

    def limit_state(self, belief: Belief) -> LimitState:
        return LimitState(
            belief.mean,
            self.runs.space.dimension,
            self.runs.landmarks,
            modes=self.fit.modes(self.level),
        )

    def usual(self) -> Readings:
        """The nearer the end, the finer the sample; and at last, rival models get their say."""
        rtol = self.sampling.rtol
        if self.last_width > 1.5 * rtol:
            alone = self._look(Look(ROUGH if self.last_width > 10 * rtol else 0.03, rivals=False))
            if alone.width(rtol) > rtol:
                return alone
        return self._look(Look(0.025))

    def careful(self) -> Readings:
        return self._look(Look(0.018, effort=2))

    def wary(self) -> Readings:
        """For a study cut short, whose surrogate has not passed its checks."""
        return self._look(Look(0.025, effort=2, wary=True))

    def _look(self, look: Look) -> Readings:
        if look not in self._made:
            self._made[look] = self._assess(look)
        return self._made[look]

    def _assess(self, look: Look) -> Readings:
        rivals = self.fit.rivals(self.level) if look.rivals else []
        odds, margins = zip((1.0, self.fit.margin(self.level)), *rivals, strict=True)
        estimator, budget = self.sampling.for_a_step(look.variation, look.effort)
        by_reading = zip(*map(self.runs.crashes.readings, margins), strict=True)
        return Readings(
            [
                assess(
                    list(zip(odds, beliefs, strict=True)),
                    spread=self.fit.calibration.spread * (UNCHECKED_WIDENING if look.wary else 1.0),
                    wary=look.wary,
                    estimator=estimator,
                    budget=budget,
                    landmarks=self.runs.landmarks,
                    modes=self.fit.modes(self.level),
                    random=self.runs.random(f"assessment {look.variation}"),
                )
                for beliefs in by_reading
            ]
        )
