"""When to stop. Whether the result has converged is decided apart, from its interval."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from torch import Tensor

from surrogate_rare.active_learning.criteria.base import Context
from surrogate_rare.errors import require_count
from surrogate_rare.result import Step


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
    """The interval has been within the study's `rtol` for this many `steps` in a row."""

    steps: int = 3

    def __post_init__(self) -> None:
        require_count("steps", self.steps)

    def is_met(self, situation: Situation) -> bool:
        recent = situation.widths[-self.steps :]
        return len(recent) == self.steps and max(recent) <= situation.rtol
