"""The one place where the simulator is called, counted, capped and journalled."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack
from os import PathLike
from typing import Any, Self

import numpy as np

from surrogate_rare.errors import InputError, SimulatorError, require_count, warn
from surrogate_rare.problem import Problem
from surrogate_rare.simulators.calls import Calls, Task
from surrogate_rare.simulators.earlier import EarlierRuns
from surrogate_rare.simulators.journal import JournalFile
from surrogate_rare.simulators.ledger import Ledger
from surrogate_rare.simulators.models import PointModel, fingerprint
from surrogate_rare.simulators.runs import Runs
from surrogate_rare.simulators.states import States

CRASHES_BEFORE_GIVING_UP = 5
COST_DIGITS = 9  # so that twenty runs at 0.05 cost one run, and no more


class BudgetExceededError(RuntimeError):
    """A method asked for more runs than the budget allows, which is a fault in the method."""


class NotInJournalError(InputError):
    """A method that was replayed from a read-only journal needs a run that it does not hold."""


class Evaluator:
    """Runs the model within a budget, and keeps the runs.

    `evaluate` blocks until every point has run. `submit` and `collect` let the caller choose new
    points while others are under way. `record` takes runs that were made elsewhere.

    A method resumes from a journal in one of two ways. It may replay its seed: points that the
    journal holds are answered from it, and count as calls. Or it calls `adopt_journal` first.

    A `level` above 0 is that coarse model. Where there is none to give, the full model is meant.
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
        self._n_inputs = len(problem.space.names)
        levels = [(problem.model, 1.0), *problem.coarse]
        self.ledgers = [Ledger(problem, *each, level, seed) for level, each in enumerate(levels)]
        self._full = self.ledgers[0]
        self._early_crashes: list[int] | None = []  # their rows; `None` once any run has worked
        self._journal: JournalFile | None = None
        self.warnings: list[str] = []  # said already, and to be repeated with the result
        self._has_departed = False
        self._calls = Calls(
            [model for model, _ in levels],
            problem.space.names,
            executor,
            None if workers is None else require_count("workers", workers),
            lambda runs, level: self.ledgers[level].commit(runs),
        )
        with ExitStack() as on_error:
            on_error.callback(self.close)
            if journal is not None:
                self._journal = JournalFile(journal)
                self._open(self._journal)
            on_error.pop_all()
        self._states = States(problem.space, self._journal)

    def _open(self, journal: JournalFile) -> None:
        model, space = self.problem.model, self.problem.space

        def run(x: np.ndarray, seed: int) -> Runs:
            if model is None:
                raise InputError("recheck needs a model to run, and this study has none.")
            return self._calls.run_aside(x, max(seed, 1) if self._full.is_seeded else None, 0)

        def recheck(runs: Runs) -> None:
            EarlierRuns(space, runs).recheck(run, journal.path)

        check = recheck if journal.options.recheck else None
        journal.bind(space.names, fingerprint(model, space.names), check)
        self._full.open(journal, 0)
        if self.problem.coarse:
            self._open_coarse(journal)

    def _open_coarse(self, journal: JournalFile) -> None:
        names = self.problem.space.names
        found = journal.bind_coarse(
            [(fingerprint(model, names), cost) for model, cost in self.problem.coarse]
        )
        for ledger, stored_level in zip(self.ledgers[1:], found.levels, strict=True):
            ledger.open(journal, stored_level)
        for level, changes in found.replaced.items():
            self._warn(
                f"Coarse model {level} is not the one whose runs {journal.path} holds: "
                f"{', '.join(changes[:3])} changed. It starts afresh. Those runs are kept, and "
                "count again if the model is put back."
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, _: object) -> None:
        try:
            # No fault, in a method, a call or the journal, may cost the hour-long runs under way.
            if isinstance(error, Exception) and self._journal:
                self._calls.let_running_finish()
        finally:
            self.close()
            if self._journal:
                self._journal.raise_if_several_unwritten(error)

    def close(self) -> None:
        """End the runs under way, and release the journal."""
        try:
            self._calls.stop()
        finally:
            if self._journal:
                self._journal.close()

    @property
    def n_calls(self) -> int:
        return self._full.kept.n_runs

    @property
    def n_crashes(self) -> int:
        """The runs that lack any value."""
        return self._full.kept.n_crashed

    @property
    def n_pending(self) -> int:
        """The runs under way, at any level."""
        return sum(self._calls.n_pending)

    @property
    def n_workers(self) -> int:
        """How many runs can be under way at once. On a cluster this changes over time."""
        return self._calls.workers.count if self._calls.workers else 1

    @property
    def counts(self) -> tuple[int, ...]:
        """The runs kept, by level."""
        return tuple(len(each.runs) for each in self.ledgers)

    @property
    def cost(self) -> float:
        """Of the finished runs at all levels, in runs of the full model."""
        return self.cost_of([each.kept.n_runs for each in self.ledgers])

    @property
    def coarse_cost(self) -> float:
        return round(self.cost - self.n_calls, COST_DIGITS)

    def cost_of(self, counts: Sequence[int]) -> float:
        """Of so many runs at each level."""
        costs = (n * each.cost for n, each in zip(counts, self.ledgers, strict=True))
        return round(sum(costs), COST_DIGITS)

    @property
    def remaining(self) -> float:
        """The runs of the full model that the budget still allows."""
        return np.inf if self.budget is None else max(0, math.floor(self._unspent))

    @property
    def _unspent(self) -> float:
        budget = np.inf if self.budget is None else self.budget
        return round(budget - self.cost - self.cost_of(self._calls.n_pending), COST_DIGITS)

    @property
    def runs(self) -> Runs:
        """The runs kept so far: as they were collected, and in `evaluate`'s own order."""
        return self._full.runs

    def coarse_runs(self) -> list[Runs]:
        return [each.runs for each in self.ledgers[1:]]

    @property
    def earlier_points(self) -> np.ndarray:
        """Those that the journal held when it was opened, in their order."""
        return self._full.earlier_points

    def adopt_journal(self) -> None:
        """Take the journal's earlier runs as our own, less those the inputs can no longer give."""
        for ledger in self.ledgers:
            ledger.adopt_earlier()

    def evaluate(self, x: np.ndarray) -> Any:
        """`Outputs` at the physical points `x`, in order; NaN where a value is missing."""
        return self.run_all(x).y

    def run_all(self, x: np.ndarray) -> Runs:
        """The same, as runs."""
        self._enqueue(x, n_calls=4 * self.n_workers if self._calls.workers else 1)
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
            done = self._full.count(parts[0])
        return done if len(done) == len(x) else done.take(np.arange(len(done) - len(x), len(done)))

    def submit(self, x: np.ndarray, level: int = 0) -> None:
        self._enqueue(x, len(x) if self._calls.workers else 1, level)

    def collect(self) -> Runs:
        """Wait for the next submitted runs to finish. Returns the full model's among them."""
        if not self.n_pending:
            raise RuntimeError("collect() was called with no run under way.")
        parts: list[Runs] = []
        while True:
            task, runs, misfit = self._next_fitted()
            runs = self.ledgers[task.level].count(runs)
            if not task.level:
                parts.append(runs)
                self._stop_if_misfit(misfit)
                self._give_up_if_hopeless(task, runs)
            if not self._calls.has_finished:
                return Runs.joined(parts, self._n_inputs)

    def record(self, runs: Runs, replacing: np.ndarray | None = None, level: int = 0) -> None:
        """In the journal, crashes at the points `replacing` are set aside in the same write."""
        self.ledgers[level].record(runs, replacing)

    def withdraw(
        self,
        rows: Sequence[int],
        reason: str,
        then: Callable[[], None] = lambda: None,
        level: int = 0,
    ) -> Runs:
        """Take some of `runs` back. `then` may record others, in the same write."""
        gone = self.ledgers[level].withdraw(rows, reason, then)
        self._states.forget_conclusions()
        return gone

    def load_state(self, key: str) -> Any:
        """What a method last saved under `key`, so that it resumes where it was; else `None`."""
        return self._states.load(key)

    def save_state(self, key: str, state: Any) -> None:
        """`state` is plain data that JSON can hold."""
        self._states.save(key, state)

    def _enqueue(self, x: np.ndarray, n_calls: int, level: int = 0) -> None:
        """A function of arrays gets `x` in `n_calls` parts; any other model, a point at a time."""
        ledger = self.ledgers[level]
        if ledger.model is None or self._full.model is None:
            raise InputError("model is None. Give one, or make the runs by hand with sr.Study.")
        if len(x) and round(len(x) * ledger.cost, COST_DIGITS) > self._unspent:
            raise BudgetExceededError(f"{len(x)} runs were asked for, with {self.remaining} left.")
        rows = ledger.next_rows(len(x))
        if ledger.earlier:
            known, runs = ledger.earlier.replay(x)
            if known.any():
                self._calls.add_finished(Task(rows[known], runs.x, level=level), runs)
                x, rows = x[~known], rows[~known]
        if not len(x):
            return
        if self._journal and self._journal.options.read_only:
            raise NotInJournalError(f"{self._journal.path} lacks runs that this method needs.")
        self._say_if_departing()
        size = 1 if isinstance(ledger.model, PointModel) else -(-len(x) // n_calls)
        blocks = ((rows[at : at + size], x[at : at + size].copy()) for at in range(0, len(x), size))
        self._calls.add([Task(at, each, ledger.seed_for(each), level) for at, each in blocks])

    def _say_if_departing(self) -> None:
        """A replay that goes as before has used all the journal's runs before it needs more."""
        earlier = self._full.earlier
        if self._journal and earlier and not self._has_departed and earlier.n_unused:
            self._has_departed = True
            self._warn(
                f"After {self.n_calls} runs the method departs from {self._journal.path}, with "
                f"{earlier.n_unused} of its {len(earlier.runs)} runs unused. New runs "
                "are paid for on top of those. The method, its seed, the budget, the problem or a "
                "library's version differs."
            )

    def _warn(self, text: str) -> None:
        self.warnings.append(text)
        warn(text)

    def _next_fitted(self) -> tuple[Task, Runs, str | None]:
        """The next call in the layout of those before it, and why it does not fit, if so."""
        task, runs = self._calls.next()
        return task, *self.ledgers[task.level].outputs.admit(runs)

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

    def _give_up_if_hopeless(self, task: Task, runs: Runs) -> None:
        if not runs.lost.all() or self._full.kept.n_lost < self.n_calls:
            self._early_crashes = None
        if self._early_crashes is None:
            return
        self._early_crashes += task.rows.tolist()
        # Crashes come back sooner than good runs, so judge by those that were started first.
        enough = min(CRASHES_BEFORE_GIVING_UP, self.budget or CRASHES_BEFORE_GIVING_UP)
        if set(range(enough)) <= set(self._early_crashes):
            self._calls.stop()
            if self._journal and not self._journal.options.read_only:
                self._journal.give_up()
            raise SimulatorError(
                f"The first {len(self._early_crashes)} runs all crashed. The last said: "
                f"{runs.crashes[len(runs) - 1]}"
            )
