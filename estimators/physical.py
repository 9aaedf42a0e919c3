"""Estimators with options or results in the user's own names and units."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.errors import InputError, unknown_name
from surrogate_rare.estimators.base import Estimator
from surrogate_rare.estimators.on_simulator import OnSimulator
from surrogate_rare.inputs.marginal import Marginal
from surrogate_rare.inputs.space import InputSpace
from surrogate_rare.job import Job
from surrogate_rare.problem import Problem
from surrogate_rare.result import Result
from surrogate_rare.tensors import to_tensor


class InPhysicalUnits(ABC):
    """A method that needs the problem itself before it can work in standard normal space."""

    default_budget = OnSimulator.default_budget

    @abstractmethod
    def translated(self, problem: Problem) -> Estimator:
        """The estimator for this problem. Bad options are refused here, before any run."""

    def solve(self, job: Job) -> Result:
        return OnSimulator(self.translated(job.problem)).solve(job)


def independent_input(option: str, name: str, space: InputSpace) -> tuple[int, Marginal]:
    """The axis of standard normal space that is this input and nothing else, and its law."""
    if name not in space.laws:
        raise unknown_name(f"random input in {option}:", name, space.laws)
    law = space.laws[name]
    tied = set(space.dependence.names)
    tied.update(parent for each in space.laws.values() for parent in getattr(each, "parents", ()))
    if name in tied or not isinstance(law, Marginal):
        raise InputError(f"{option}: {name!r} must be independent of the other inputs.")
    if not law.is_continuous:
        raise InputError(f"{option}: {name!r} is discrete. Name a continuous input.")
    return list(space.laws).index(name), law


def as_rows(option: str, given: Any, dimension: int, device: torch.device) -> Tensor:
    """An option that holds one point of standard normal space, or several."""
    try:
        rows = torch.atleast_2d(to_tensor(given, device))
    except (TypeError, ValueError):
        rows = to_tensor(np.empty((0, 0)), device)
    if rows.ndim != 2 or rows.shape[1] != dimension or not rows.isfinite().all() or not len(rows):
        raise InputError(
            f"{option} needs {dimension} finite numbers a row, one for each random input, in "
            f"standard deviations. It is {given!r}."
        )
    return rows


def require_budget(method: str, budget: int, least: int) -> None:
    if budget < least:
        raise InputError(
            f"budget {budget} is too small for {method}. "
            f"Give at least {least}, or use a surrogate method."
        )
