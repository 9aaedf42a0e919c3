"""A user's own check, as a proposer."""

import copy
from typing import Any, Protocol, runtime_checkable

from torch import Tensor

from surrogate_rare.active_learning.proposers.base import Check
from surrogate_rare.active_learning.step import Step
from surrogate_rare.errors import InputError


@runtime_checkable
class OwnCheck(Protocol):
    def missing(self, step: Step, known: Tensor) -> Tensor:
        """The points, (m, d), that must run before the study stops, beside those `known`."""
        ...


class Guarded(Check):
    """Works on a copy of `check`, so that one method can serve many studies."""

    def __init__(self, check: OwnCheck, number: int) -> None:
        self._check: Any = copy.deepcopy(check)
        self._number = number

    @property
    def name(self) -> str:
        return f"{type(self._check).__name__} {self._number}"

    @property
    def state(self) -> Any:
        return getattr(self._check, "state", None)

    @state.setter
    def state(self, value: Any) -> None:
        self._check.state = value

    def missing(self, step: Step, known: Tensor) -> Tensor:
        points, width = self._check.missing(step, known), known.shape[1]
        is_table = isinstance(points, Tensor) and points.shape[1:] == (width,)
        if not (is_table and points.isfinite().all()):
            raise InputError(
                f"check {type(self._check).__name__} must return a tensor of finite points, of "
                f"shape (m, {width}). With none to run, return known[:0]."
            )
        return step.unrun(points.to(known).unique(dim=0), known)
