"""When to stop. Whether the result has converged is decided apart, from its interval."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol, runtime_checkable

from scipy import special
from torch import Tensor

from surrogate_rare.active_learning.criteria.base import Context
from surrogate_rare.active_learning.criteria.direct import require_band
from surrogate_rare.active_learning.selection.strays import open_strays
from surrogate_rare.errors import (
    InputError,
    require_count,
    require_fraction,
    require_number,
    unknown_name,
)
from surrogate_rare.result import Step

JITTER = 1.5  # a step's width comes from a small sample, and varies this much by chance


@dataclass(frozen=True)
class Situation:
    """What a stopping rule may look at.

    Attributes:
        history: The estimate after each step, the present one last.
        widths: For each step, the share of the estimate by which it could be off.
        scores: Computes the criterion on the present candidates.
    """

    history: Sequence[Step]
    widths: Sequence[float]
    rtol: float
    context: Context
    scores: Callable[[], Tensor]


@runtime_checkable
class StoppingRule(Protocol):
    def is_met(self, situation: Situation) -> bool: ...


@dataclass(frozen=True)
class IntervalWidth:
    """The interval has been within the study's `rtol` for this many `steps` in a row.

    For Kriging, the earlier steps may be half as wide again. Within half of `rtol`, it needs one
    step fewer, but at least two.

    A classifier's interval leaves out the modes that it has yet to learn. So its estimate must
    also lie within each of those intervals, and every stray failure must have been followed up.
    """

    steps: int = 3

    def __post_init__(self) -> None:
        require_count("steps", self.steps)

    def is_met(self, situation: Situation) -> bool:
        def within(share: float, steps: int) -> bool:
            recent = situation.widths[-steps:]
            return len(recent) == steps and max(recent) <= share * situation.rtol

        if situation.context.model.is_joint:
            is_steady = within(1.0, 1) and within(JITTER, self.steps)
            return is_steady or within(0.5, max(self.steps - 1, 2))
        if not within(1.0, self.steps):
            return False
        now = situation.history[-1].probability
        intervals = [step.interval for step in situation.history[-self.steps :] if step.interval]
        steady = all(low <= now <= high for low, high in intervals)
        return steady and not len(open_strays(situation.context))


@dataclass(frozen=True)
class CriterionThreshold:
    """No candidate scores above `value`. AK-MCS's rule, that U is at least 2, is -2."""

    value: float

    def __post_init__(self) -> None:
        require_number("value", self.value)

    def is_met(self, situation: Situation) -> bool:
        return bool((situation.scores() <= self.value).all())


@dataclass(frozen=True)
class _Agreement:
    tolerance: float = 0.05
    of: Literal["probability", "beta"] = "probability"

    def __post_init__(self) -> None:
        require_fraction("tolerance", self.tolerance)
        if self.of not in ("probability", "beta"):
            raise unknown_name("quantity", self.of, ["probability", "beta"])

    def _agree(self, probabilities: list[float]) -> bool:
        """Whether their range is within the tolerance, as a share of the last."""
        if min(probabilities) <= 0:
            return False
        values = [
            float(special.ndtri(min(p, 1))) if self.of == "beta" else p for p in probabilities
        ]
        reach = max(values) - min(values)
        return math.isfinite(reach) and reach <= self.tolerance * abs(values[-1])


@dataclass(frozen=True)
class BandWidth(_Agreement):
    """The probability, or beta, hardly moves with the surrogate shifted by `band` of its errors."""

    band: float = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_band(self.band)

    def is_met(self, situation: Situation) -> bool:
        region = situation.context.region
        mean, std = situation.context.model.predict(region.points)
        shifts = (self.band, -self.band, 0.0)
        return self._agree([float(region.weights[mean + k * std < 0].sum()) for k in shifts])


@dataclass(frozen=True)
class Stability(_Agreement):
    """The probability, or beta, has hardly moved over this many `steps`."""

    steps: int = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("steps", self.steps, 2)

    def is_met(self, situation: Situation) -> bool:
        recent = [step.probability for step in situation.history[-self.steps :]]
        return len(recent) == self.steps and self._agree(recent)


@dataclass(frozen=True)
class WholeBudget:
    """Only the budget ends the study, so that methods can be compared at equal calls."""

    def is_met(self, situation: Situation) -> bool:
        return False


class AllOf:
    """Every one of the rules is met."""

    def __init__(self, *rules: StoppingRule) -> None:
        if not rules or any(isinstance(r, type) or not isinstance(r, StoppingRule) for r in rules):
            raise InputError(f"Give stopping rules, such as IntervalWidth(), not {rules!r}.")
        self.rules = rules

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self.rules))})"

    def is_met(self, situation: Situation) -> bool:
        return all(rule.is_met(situation) for rule in self.rules)


class AnyOf(AllOf):
    """At least one of the rules is met."""

    def is_met(self, situation: Situation) -> bool:
        return any(rule.is_met(situation) for rule in self.rules)
