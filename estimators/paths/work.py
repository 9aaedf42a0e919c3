"""Running a method's blocks of paths: counted, on the executor, and kept in the journal."""

import math
import pickle
from collections.abc import Callable, Iterator
from concurrent.futures import as_completed
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import cloudpickle

from surrogate_rare.errors import InputError
from surrogate_rare.estimators.paths.ledger import Ledger
from surrogate_rare.process import Process
from surrogate_rare.randomness import Random
from surrogate_rare.simulators.journal import JournalFile
from surrogate_rare.simulators.models import fingerprint
from surrogate_rare.simulators.pools import Pool, WorkerDied, pool_on, workers_lost
from surrogate_rare.tensors import CPU

# Takes the process, a random stream, the most paths it may spend, and its own options. Returns
# plain data, with the paths it spent under "cost".
Block = Callable[..., dict[str, Any]]


@dataclass
class Work:
    process: Process
    budget: int
    seed: int
    batch_size: int | None
    pool: Pool | None
    journal: JournalFile | None
    n_calls: int = 0

    @cached_property
    def _ledger(self) -> Ledger | None:
        return None if self.journal is None else Ledger(self.journal, fingerprint)

    @property
    def remaining(self) -> int:
        return self.budget - self.n_calls

    def require(self, minimum: int, method: str) -> None:
        for field, value in (("budget", self.budget), ("batch_size", self.batch_size or minimum)):
            if value < minimum:
                raise InputError(
                    f"{field} {value} is too small for {method}. Give {minimum} or more."
                )

    def pilot(self, block: Block, size: int, **options: Any) -> dict[str, Any]:
        return self._run(block, [size], options)[0]

    def spend(self, block: Block, batch_size: int, **options: Any) -> list[dict[str, Any]]:
        """The rest of the budget, in blocks of equal size."""
        count = math.ceil(self.remaining / (self.batch_size or batch_size))
        size, extra = divmod(self.remaining, count)
        return self._run(block, [size + (each < extra) for each in range(count)], options)

    def _run(self, block: Block, sizes: list[int], options: dict[str, Any]) -> list[dict[str, Any]]:
        tasks = [
            _Task(block, self.seed, (self.n_calls, number), size, options)
            for number, size in enumerate(sizes)
        ]
        ledger = self._ledger
        done = {task: ledger and ledger.load(task.describe(self.process)) for task in tasks}
        if ledger and ledger.must_recheck and (kept := [task for task in tasks if done[task]]):
            for task, outcome in self._outcomes(kept[:1]):
                ledger.compare(done[task], outcome)
        missing = [task for task in tasks if not done[task]]
        if ledger and missing:
            ledger.before_paying()
        for task, outcome in self._outcomes(missing, keep=ledger):
            done[task] = outcome
        outcomes: list[Any] = list(done.values())
        self.n_calls += sum(outcome["cost"] for outcome in outcomes)
        return outcomes

    def _outcomes(
        self, tasks: list["_Task"], keep: Ledger | None = None
    ) -> Iterator[tuple["_Task", dict[str, Any]]]:
        def kept(task: _Task, outcome: dict[str, Any]) -> tuple[_Task, dict[str, Any]]:
            if keep:
                keep.save(task.describe(self.process), outcome)
            return task, outcome

        if self.pool is None:
            yield from (kept(task, task(self.process)) for task in tasks)
            return
        futures = {self.pool.start(cloudpickle.dumps(task)): task for task in tasks}
        failure: Exception | None = None
        try:
            for future in as_completed(futures):
                try:
                    yield kept(futures[future], future.result())
                except Exception as error:  # raised last, so that the others are kept
                    failure = failure or error
        finally:
            for future in futures:
                future.cancel()
        if failure:
            raise workers_lost(failure) if isinstance(failure, WorkerDied) else failure


@dataclass(frozen=True, eq=False)
class _Task:
    block: Block
    seed: int
    stream: tuple[int, int]
    size: int
    options: dict[str, Any]

    def __call__(self, process: Process) -> dict[str, Any]:
        random = Random(self.seed, CPU).stream("paths", *self.stream)
        return self.block(process, random, self.size, **self.options)

    def describe(self, process: Process) -> list[Any]:
        """Everything the outcome depends on, so that a block of another study is never reused."""
        return [self.block.__name__, vars(process), self.seed, self.stream, self.size, self.options]


def pool_for(process: Process, executor: Any) -> Pool:
    """By cloudpickle, so that a process may be made of lambdas, and each block has its own copy."""
    return pool_on(executor, partial(_run_packed, cloudpickle.dumps(process)))


def _run_packed(process: bytes, task: bytes) -> dict[str, Any]:
    return pickle.loads(task)(pickle.loads(process))
