"""What every estimator sees, and what it returns."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import torch
from torch import Tensor

from surrogate_rare.estimators.half_spaces import HalfSpaces
from surrogate_rare.randomness import Random
from surrogate_rare.result import Interval, Status, Step

Z95 = 1.959963984540054
NEGLIGIBLE = 1e-15  # with no outcome seen, no method can vouch for anything rarer


@dataclass(frozen=True)
class GivenSlopes:
    """`measure` evaluates a limit state, and also gives its slopes (n, dimension), or else NaN.

    Whoever finds them wrong says why in `faults`, and they are not used again.
    """

    measure: Callable[[Tensor], tuple[Tensor, Tensor]]
    faults: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class LimitState:
    """A batched function on standard normal space, (n, dimension) -> (n,). Failure is g < 0.

    Values are never NaN. A crashed run is -inf, or +inf if the user has declared crashes safe.
    `landmarks` are points already known to lie in or near the failure domain, and `report`
    takes the estimate so far, with `n_calls` counted from the estimator's start. `modes` are
    half-spaces that are known to fail, roughly. A simulator `may_be_rough`, with rounding or
    noise, where a surrogate is not. It has `slopes` if its model gives a gradient.
    """

    function: Callable[[Tensor], Tensor]
    dimension: int
    landmarks: Tensor | None = None
    report: Callable[[Step], None] = lambda step: None
    modes: HalfSpaces | None = None
    may_be_rough: bool = False
    slopes: GivenSlopes | None = None

    @property
    def has_slopes(self) -> bool:
        return self.slopes is not None and not self.slopes.faults

    def __call__(self, u: Tensor) -> Tensor:
        return self.function(u)


@dataclass(frozen=True)
class WeightedPoints:
    """Failing points with their limit-state values. The weights sum to the probability."""

    points: Tensor
    values: Tensor
    weights: Tensor

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, rows: Tensor | slice) -> "WeightedPoints":
        return WeightedPoints(self.points[rows], self.values[rows], self.weights[rows])

    @classmethod
    def joined(cls, parts: list["WeightedPoints"]) -> "WeightedPoints":
        return cls(
            torch.cat([part.points for part in parts]),
            torch.cat([part.values for part in parts]),
            torch.cat([part.weights for part in parts]),
        )

    def scaled_to(self, probability: float) -> "WeightedPoints":
        weights = self.weights * (probability / self.weights.sum())
        return WeightedPoints(self.points, self.values, weights)

    @property
    def effective_size(self) -> float:
        return float(1 / (self.weights / self.weights.sum()).square().sum()) if len(self) else 0.0

    def level_at(self, probability: float) -> float:
        """The value with this much weight at or below it; the largest if there is too little."""
        values, order = self.values.sort()
        count = int((self.weights[order].cumsum(0) < probability).sum())
        return float(values[min(count, len(values) - 1)])


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """An estimator's answer, in standard normal space.

    For a quantile, `level` is the value with P(g < level) = `probability`, `level_interval` is its
    interval, and `interval` is that of the probability which `level` really has.
    `status` is set only when the interval's width is not the whole story. Near 1, `safe` is the
    estimate of not failing, which keeps the digits that `probability` cannot hold.
    """

    probability: float
    interval: Interval | None
    failures: WeightedPoints | None = None
    level: float | None = None
    level_interval: Interval | None = None
    design_points: WeightedPoints | None = None  # from methods that search for them
    status: Status | None = None
    warnings: tuple[str, ...] = ()
    details: Mapping[str, Any] = field(default_factory=dict)
    safe: "Estimate | None" = None


@runtime_checkable
class Estimator(Protocol):
    def estimate(self, limit_state: LimitState, *, budget: int, random: Random) -> Estimate:
        """P(g < 0), from at most `budget` evaluations, on the device of `random`."""
        ...


@runtime_checkable
class QuantileEstimator(Estimator, Protocol):
    def quantile(
        self, limit_state: LimitState, probability: float, *, budget: int, random: Random
    ) -> Estimate: ...


def log_interval(probability: float, variation: float, factor: float = Z95) -> Interval:
    """The interval of a positive estimate with this coefficient of variation, as a lognormal."""
    reach = math.exp(factor * math.sqrt(math.log1p(variation**2)))
    return probability / reach, min(1.0, probability * reach)


def relative_width(probability: float, interval: Interval | None) -> float:
    """The longer arm of the interval, as a share of the estimate."""
    if interval is None or probability <= 0:
        return math.inf
    return max(probability - interval[0], interval[1] - probability) / probability
