"""The gradients that come with a search's runs, and the runs that test them."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.estimators.base import LimitState
from surrogate_rare.simulators.gradient_checks import Pairs, telling_step
from surrogate_rare.tensors import to_numpy, to_tensor


class GivenGradients:
    """`measure` runs `limit_state` at some points, for its values and slopes."""

    def __init__(
        self,
        measure: Callable[[Tensor], tuple[Tensor, Tensor]],
        limit_state: LimitState,
        device: torch.device,
    ) -> None:
        self._measure, self._limit_state, self._device = measure, limit_state, device
        self._known: dict[bytes, tuple[float, np.ndarray]] = {}
        self._pairs: list[tuple[np.ndarray, float, np.ndarray]] = []

    def value(self, point: np.ndarray) -> float:
        """Makes a run, and keeps its gradient."""
        value, slopes = self._measure(to_tensor(point[None], self._device))
        if value.isfinite().all() and slopes.isfinite().all():
            self._known[point.tobytes()] = float(value), to_numpy(slopes[0])
        return float(value)

    def at(self, point: np.ndarray) -> np.ndarray | None:
        known = self._known.get(point.tobytes())
        return known[1] if known and self._limit_state.has_slopes else None

    def holds_at(self, point: np.ndarray) -> bool:
        """Whether there is a gradient, and a run beside it, or three in doubt, bear it out."""
        given = self._limit_state.slopes
        if given is None or (slopes := self.at(point)) is None:
            return False
        while True:
            move = telling_step(slopes[None], len(self._pairs))
            rise = self.value(point + move) - self._known[point.tobytes()][0]
            if (beside := self.at(point + move)) is None:
                return False
            self._pairs.append((move, rise, np.stack([slopes, beside])))
            moves, rises, ends = map(np.array, zip(*self._pairs, strict=True))
            if fault := (pairs := Pairs(moves, rises, ends)).fault():
                given.faults.append(fault)
            if not pairs.n_wanted:
                return not fault and bool(slopes.any())
