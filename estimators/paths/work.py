"""Running a method's blocks of paths: counted, on the executor, and kept in the journal."""

import json
import math
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, as_completed
from dataclasses import dataclass
from typing import Any

import cloudpickle

from surrogate_rare.errors import InputError
from surrogate_rare.process import Process
from surrogate_rare.randomness import Random
from surrogate_rare.simulators.identity import digest
from surrogate_rare.simulators.journal import JournalFile
from surrogate_rare.simulators.models import fingerprint
from surrogate_rare.tensors import CPU

FORMAT_VERSION = 1  # of the blocks in a journal

# Takes the process, a random stream, the most paths it may spend, and its own options. Returns
# plain data, with the paths it spent under "cost".
Block = Callable[..., dict[str, Any]]


@dataclass
class Work:
    process: Process
    budget: int
    seed: int
    batch_size: int | None
    executor: Executor | None
    journal: JournalFile | None
    n_calls: int = 0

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
            _Task(block, self.process, self.seed, (self.n_calls, number), size, options)
            for number, size in enumerate(sizes)
        ]
        done = {task: self.journal and self.journal.load_state(task.key()) for task in tasks}
        for task, outcome in self._outcomes([task for task in tasks if not done[task]]):
            done[task] = outcome
            if self.journal:
                self.journal.save_state(task.key(), outcome)
        outcomes: list[Any] = list(done.values())
        self.n_calls += sum(outcome["cost"] for outcome in outcomes)
        return outcomes

    def _outcomes(self, tasks: list["_Task"]) -> Iterator[tuple["_Task", dict[str, Any]]]:
        if self.executor is None:
            yield from ((task, task()) for task in tasks)
            return
        futures: dict[Future, _Task] = {
            self.executor.submit(_run_packed, cloudpickle.dumps(task)): task for task in tasks
        }
        failure = None
        try:
            for future in as_completed(futures):
                if future.exception() is None:
                    yield futures[future], future.result()
                failure = failure or future.exception()  # raised last, so the others are kept
        finally:
            for future in futures:
                future.cancel()
        if failure:
            raise failure


@dataclass(frozen=True, eq=False)
class _Task:
    block: Block
    process: Process
    seed: int
    stream: tuple[int, int]
    size: int
    options: dict[str, Any]

    def __call__(self) -> dict[str, Any]:
        random = Random(self.seed, CPU).stream("paths", *self.stream)
        return self.block(self.process, random, self.size, **self.options)

    def key(self) -> str:
        """Everything the outcome depends on, so that a block of another study is never reused."""
        parts = [self.block.__name__, vars(self.process), self.seed, self.stream, self.size]
        text = json.dumps(
            [*parts, self.options],
            default=lambda value: fingerprint(value) if callable(value) else value.tolist(),
        )
        return f"paths/{FORMAT_VERSION}/{digest(text)}"


def _run_packed(task: bytes) -> dict[str, Any]:
    """A task travels to its worker by cloudpickle, so that a process may be made of lambdas."""
    return cloudpickle.loads(task)()
