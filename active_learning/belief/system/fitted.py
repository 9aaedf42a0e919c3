"""A study's surrogates for many outputs, in the user's units."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.system.fit import SystemFit
from surrogate_rare.active_learning.belief.system.response import Response
from surrogate_rare.active_learning.belief.system.table import Learned
from surrogate_rare.errors import InputError
from surrogate_rare.problem import Problem
from surrogate_rare.simulators.layout import Outputs
from surrogate_rare.tensors import normal_cdf, one_thread, to_numpy, to_tensor


@dataclass(frozen=True, repr=False, eq=False)
class FittedSystem:
    """It is accurate near the likely part of the failure boundary, and may be poor elsewhere."""

    problem: Problem
    fit: SystemFit
    _learn_outputs: Callable[[], Learned]
    _step: Any = None  # the study's last, on which other laws can be tried

    def __repr__(self) -> str:
        return f"FittedSystem({self.fit.describe()})"

    def predict(self, x: Any) -> tuple[Outputs, Outputs]:
        """The outputs, as the model returns them, and their standard deviations."""
        u, layout = self._standard(x), self.fit.runs.raw.layout
        low, middle, high = (to_numpy(self._outputs(u, shift)) for shift in (-1.0, 0.0, 1.0))
        return layout.unflatten(middle), layout.unflatten(np.abs(high - low) / 2)

    def chance_of_failure(self, x: Any) -> np.ndarray:
        """How likely the surrogates think it that the system would fail at each point."""
        if self.fit.runs.threshold is None:
            raise InputError("A quantile study has no threshold. Use predict.")
        mean, std = self.fit.margin(0.0).predict(self._standard(x))
        return to_numpy(normal_cdf(-mean / std))

    def leave_one_out(self) -> NoReturn:
        raise InputError("leave_one_out is for one output. Fit an sr.Kriging to the one you want.")

    def save(self, path: Any) -> NoReturn:
        raise InputError(
            "Surrogates of many outputs are not saved on their own. Keep the study's journal: "
            "running again rebuilds them with no new call."
        )

    def _outputs(self, u: Tensor, shift: float) -> Tensor:
        limits = self.fit.runs.limits
        if self.problem.response is not None:
            return self._rest.values(u, shift)
        size, columns = limits.layout.size, torch.as_tensor(limits.columns, device=u.device)
        covered = len(columns.unique()) == size
        outputs = u.new_empty(len(u), size) if covered else self._rest.values(u, shift).clone()
        outputs[:, columns] = self.fit.learned.values(u, shift) * to_tensor(limits.signs, u.device)
        return outputs

    @cached_property
    def _rest(self) -> Learned:
        """Outputs that the study had no use for are learned only when they are asked for."""
        if isinstance(first := self.fit.groups[0], Response):
            return first.outputs
        with one_thread():
            return self._learn_outputs()

    def _standard(self, x: Any) -> Tensor:
        space = self.problem.space
        return to_tensor(space.to_standard(space.as_points(x)), self.fit.runs.points.device)
