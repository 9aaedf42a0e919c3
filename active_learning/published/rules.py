"""The papers' stopping rules. Each looks at the method's own sample, and never at our interval."""

from dataclasses import dataclass

from surrogate_rare.active_learning.belief.base import Margin
from surrogate_rare.active_learning.criteria.base import Context
from surrogate_rare.active_learning.points import apart_from
from surrogate_rare.active_learning.published.stage import Shifted
from surrogate_rare.active_learning.stopping import Situation
from surrogate_rare.surrogates.kriging.ordinary import Interpolator
from surrogate_rare.tensors import normal_cdf


@dataclass(frozen=True)
class OwnStop:
    """Stands for the paper's rule, where a user has given no other."""

    def is_met(self, situation: Situation) -> bool:
        return False


def least_u(context: Context) -> float:
    """Over the sample's points that have not been run."""
    mean, std = context.model.predict(context.region.points)
    u = mean.abs() / std
    for row in u.topk(min(len(u), 20 * len(context.evaluated)), largest=False).indices:
        if len(apart_from(context.region.points[row, None], context.evaluated)):
            return float(u[row])
    return float("inf")


@dataclass(frozen=True)
class LeastU:
    """Every point of the sample is `value` standard deviations or more from the level."""

    value: float = 2.0

    def is_met(self, situation: Situation) -> bool:
        return least_u(situation.context) >= self.value


@dataclass(frozen=True)
class Misjudged:
    """The probability expected to be on the wrong side is at most this `share` of the estimate."""

    share: float

    def is_met(self, situation: Situation) -> bool:
        region = situation.context.region
        mean, std = situation.context.model.predict(region.points)
        wrong = float(region.weights @ normal_cdf(-mean.abs() / std))
        return wrong <= self.share * float(region.weights @ normal_cdf(-mean / std))


@dataclass(frozen=True)
class FairDensity:
    """Dubourg's two, after enough `runs`: the estimates from mean -+ 1.96 std are within a `factor`
    of each other, and the correction by leave-one-out, if the surrogate has that, within it of 1.
    """

    runs: int = 30
    factor: float = 10.0

    def is_met(self, situation: Situation) -> bool:
        context, runs = situation.context, situation.context.runs
        mean, std = context.model.predict(context.region.points)
        low, high = (context.region.weights[mean < k * std].sum() for k in (-1.96, 1.96))
        if runs is None or len(runs.values) < self.runs or high > self.factor * low:
            return False
        margin = context.model
        while isinstance(margin, Shifted):
            margin = margin.belief
        if not (isinstance(margin, Margin) and isinstance(margin.predictor, Interpolator)):
            return True
        mean, std = margin.predictor.leave_one_out()
        chances = normal_cdf((margin.level - mean) / std).clamp_min(1e-16)
        correction = float(((runs.values < (runs.level or 0.0)) / chances).mean())
        return 1 / self.factor <= correction <= self.factor
