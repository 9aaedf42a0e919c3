"""Everything that the runs so far imply: surrogates, their calibration, and the probability."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.active_learning.assessment import assess
from surrogate_rare.active_learning.belief import Belief, Margin
from surrogate_rare.active_learning.crash_region import CrashRegion, Scatter
from surrogate_rare.active_learning.crashes import WithCrashes
from surrogate_rare.active_learning.outlook import SAMPLING_SHARE, Outlook
from surrogate_rare.active_learning.ties import clear_of_ties
from surrogate_rare.estimators.base import Estimator, LimitState, QuantileEstimator
from surrogate_rare.estimators.importance.scouted import ScoutedSampling
from surrogate_rare.job import Job
from surrogate_rare.randomness import Random
from surrogate_rare.surrogates.base import (
    Contested,
    Gap,
    JointPredictor,
    Predictor,
    Resumable,
    TrainingData,
)
from surrogate_rare.surrogates.kriging.outliers import outliers
from surrogate_rare.surrogates.kriging.selection import Selection
from surrogate_rare.surrogates.kriging.subspace import spanned_directions
from surrogate_rare.tensors import to_numpy, to_tensor

if TYPE_CHECKING:
    from surrogate_rare.active_learning.method import ActiveLearning

SMALLEST_SPREAD = 1.6
INTRICATE_SPREAD = 2.0  # an output that takes many runs to learn has more that a model can miss
LARGEST_SPREAD = 6.0
UNCHECKED_WIDENING = 1.5
REMEMBERED_ERRORS = 12
SURPRISE = 10.0  # an error of this many standard deviations refutes the surrogate,
QUIET_RUNS = 6  # which must then predict this many runs before it is believed again
TOO_MANY_TO_FIT = 3000
CRASHED = 1e6  # far beyond any latent value, but finite, so that levels can be subtracted


class Knowledge:
    """Built from the first `size` runs. The same runs and memory give the same knowledge."""

    def __init__(self, method: "ActiveLearning", job: Job, size: int) -> None:
        self.method, self.job, self.size = method, job, size
        problem, runs, device = job.problem, job.evaluator.runs, job.settings.device
        self.points = to_tensor(problem.space.to_standard(runs.x[:size]), device)
        self.values = to_tensor(problem.oriented(runs.y[:size]), device)
        self.crashed, self.space = self.values.isnan(), problem.space
        if job.settings.probability is None:
            self._label_crashes()
            self.method = method.suited_to(self.values[~self.crashed])
        self.set_aside: list[int] = []
        self.stencils: list[list[int]] = []  # the runs of each measured gradient, its centre first
        self.last_width = math.inf
        self.errors: list[float] = []
        self.predictor: Predictor

    def _label_crashes(self) -> None:
        """If crashing is the only failure there is to see, the runs say pass or fail."""
        problem, outputs = self.job.problem, self.values[~self.crashed].unique()
        level = problem.oriented(problem.threshold)
        if problem.crash_means == "failure" and len(outputs) == 1 and outputs >= level:
            below = level - max(float(outputs) - level, abs(level), 1.0)
            self.values = self.values.masked_fill(self.crashed, below)
            self.crashed = torch.zeros_like(self.crashed)

    @property
    def has_plateau(self) -> bool:
        return len(self.data.values.unique()) < 0.8 * len(self.data.values)

    @property
    def has_failed(self) -> bool:
        """Whether any run bears out that failure exists."""
        meaning = self.job.problem.crash_means
        if self.data.values.min() < self.level:
            return True
        if meaning == "safe" or not self.crashed.any():
            return False
        return meaning == "failure" or self.outlook.is_all_crashes

    @cached_property
    def _fitted(self) -> Tensor:
        """All runs, unless a sampling method has left more in the journal than can be fitted."""
        fitted = torch.ones_like(self.crashed)
        if self.size >= TOO_MANY_TO_FIT:
            bulk, problem = self.size // 500 * 500, self.job.problem  # the same from step to step
            values = self.values[:bulk].nan_to_num(math.inf)
            wanted = self.job.settings.probability
            level = problem.oriented(problem.threshold)
            if wanted is not None:
                level = float(values.kthvalue(1 + int(wanted * (bulk - 1))).values)
            fitted[:bulk] = False
            fitted[: bulk : bulk // 100] = True
            for rank in ((values - level).abs(), values, -self.points[:bulk].norm(dim=1)):
                fitted[rank.argsort(stable=True)[:100]] = True
            fitted[self.crashed[:bulk].nonzero()[:100, 0]] = True
        return fitted

    @cached_property
    def used(self) -> Tensor:
        """Which runs the surrogate learns from."""
        used = ~self.crashed & self._fitted
        used[self.set_aside] = False
        return used

    @cached_property
    def data(self) -> TrainingData:
        problem, used = self.job.problem, self.used
        values, level, gap = self.values[used], None, Gap()
        if self.job.settings.probability is None:
            distinct = torch.cat([self.points[used], values[:, None]], dim=1).unique(dim=0)
            gap, level = clear_of_ties(distinct[:, -1], problem.oriented(problem.threshold))
        physical = None if problem.space.is_standard else problem.space.standardised
        stencils = [[run for run in runs if not self.crashed[run]] for runs in self.stencils]
        measured = [(self.points[runs], self.values[runs]) for runs in stencils]
        directions = spanned_directions(measured, physical)
        return TrainingData(self.points[used], gap.open(values), level, physical, gap, directions)

    @property
    def is_regression(self) -> bool:
        """A classifier's score, unlike a regression's, is no prediction of the value."""
        return isinstance(self.predictor, JointPredictor)

    @property
    def is_informative(self) -> bool:
        """Whether the outputs differ at all. If not, no surrogate has anything to go on."""
        values = self.data.values
        return len(values) >= 3 and bool(values.min() < values.max())

    def learn(self, previous: "Knowledge | None") -> None:
        random = self.random("surrogate")
        if previous and previous.stencils != self.stencils:
            previous = None  # other coordinates, so neither its fit nor its record carries over
        self.predictor = self.method.surrogate.learn(
            self.data, previous and previous.predictor, random
        )
        if previous is not None and previous.is_regression:
            new = self.used.clone()
            new[: previous.size] &= ~previous.used
            rows = new[self.used].nonzero()[-REMEMBERED_ERRORS:, 0]
            errors = previous.errors_at(self.data.points[rows], self.data.values[rows])
            self.errors = (previous.errors + np.abs(errors).tolist())[-REMEMBERED_ERRORS:]

    def including(self, runs: list[int]) -> "Knowledge":
        """What would be known if these `runs` were no longer set aside."""
        informed = Knowledge(self.method, self.job, self.size)
        informed.set_aside = [run for run in self.set_aside if run not in runs]
        informed.stencils = self.stencils
        informed.learn(self)
        return informed

    def adds_nothing_to(self, previous: "Knowledge") -> bool:
        """Whether the only new runs are set aside."""
        expected = [*previous.set_aside, *range(previous.size, self.size)]
        return self.set_aside == expected and self.stencils == previous.stencils

    def take_over(self, previous: "Knowledge") -> None:
        """Keep all that `previous` worked out, beside this object's own runs."""
        runs = (
            "size",
            "points",
            "values",
            "crashed",
            "set_aside",
            "used",
            "_fitted",
            "crash_region",
        )
        vars(self).update({key: each for key, each in vars(previous).items() if key not in runs})

    def memory(self) -> dict[str, Any] | None:
        surrogate = self.method.surrogate
        if not isinstance(surrogate, Resumable):
            return None
        return {
            "size": self.size,
            "set_aside": self.set_aside,
            "stencils": self.stencils,
            "last_width": min(self.last_width, 1e9),
            "errors": self.errors,
            "surrogate": surrogate.state_of(self.predictor),
        }

    def recall(self, memory: dict[str, Any]) -> None:
        assert isinstance(self.method.surrogate, Resumable)
        self.errors, self.set_aside = memory["errors"], memory["set_aside"]
        self.last_width, self.stencils = memory["last_width"], memory["stencils"]
        self.predictor = self.method.surrogate.restore(self.data, memory["surrogate"])

    def random(self, purpose: str) -> Random:
        return self.job.random(purpose, self.size - len(self.set_aside))

    @cached_property
    def crash_region(self) -> CrashRegion | None:
        points, crashed = self.points[self._fitted], self.crashed[self._fitted]
        return CrashRegion.of(points, crashed) if crashed.any() else None

    @property
    def scatter(self) -> Scatter | None:
        """The count of the crashes, if no edge explains them."""
        return self.crash_region.scatter if self.crash_region else None

    def errors_at(self, points: Tensor, values: Tensor) -> np.ndarray:
        """How many standard deviations above the prediction `values` lie."""
        mean, std = map(to_numpy, self.predictor.predict(points))
        return np.clip((self.predictor.to_latent(to_numpy(values)) - mean) / std, -1e3, 1e3)

    @cached_property
    def outliers(self) -> Tensor:
        model = self.predictor
        return outliers(model) if isinstance(model, Selection) else self.points[:0]

    @property
    def was_lately_surprised(self) -> bool:
        return max(self.errors[-QUIET_RUNS:], default=0.0) > SURPRISE

    @property
    def spread(self) -> float:
        """The factor on the surrogate's standard deviation: more if it has lately been wrong."""
        if not self.is_regression:
            return 1.0
        errors = np.minimum(self.errors, 2 * LARGEST_SPREAD)
        recency = 0.8 ** np.arange(len(errors))[::-1]
        # A surrogate that has yet to predict anything starts out distrusted.
        distrust = 1.5 * 0.6 ** len(errors)
        typical = math.sqrt((recency @ errors**2 + 9 * distrust) / (recency.sum() + distrust))
        refinements = len(self.data.values) - self.space.dimension
        least = float(np.interp(refinements, (25, 40), (SMALLEST_SPREAD, INTRICATE_SPREAD)))
        return min(max(least, 1.2 * typical), LARGEST_SPREAD)

    def estimator(self, *, final: bool, width: float = 0.0) -> tuple[Estimator, int]:
        """With its budget. A `width` that only just meets the tolerance leaves it less to spare."""
        method, rtol = self.method, self.job.settings.rtol
        share = SAMPLING_SHARE / (2 if 0.95 * rtol < width <= rtol else 1)
        variation = share * rtol / 2 if final else 0.06
        estimator = method.estimator or ScoutedSampling(variation=variation)
        return estimator, int(method.final_samples if final else method.samples)

    @property
    def landmarks(self) -> Tensor:
        worst = self.data.values.argsort()[:200]
        return torch.cat([self.data.points[worst], self.points[self.crashed & self._fitted]])

    def limit_state(self, belief: Belief) -> LimitState:
        return LimitState(belief.mean, self.points.shape[1], self.landmarks)

    @cached_property
    def level(self) -> float:
        """Where failure begins: the threshold, or the surrogate's quantile so far."""
        if self.data.level is not None:
            return self.data.level
        estimator, budget = self.estimator(final=False)
        assert isinstance(estimator, QuantileEstimator) and self.job.settings.probability
        # The second serves if crashes alone are likelier than the quantile.
        for surface in (self.latent_surface(), self.limit_state(Margin(self.predictor, 0.0))):
            found = estimator.quantile(
                surface, self.job.settings.probability, budget=budget, random=self.random("level")
            )
            assert found.level is not None
            if abs(found.level) < CRASHED / 10:
                break
        return float(self.predictor.from_latent(np.array([found.level]))[0])

    def latent_surface(self, shift: float = 0.0, *, worst: bool = True) -> LimitState:
        """Moved by `shift` standard deviations, with the `worst` or best reading of crashes."""
        meaning = self.job.problem.crash_means
        crash = -CRASHED if (worst if meaning is None else meaning == "failure") else CRASHED

        def moved(predictor: Predictor | Belief, u: Tensor, by: float) -> Tensor:
            return torch.add(*predictor.predict(u), alpha=by) if by else predictor.mean(u)

        def surface(u: Tensor) -> Tensor:
            values = moved(self.predictor, u, shift)
            if self.crash_region is None:
                return values
            runs = moved(self.crash_region, u, shift if crash < 0 else -shift)
            return torch.where(runs < 0, crash, values)

        return LimitState(surface, self.space.dimension, self.landmarks)

    def margin(self, predictor: Predictor, level: float) -> Margin:
        return Margin(predictor, float(predictor.to_latent(np.array([level]))[0]))

    def readings(self, predictor: Predictor, level: float) -> list[Belief]:
        margin = self.margin(predictor, level)
        if self.crash_region is None:
            return [margin]
        runs, meaning = self.crash_region, self.job.problem.crash_means
        fails = [True, False] if meaning is None else [meaning == "failure"]
        return [WithCrashes(margin, runs, each) for each in fails]

    @cached_property
    def outlook(self) -> Outlook:
        """The nearer the end, the finer the sample; and at last, rival models get their say."""
        rtol = self.job.settings.rtol
        if self.last_width > 1.5 * rtol:
            alone = self._outlook([], 0.06 if self.last_width > 10 * rtol else 0.03)
            if alone.width(rtol) > rtol:
                return alone
        return self._outlook(self._rivals(), 0.025)

    @cached_property
    def careful_outlook(self) -> Outlook:
        return self._outlook(self._rivals(), 0.018, effort=2)

    @cached_property
    def wary_outlook(self) -> Outlook:
        """For a study cut short, whose surrogate has not passed its checks."""
        return self._outlook(self._rivals(), 0.025, effort=2, wary=True)

    def _rivals(self) -> list[tuple[float, Predictor]]:
        return self.predictor.rivals() if isinstance(self.predictor, Contested) else []

    def _outlook(
        self,
        rivals: list[tuple[float, Predictor]],
        variation: float,
        effort: int = 1,
        wary: bool = False,
    ) -> Outlook:
        odds, predictors = zip((1.0, self.predictor), *rivals, strict=True)
        estimator, budget = self.estimator(final=False)
        if self.method.estimator is None:
            estimator, budget = ScoutedSampling(variation=variation), budget * effort
        by_reading = zip(*(self.readings(each, self.level) for each in predictors), strict=True)
        return Outlook(
            [
                assess(
                    list(zip(odds, beliefs, strict=True)),
                    spread=self.spread * (UNCHECKED_WIDENING if wary else 1.0),
                    wary=wary,
                    estimator=estimator,
                    budget=budget,
                    landmarks=self.landmarks,
                    random=self.random(f"assessment {variation}"),
                )
                for beliefs in by_reading
            ]
        )
