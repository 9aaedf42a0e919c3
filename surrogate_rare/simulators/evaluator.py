"""The one place where the simulator is called, counted and capped."""

from collections import deque
from concurrent.futures import Executor
from os import PathLike
from typing import Any, Self

import numpy as np

from surrogate_rare.errors import InputError, SimulatorError
from surrogate_rare.problem import Problem
from surrogate_rare.simulators.models import PointModel, Runs, run_model

KEPT_VALUES = 2_000_000  # runs beyond this many numbers are counted but not held in memory
CRASHES_BEFORE_GIVING_UP = 5


class BudgetExceededError(RuntimeError):
    """A method asked for more runs than the budget allows, which is a fault in the method."""


class Evaluator:
    """Runs the model within a budget, and keeps the runs.

    `evaluate` blocks until every point has run. `submit` and `collect` let the caller choose new
    points while others are under way. `record` takes runs that were made elsewhere.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        budget: int | None,
        executor: Executor | None = None,
        journal: str | PathLike[str] | None = None,
    ) -> None:
        for option, value in (("executor", executor), ("journal", journal)):
            if value is not None:
                raise InputError(f"{option} is not supported. Leave it out.")
        self.problem, self.budget = problem, budget
        self.n_calls = 0
        self.n_crashes = 0
        self._waiting: deque[np.ndarray] = deque()
        self._kept: list[Runs] = []
        self._states: dict[str, Any] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._waiting.clear()

    @property
    def n_pending(self) -> int:
        return sum(map(len, self._waiting))

    @property
    def remaining(self) -> float:
        return np.inf if self.budget is None else self.budget - self.n_calls - self.n_pending

    @property
    def runs(self) -> Runs:
        """The runs kept so far, in the order they finished."""
        if len(self._kept) != 1:
            self._kept = [self._joined(self._kept)]
        return self._kept[0]

    def evaluate(self, x: np.ndarray) -> np.ndarray:
        """Outputs at the physical points `x`, in order; NaN where a run crashed."""
        self.submit(x)
        return self._joined([self.collect() for _ in range(len(self._waiting))]).y

    def submit(self, x: np.ndarray) -> None:
        if self.problem.model is None:
            raise InputError("model is None. Give one, or make the runs by hand with sr.Study.")
        if len(x) > self.remaining:
            raise BudgetExceededError(f"{len(x)} runs were asked for, with {self.remaining} left.")
        if isinstance(self.problem.model, PointModel):
            self._waiting.extend(x[:, None])
        elif len(x):
            self._waiting.append(x)

    def collect(self) -> Runs:
        """Wait for the next submitted runs to finish."""
        runs = run_model(self.problem.model, self.problem.space.names, self._waiting.popleft())
        self.record(runs)
        enough = min(CRASHES_BEFORE_GIVING_UP, self.budget or CRASHES_BEFORE_GIVING_UP)
        if self.n_crashes == self.n_calls >= enough:
            raise SimulatorError(
                f"The first {self.n_calls} runs all crashed. The last said: "
                f"{runs.crashes[len(runs.y) - 1]}"
            )
        return runs

    def record(self, runs: Runs) -> None:
        room = KEPT_VALUES // len(self.problem.space.names) - self.n_calls
        if room > 0:
            crashes = {row: reason for row, reason in runs.crashes.items() if row < room}
            self._kept.append(Runs(runs.x[:room].copy(), runs.y[:room].copy(), crashes))
        self.n_calls += len(runs.y)
        self.n_crashes += len(runs.crashes)

    def load_state(self, key: str) -> Any:
        """What a method last saved under `key`, so that it resumes where it was; else `None`."""
        return self._states.get(key)

    def save_state(self, key: str, state: Any) -> None:
        """`state` is plain data that JSON can hold."""
        self._states[key] = state

    def _joined(self, parts: list[Runs]) -> Runs:
        starts = np.cumsum([0, *(len(part.y) for part in parts)]).tolist()
        return Runs(
            np.concatenate([np.empty((0, len(self.problem.space.names))), *(p.x for p in parts)]),
            np.concatenate([np.empty(0), *(part.y for part in parts)]),
            {
                start + row: reason
                for start, part in zip(starts, parts, strict=False)
                for row, reason in part.crashes.items()
            },
        )
