"""What surrounds an estimator on the simulator: the choice of side, and a look for hidden modes.

An estimator says which it needs. It is `one_sided` if it is made for a small probability only,
and `follows_slope` if it finds failure by going downhill.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from surrogate_rare.errors import InputError
from surrogate_rare.estimators.base import Estimate, LimitState, WeightedPoints
from surrogate_rare.estimators.hidden_modes import runs_for_the_look, with_hidden_modes
from surrogate_rare.estimators.sides import NEAR_ONE, from_the_safe_side, mirrored
from surrogate_rare.estimators.weighing import binomial_interval
from surrogate_rare.job import Job
from surrogate_rare.simulators.replay import KnownPoints
from surrogate_rare.tensors import to_numpy

PLAIN_DRAWS = 16
MOST_SAFE = 1  # among them, for the safe side to count as the rare one
STATE_KEY = "safeguards"


@dataclass(frozen=True)
class Safeguarded:
    estimator: Any
    job: Job
    budget: int

    def answer(self, limit_state: LimitState) -> Estimate:
        wanted, budget = self.job.settings.probability, self.budget
        turns = wanted > NEAR_ONE if wanted else getattr(self.estimator, "one_sided", False)
        follows_slope = getattr(self.estimator, "follows_slope", False)
        if self._was_begun_without(limit_state):
            estimate = self._on_one_side(limit_state, budget, 0, safe=bool(wanted and turns))
            warnings = (_BEGUN_WITHOUT,) if follows_slope else ()
            return replace(estimate, warnings=(*estimate.warnings, *warnings))
        limit_state = replace(limit_state, may_be_rough=True)
        look = runs_for_the_look(budget, limit_state.dimension) if follows_slope else 0
        if (turns or look) and not self._can_start(limit_state, budget - look - PLAIN_DRAWS):
            return self._on_one_side(limit_state, budget, 0, safe=bool(wanted and turns))
        if not turns:
            return self._on_one_side(limit_state, budget, look, safe=False)
        points = self.job.random("side").normal(PLAIN_DRAWS, limit_state.dimension)
        plain = WeightedPoints(points, limit_state(points), points.new_ones(PLAIN_DRAWS))
        safe = bool(wanted or (plain.values < 0).sum() >= PLAIN_DRAWS - MOST_SAFE)
        return self._on_one_side(limit_state, budget - len(plain), look, safe=safe, plain=plain)

    def _on_one_side(
        self,
        limit_state: LimitState,
        budget: int,
        look: int,
        *,
        safe: bool,
        plain: WeightedPoints | None = None,
    ) -> Estimate:
        wanted = self.job.settings.probability
        rare = mirrored(limit_state) if safe else limit_state
        estimate = self._ask(rare, 1 - wanted if wanted and safe else wanted, budget - look)
        crashes = self.job.crashes()[0]
        if look:
            random = self.job.random("hidden modes")
            estimate = with_hidden_modes(estimate, rare, budget=look, random=random)
        if safe:
            level = 0.0 if estimate.level is None else -estimate.level
            estimate = from_the_safe_side(estimate, plain and plain[plain.values < level])
        # Scouts go where the inputs never do, so their crashes count only as a mode that matters.
        crashed = crashes or (estimate.failures and estimate.failures.values.isinf().any())
        if crashed and self.job.problem.crash_means is None:
            estimate = _with_both_readings(estimate)
        return estimate

    def _ask(self, limit_state: LimitState, probability: float | None, budget: int) -> Estimate:
        random = self.job.random("estimator")
        if probability is None:
            return self.estimator.estimate(limit_state, budget=budget, random=random)
        return self.estimator.quantile(limit_state, probability, budget=budget, random=random)

    def _can_start(self, limit_state: LimitState, budget: int) -> bool:
        """If not, the estimator gets the whole budget, and refuses that too before any run."""
        with suppress(InputError):
            return budget > 0 and self._second_point(limit_state, budget) is not None
        return False

    def _was_begun_without(self, limit_state: LimitState) -> bool:
        """Whether the journal holds this study as the first release began it, which must replay."""
        evaluator = self.job.evaluator
        state = evaluator.load_state(STATE_KEY)
        if state is None:
            state = {"version": 1, "runs_before": len(evaluator.earlier_points)}
            evaluator.save_state(STATE_KEY, state)
        earlier = evaluator.earlier_points[: state["runs_before"]]
        if not len(earlier) or (point := self._second_point(limit_state, self.budget)) is None:
            return False
        space = self.job.problem.space
        return KnownPoints(space, earlier).find(to_numpy(space.to_physical(point[None])))[0] >= 0

    def _second_point(self, limit_state: LimitState, budget: int) -> Tensor | None:
        """That the estimator would run, found without any run. The first may be the origin."""
        asked: list[Tensor] = []

        def function(u: Tensor) -> Tensor:
            asked.extend(u[:2])
            if len(asked) > 1:
                raise _SeenEnoughError
            return u.new_ones(len(u))

        with suppress(_SeenEnoughError):
            rehearsal = LimitState(function, limit_state.dimension)
            self._ask(rehearsal, self.job.settings.probability, budget)
        return asked[1] if len(asked) > 1 else None


def _with_both_readings(estimate: Estimate) -> Estimate:
    """Crashes were counted as failures. Stretch the interval to hold if they are safe."""
    if estimate.interval is None:
        return estimate
    failures, real_share = estimate.failures, 0.0
    if failures is not None and len(failures):
        real = float(failures.weights[failures.values.isfinite()].sum() / failures.weights.sum())
        size = max(1, round(failures.effective_size))
        real_share = binomial_interval(int(real * size), size)[0]
    level_interval = estimate.level_interval and (estimate.level_interval[0], math.inf)
    interval = (estimate.interval[0] * real_share, estimate.interval[1])
    safe = estimate.safe
    if safe and safe.interval:
        safe = replace(safe, interval=(safe.interval[0], 1 - interval[0]))
    return replace(estimate, interval=interval, level_interval=level_interval, safe=safe)


class _SeenEnoughError(Exception):
    """Ends a rehearsal."""


_BEGUN_WITHOUT = (
    "An earlier version began this study, and made no look for modes of failure that the slope "
    "leads away from. Run it with another seed to have one."
)
