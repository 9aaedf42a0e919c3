"""One fit's probability and interval, worked out as closely as each use needs."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

from torch import Tensor
from torch.nn.functional import pad

from surrogate_rare.active_learning.belief.base import Belief
from surrogate_rare.active_learning.belief.dataset import Dataset
from surrogate_rare.active_learning.belief.fit import Fit
from surrogate_rare.active_learning.belief.models import kind_of
from surrogate_rare.active_learning.belief.noise import readings_of, unseen_inputs
from surrogate_rare.active_learning.belief.trials import FEWEST_TRIALS, Trials
from surrogate_rare.active_learning.interval.assessment import Assessment, Region, Sampler, assess
from surrogate_rare.active_learning.interval.measured import measured
from surrogate_rare.active_learning.interval.readings import Readings
from surrogate_rare.active_learning.interval.sampling import ROUGH, Sampling
from surrogate_rare.estimators.base import LimitState
from surrogate_rare.estimators.half_spaces import HalfSpaces

LEARNED = 2.0  # times the tolerance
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
        """One for each reading, of the noise and of the crashes."""
        return [belief for margin in self.margins for belief in self._with_crashes(margin)]

    @property
    def margins(self) -> list[Belief]:
        """One for each reading of the noise."""
        return [each.margin(self.level) for each in readings_of(self.fit, self.runs.noise)]

    @cached_property
    def trials(self) -> Trials | None:
        """If there are enough to measure by, of this kind of model."""
        in_pieces = kind_of(self.fit)
        trials = tuple(each for each in self.runs.omissions.trials if each.in_pieces == in_pieces)
        is_enough = len(trials) >= FEWEST_TRIALS and self.fit.is_regression and self.runs.is_exact
        return Trials(trials) if is_enough else None

    def without_trials(self) -> "Assessor":
        if self.trials is None:
            return self
        runs = self.runs.omitting(replace(self.runs.omissions, trials=()))
        return Assessor(runs, self.fit, self.level, self.sampling)

    def padded(self, points: Tensor) -> Tensor:
        """As the beliefs take them: physical noise has a column too."""
        return pad(points, (0, unseen_inputs(self.fit)))

    @cached_property
    def modes(self) -> HalfSpaces | None:
        return None if unseen_inputs(self.fit) else self.fit.modes(self.level)

    def limit_state(self, belief: Belief) -> LimitState:
        landmarks = self.padded(self.runs.landmarks)
        return LimitState(belief.mean, landmarks.shape[1], landmarks, modes=self.modes)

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
            self._made[look] = self._or_as_learned(self._assess(look), look)
        return self._made[look]

    def _or_as_learned(self, found: Readings, look: Look) -> Readings:
        """Trials narrow it only so far. Once Kriging has learned the output, its own serves."""
        rtol = self.sampling.rtol
        if not (self.trials and self.trials.are_ordinary and rtol < found.width(rtol) < 1):
            return found
        own = self.without_trials()._assess(look)
        return own if own.width(rtol) < min(LEARNED * rtol, found.width(rtol)) else found

    def _assess(self, look: Look) -> Readings:
        widening = UNCHECKED_WIDENING if look.wary else 1.0
        fits = readings_of(self.fit, self.runs.noise, widening)
        return Readings([each for fit in fits for each in self._assess_one(fit, look, widening)])

    def _assess_one(self, fit: Fit, look: Look, widening: float) -> list[Assessment]:
        rivals = fit.rivals(self.level) if look.rivals else []
        odds, margins = zip((1.0, fit.margin(self.level)), *rivals, strict=True)
        estimator, budget = self.sampling.for_a_step(look.variation, look.effort)
        spread, trials, found = self.fit.calibration.spread * widening, self.trials, []
        for beliefs in zip(*map(self._with_crashes, margins), strict=True):
            weighed = list(zip(odds, beliefs, strict=True))
            sampler = Sampler(
                estimator=estimator,
                budget=budget,
                landmarks=self.padded(self.runs.landmarks),
                modes=self.modes,
                random=self.runs.random(f"assessment {look.variation}"),
            )
            found.append(
                measured(weighed, trials, sampler, spread)
                if trials
                else assess(weighed, sampler, spread, wary=look.wary)
            )
        if not self.runs.noise:
            return found
        about_runs = self.runs.crashes.readings(self.fit.margin(self.level))
        return list(map(self._for_choosing_runs, found, about_runs))

    def _for_choosing_runs(self, found: Assessment, belief: Belief) -> Assessment:
        """A run has only the inputs, and teaches no more than `belief`, noise and all, allows."""
        points, weights = found.region.points, found.region.weights
        fails = found.belief.mean(points) < 0 if len(points) else weights < 0
        inputs = points[:, : self.runs.space.dimension]
        failures = Region(inputs[fails], weights[fails])
        return replace(found, belief=belief, region=Region(inputs, weights), failures=failures)

    def _with_crashes(self, margin: Belief) -> list[Belief]:
        return self.runs.crashes.readings(margin, unseen_inputs(self.fit))
