"""The one place where the simulator is called, counted, capped and journalled."""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from os import PathLike
from queue import SimpleQueue
from typing import Any, Self

import numpy as np

from surrogate_rare.errors import InputError, SimulatorError, require_count, warn
from surrogate_rare.problem import Problem
from surrogate_rare.simulators.earlier import EarlierRuns
from surrogate_rare.simulators.journal import JournalFile
from surrogate_rare.simulators.kept import KeptRuns
from surrogate_rare.simulators.models import PointModel, fingerprint, run_model, takes_seed
from surrogate_rare.simulators.runs import KnownOutputs, Runs
from surrogate_rare.simulators.seeds import Seeds
from surrogate_rare.simulators.states import States
from surrogate_rare.simulators.workers import Workers

CRASHES_BEFORE_GIVING_UP = 5
MAX_HANDED_OUT = 2048  # calls given to an executor at once; the rest wait here


class BudgetExceededError(RuntimeError):
    """A method asked for more runs than the budget allows, which is a fault in the method."""


class NotInJournalError(InputError):
    """A method that was replayed from a read-only journal needs a run that it does not hold."""


@dataclass(frozen=True, eq=False)
class _Task:
    """One call of the model. `rows` places its points among all those ever submitted."""

    rows: np.ndarray
    x: np.ndarray
    seed: int | None = None


class Evaluator:
    """Runs the model within a budget, and keeps the runs.

    `evaluate` blocks until every point has run. `submit` and `collect` let the caller choose new
    points while others are under way. `record` takes runs that were made elsewhere.

    A method resumes from a journal in one of two ways. It may replay its seed: points that the
    journal holds are answered from it, and count as calls. Or it calls `adopt_journal` first.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        budget: int | None,
        executor: Executor | None = None,
        journal: str | PathLike[str] | None = None,
        workers: int | None = None,
        seed: int = 0,
    ) -> None:
        self.problem, self.budget = problem, budget
        self.n_pending = 0
        self._n_inputs = len(problem.space.names)
        self._kept = KeptRuns(self._n_inputs)
        self._outputs = KnownOutputs()
        self._is_seeded = takes_seed(problem.model, problem.space.names, bool(problem.noise))

        self._n_submitted = 0
        self._waiting: deque[_Task] = deque()
        self._running: dict[_Task, Future[Runs]] = {}
        self._finished: SimpleQueue[tuple[_Task, Runs | BaseException]] = SimpleQueue()
        self._delivery = threading.Condition()
        self._closed = self._is_rechecking = False
        self._early_crashes: list[int] | None = []  # their rows; `None` once any run has worked

        self._workers: Workers | None = None
        self._journal: JournalFile | None = None
        self._earlier: EarlierRuns | None = None
        self.warnings: list[str] = []  # said already, and to be repeated with the result
        count = None if workers is None else require_count("workers", workers)
        with ExitStack() as on_error:
            on_error.callback(self.close)
            if executor is not None or (count or 1) > 1:
                self._workers = Workers(problem.model, problem.space.names, executor, count)
            if journal is not None:
                self._journal = JournalFile(journal)
                self._open(self._journal)
            on_error.pop_all()
        self._states = States(problem.space, self._journal)
        self._seeds = Seeds(seed, self.earlier_points)

    def _open(self, journal: JournalFile) -> None:
        model, space = self.problem.model, self.problem.space

        def run(x: np.ndarray, seed: int) -> Runs:
            if model is None:
                raise InputError("recheck needs a model to run, and this study has none.")
            given = max(seed, 1) if self._is_seeded else None
            if self._workers:
                return self._workers.outcome(self._workers.start(x, given), x)
            return run_model(model, space.names, x, given)

        def recheck(runs: Runs) -> None:
            self._is_rechecking = True
            EarlierRuns(space, runs).recheck(run, journal.path)
            self._is_rechecking = False

        check = recheck if journal.options.recheck else None
        journal.bind(space.names, fingerprint(model, space.names), check)
        if len(runs := journal.runs()):
            is_random = self._is_seeded or bool(self.problem.noise)
            self._earlier = EarlierRuns(space, runs, each_once=is_random)
            self._outputs.require(runs)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, _: object) -> None:
        try:
            # No fault, in a method, a call or the journal, may cost the hour-long runs under way.
            if isinstance(error, Exception):
                self._let_running_calls_finish()
        finally:
            self.close()
            if self._journal:
                self._journal.raise_if_several_unwritten(error)

    def close(self) -> None:
        """End the runs under way, and release the journal."""
        try:
            self._stop_running()
        finally:
            if self._journal:
                self._journal.close()

    @property
    def n_calls(self) -> int:
        return self._kept.n_runs

    @property
    def n_crashes(self) -> int:
        """The runs that lack any value."""
        return self._kept.n_crashed

    @property
    def n_workers(self) -> int:
        """How many runs can be under way at once. On a cluster this changes over time."""
        return self._workers.count if self._workers else 1

    @property
    def remaining(self) -> float:
        if self.budget is None:
            return np.inf
        return max(0, self.budget - self.n_calls - self.n_pending)

    @property
    def runs(self) -> Runs:
        """The runs kept so far: as they were collected, and in `evaluate`'s own order."""
        return self._kept.runs

    @property
    def earlier_points(self) -> np.ndarray:
        """Those that the journal held when it was opened, in their order."""
        return self._earlier.runs.x if self._earlier else np.empty((0, self._n_inputs))

    def adopt_journal(self) -> None:
        """Take the journal's earlier runs as our own, less those the inputs can no longer give."""
        earlier, self._earlier = self._earlier, None
        if earlier:
            self._count(earlier.possible(apart_from=self.runs.x))

    def evaluate(self, x: np.ndarray) -> Any:
        """`Outputs` at the physical points `x`, in order; NaN where a value is missing."""
        return self.run_all(x).y

    def run_all(self, x: np.ndarray) -> Runs:
        """The same, as runs."""
        self._enqueue(x, n_calls=4 * self.n_workers if self._workers else 1)
        parts, rows = [], [np.empty(0, dtype=int)]
        try:
            while self.n_pending:
                task, runs, misfit = self._next_fitted()
                parts.append(runs)
                rows.append(task.rows)
                self._stop_if_misfit(misfit)
                self._give_up_if_hopeless(task, runs)
        finally:
            if len(parts) != 1:
                order = np.argsort(np.concatenate(rows), kind="stable")
                parts = [Runs.joined(parts, self._n_inputs).take(order)]
            done = self._count(parts[0])
        return done if len(done) == len(x) else done.take(np.arange(len(done) - len(x), len(done)))

    def submit(self, x: np.ndarray) -> None:
        self._enqueue(x, n_calls=len(x) if self._workers else 1)

    def collect(self) -> Runs:
        """Wait for the next submitted runs to finish. Returns all that have finished by then."""
        if not self.n_pending:
            raise RuntimeError("collect() was called with no run under way.")
        parts: list[Runs] = []
        while not parts or not self._finished.empty():
            task, runs, misfit = self._next_fitted()
            parts.append(self._count(runs))
            self._stop_if_misfit(misfit)
            self._give_up_if_hopeless(task, runs)
        return Runs.joined(parts, self._n_inputs)

    def record(self, runs: Runs, replacing: np.ndarray | None = None) -> None:
        """In the journal, crashes at the points `replacing` are set aside in the same write."""
        self._outputs.require(runs)
        if self._journal and len(runs):
            self._journal.append(runs, replacing)
        self._count(runs)

    def withdraw(
        self, rows: Sequence[int], reason: str, then: Callable[[], None] = lambda: None
    ) -> Runs:
        """Take some of `runs` back. `then` may record others, in the same write."""
        runs = self.runs
        for row in rows:
            if not 0 <= row < len(runs):
                raise InputError(f"There is no run {row + 1}. They count from 1 to {len(runs)}.")
        is_gone = np.isin(np.arange(len(runs)), rows)
        before, self._kept = self._kept, KeptRuns(self._n_inputs)
        self._kept.add(runs.take(~is_gone))
        try:
            self._journal.withdraw(runs.take(is_gone), reason, then) if self._journal else then()
        except BaseException:
            self._kept = before
            raise
        self._states.forget_conclusions()
        return runs.take(is_gone)

    def load_state(self, key: str) -> Any:
        """What a method last saved under `key`, so that it resumes where it was; else `None`."""
        return self._states.load(key)

    def save_state(self, key: str, state: Any) -> None:
        """`state` is plain data that JSON can hold."""
        self._states.save(key, state)

    def _enqueue(self, x: np.ndarray, n_calls: int) -> None:
        """A function of arrays gets `x` in `n_calls` parts; any other model, a point at a time."""
        if self.problem.model is None:
            raise InputError("model is None. Give one, or make the runs by hand with sr.Study.")
        if len(x) > self.remaining:
            raise BudgetExceededError(f"{len(x)} runs were asked for, with {self.remaining} left.")
        rows = self._n_submitted + np.arange(len(x))
        self._n_submitted += len(x)
        self.n_pending += len(x)
        if self._earlier:
            known, runs = self._earlier.replay(x)
            if known.any():
                self._finished.put((_Task(rows[known], runs.x), runs))
                x, rows = x[~known], rows[~known]
        if not len(x):
            return
        if self._journal and self._journal.options.read_only:
            raise NotInJournalError(f"{self._journal.path} lacks runs that this method needs.")
        self._say_if_departing()
        size = 1 if isinstance(self.problem.model, PointModel) else -(-len(x) // n_calls)
        for at in range(0, len(x), size):
            points = x[at : at + size].copy()
            seed = self._seeds.next_for(points) if self._is_seeded else None
            self._waiting.append(_Task(rows[at : at + size], points, seed))
        self._hand_out()

    def _say_if_departing(self) -> None:
        """A replay that goes as before has used all the journal's runs before it needs more."""
        if self._journal and self._earlier and not self.warnings and self._earlier.n_unused:
            self.warnings.append(
                f"After {self.n_calls} runs the method departs from {self._journal.path}, with "
                f"{self._earlier.n_unused} of its {len(self._earlier.runs)} runs unused. New runs "
                "are paid for on top of those. The method, its seed, the budget, the problem or a "
                "library's version differs."
            )
            warn(self.warnings[0])

    def _hand_out(self) -> None:
        while self._workers and self._waiting and len(self._running) < MAX_HANDED_OUT:
            task = self._waiting.popleft()
            future = self._workers.start(task.x, task.seed)
            with self._delivery:
                self._running[task] = future
            future.add_done_callback(partial(self._deliver, self._workers, task))

    def _deliver(self, workers: Workers, task: _Task, future: Future[Runs]) -> None:
        """In the executor's thread, so a run is on disk even while the method is busy fitting."""
        with self._delivery:
            outcome: Runs | BaseException
            if not self._closed:
                try:
                    outcome = workers.outcome(future, task.x)
                    self._commit(outcome)
                except BaseException as error:
                    outcome = error
                self._finished.put((task, outcome))
            del self._running[task]
            self._delivery.notify_all()

    def _next_fitted(self) -> tuple[_Task, Runs, str | None]:
        """The next call in the layout of those before it, and why it does not fit, if so."""
        task, runs = self._next_finished()
        return task, *self._outputs.admit(runs)

    def _stop_if_misfit(self, misfit: str | None) -> None:
        if misfit:
            kept = (
                f" The run is kept in {self._journal.path}, and counts as a crash when the study "
                "resumes. If the model now has other outputs, give another journal."
                if self._journal
                else ""
            )
            raise InputError(
                f"A run's outputs cannot be used: {misfit}. Give the same outputs in every run, "
                f"at fixed places or times, with NaN for any that is missing.{kept}"
            )

    def _next_finished(self) -> tuple[_Task, Runs]:
        self._hand_out()
        if self._workers or not self._finished.empty():
            task, outcome = self._finished.get()
            self.n_pending -= len(task.x)
            if isinstance(outcome, BaseException):
                raise outcome
            return task, outcome
        task = self._waiting.popleft()
        self.n_pending -= len(task.x)
        runs = run_model(self.problem.model, self.problem.space.names, task.x, task.seed)
        self._commit(runs)
        return task, runs

    def _let_running_calls_finish(self) -> None:
        if self._journal and self._running and not self._closed:
            with suppress(SimulatorError):  # the cluster is gone, and its runs with it
                n_workers = self.n_workers
                with self._delivery:
                    unstarted = list(self._running.values())[n_workers:]
                for future in reversed(unstarted):
                    future.cancel()
                with self._delivery:
                    self._delivery.wait_for(lambda: not self._running)

    def _stop_running(self) -> None:
        with self._delivery:
            if self._closed:
                return
            self._closed = True
            running = list(self._running.values())
        self._waiting.clear()
        self.n_pending = 0
        for future in running:
            future.cancel()
        if self._workers:
            self._workers.close(interrupt=bool(running) or self._is_rechecking)

    def _commit(self, runs: Runs) -> None:
        if self._journal and len(runs):
            self._journal.append(runs)

    def _count(self, runs: Runs) -> Runs:
        runs = runs.widened(self._outputs.layout)
        self._kept.add(runs)
        return runs

    def _give_up_if_hopeless(self, task: _Task, runs: Runs) -> None:
        if not runs.lost.all() or self._kept.n_lost < self.n_calls:
            self._early_crashes = None
        if self._early_crashes is None:
            return
        self._early_crashes += task.rows.tolist()
        # Crashes come back sooner than good runs, so judge by those that were started first.
        enough = min(CRASHES_BEFORE_GIVING_UP, self.budget or CRASHES_BEFORE_GIVING_UP)
        if set(range(enough)) <= set(self._early_crashes):
            self._stop_running()
            if self._journal and not self._journal.options.read_only:
                self._journal.give_up()
            raise SimulatorError(
                f"The first {len(self._early_crashes)} runs all crashed. The last said: "
                f"{runs.crashes[len(runs) - 1]}"
            )
