"""Calls of the models, from the queue to the moment at which their runs are on disk."""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from queue import SimpleQueue
from typing import Any

import numpy as np

from surrogate_rare.errors import SimulatorError
from surrogate_rare.simulators.runs import Runs
from surrogate_rare.simulators.workers import Workers, run_level

MAX_HANDED_OUT = 2048  # calls given to an executor at once; the rest wait here


@dataclass(frozen=True, eq=False)
class Task:
    """One call of a model. `rows` places its points among all those ever submitted to that."""

    rows: np.ndarray
    x: np.ndarray
    seed: int | None = None
    level: int = 0


class Calls:
    """Of the `models`, by level. `commit` gets each call's runs and level, in any thread.

    With no executor and one worker, a call is made only when its outcome is waited for.
    """

    def __init__(
        self,
        models: Sequence[Any],
        names: Sequence[str],
        executor: Executor | None,
        count: int | None,
        commit: Callable[[Runs, int], None],
    ) -> None:
        self._models, self._names, self._commit = models, names, commit
        self.n_pending = [0] * len(models)  # runs, by level
        self._waiting: deque[Task] = deque()
        self._running: dict[Task, Future[Runs]] = {}
        self._finished: SimpleQueue[tuple[Task, Runs | BaseException]] = SimpleQueue()
        self._delivery = threading.Condition()
        self._closed = self._is_running_aside = False
        is_parallel = executor is not None or (count or 1) > 1
        self.workers = Workers(models, names, executor, count) if is_parallel else None

    @property
    def has_finished(self) -> bool:
        """Whether `next` would return without waiting."""
        return not self._finished.empty()

    def add(self, tasks: Sequence[Task]) -> None:
        for task in tasks:
            self.n_pending[task.level] += len(task.x)
        self._waiting.extend(tasks)
        self._hand_out()

    def add_finished(self, task: Task, runs: Runs) -> None:
        self.n_pending[task.level] += len(task.x)
        self._finished.put((task, runs))

    def next(self) -> tuple[Task, Runs]:
        """The next call to finish."""
        self._hand_out()
        if self.workers or self.has_finished:
            task, outcome = self._finished.get()
            self.n_pending[task.level] -= len(task.x)
            if isinstance(outcome, BaseException):
                raise outcome
            return task, outcome
        task = self._waiting.popleft()
        self.n_pending[task.level] -= len(task.x)
        runs = run_level(self._models, self._names, (task.x, task.seed, task.level))
        self._commit(runs, task.level)
        return task, runs

    def run_aside(self, x: np.ndarray, seed: int | None, level: int) -> Runs:
        """A call that is neither counted nor committed."""
        if not self.workers:
            return run_level(self._models, self._names, (x, seed, level))
        self._is_running_aside = True
        runs = self.workers.outcome(self.workers.start(x, seed, level), x)
        self._is_running_aside = False
        return runs

    def let_running_finish(self) -> None:
        if self.workers and self._running and not self._closed:
            with suppress(SimulatorError):  # the cluster is gone, and its runs with it
                n_workers = self.workers.count
                with self._delivery:
                    unstarted = list(self._running.values())[n_workers:]
                for future in reversed(unstarted):
                    future.cancel()
                with self._delivery:
                    self._delivery.wait_for(lambda: not self._running)

    def stop(self) -> None:
        with self._delivery:
            if self._closed:
                return
            self._closed = True
            running = list(self._running.values())
        self._waiting.clear()
        self.n_pending = [0] * len(self._models)
        for future in running:
            future.cancel()
        if self.workers:
            self.workers.close(interrupt=bool(running) or self._is_running_aside)

    def _hand_out(self) -> None:
        while self.workers and self._waiting and len(self._running) < MAX_HANDED_OUT:
            task = self._waiting.popleft()
            future = self.workers.start(task.x, task.seed, task.level)
            with self._delivery:
                self._running[task] = future
            future.add_done_callback(partial(self._deliver, self.workers, task))

    def _deliver(self, workers: Workers, task: Task, future: Future[Runs]) -> None:
        """In the executor's thread, so a run is on disk even while the method is busy fitting."""
        with self._delivery:
            outcome: Runs | BaseException
            if not self._closed:
                try:
                    outcome = workers.outcome(future, task.x)
                    self._commit(outcome, task.level)
                except BaseException as error:
                    outcome = error
                self._finished.put((task, outcome))
            del self._running[task]
            self._delivery.notify_all()
