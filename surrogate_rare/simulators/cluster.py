"""A pool on a Dask cluster. Only the workers need this package, and each gets the model once.

When workers die, Dask blames every call that it had given them, also those that were only
waiting. So each call reports when it starts, and is blamed only for deaths that it met alone.
"""

import pickle
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, InvalidStateError
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from typing import Any, Self

import cloudpickle

from surrogate_rare.errors import SimulatorError, require_extra
from surrogate_rare.simulators import processes
from surrogate_rare.simulators.pools import Errand, WorkerDied, unpack, workers_lost

distributed = require_extra("distributed", "cluster")

MOST_ATTEMPTS = 12  # at one call that Dask gives up on, through no fault of its own
SECONDS_TO_TIDY_UP = 10


@dataclass
class _Call:
    argument: bytes
    outcome: Future = field(default_factory=Future)
    attempt: Future | None = None
    n_attempts: int = 0
    n_starts_alone: int = 0


class Cluster:
    def __init__(self, executor: Any, errand: Errand) -> None:
        self._executor, self._client, self._errand = executor, executor._client, errand
        self._calls: dict[int, _Call] = {}
        self._numbers = count()
        self._is_sent = False

    @classmethod
    def of(cls, given: Any, errand: Errand) -> Self | None:
        if isinstance(given, distributed.Client):
            given = given.get_executor(pure=False)
        is_dask = isinstance(given, distributed.cfexecutor.ClientExecutor)
        return cls(given, errand) if is_dask else None

    @property
    def count(self) -> int:
        """Asked afresh each time, since a cluster grows as its jobs leave the queue."""
        try:
            return max(1, sum(self._client.nthreads().values()))
        except (OSError, RuntimeError, AttributeError) as error:
            raise workers_lost(error) from error

    def start(self, argument: Any) -> Future:
        if not self._is_sent:
            self._send_errand()
        number, call = next(self._numbers), _Call(cloudpickle.dumps(argument))
        self._calls[number] = call
        self._attempt(number, call)
        call.outcome.add_done_callback(partial(self._forget, number))
        return call.outcome

    def close(self, *, interrupt: bool) -> None:
        """A program whose call is cancelled notices that by itself."""
        for call in list(self._calls.values()):
            with suppress(InvalidStateError):
                call.outcome.set_exception(SimulatorError("The run was stopped."))
        if self._is_sent:
            self._is_sent, name = False, self._errand.name
            with suppress(Exception):  # a cluster that is gone has nothing left to tidy
                self._client.unsubscribe_topic(name)
                remove = self._client.scheduler.unregister_worker_plugin
                self._client.sync(remove, name=name, callback_timeout=SECONDS_TO_TIDY_UP)

    def _send_errand(self) -> None:
        """The scheduler hands a plugin to each worker, also to those that join later."""

        plugin: Any = distributed.WorkerPlugin

        class Parcel(plugin):  # local, so that it travels whole
            def __init__(self, packed: bytes) -> None:
                self.packed = packed

        parcel, name = Parcel(self._errand.packed), self._errand.name
        self._is_sent = True
        self._client.subscribe_topic(name, self._note_start)
        with suppress(OSError):  # a worker died meanwhile; the others have it
            self._client.register_plugin(parcel, name=name)

    def _attempt(self, number: int, call: _Call) -> None:
        def simulate(packed: bytes) -> Any:  # local, so that the scheduler imports nothing
            return pickle.loads(packed)()

        alone = call.n_attempts > 0
        task = pickle.dumps(partial(_on_worker, self._errand.name, number, call.argument, alone))
        call.n_attempts += 1
        call.attempt = self._executor.submit(simulate, task)
        call.attempt.add_done_callback(partial(self._conclude, number, call))

    def _note_start(self, event: tuple[float, tuple[int, bool]]) -> None:
        number, alone = event[1]
        if call := self._calls.get(number):
            call.n_starts_alone += alone
            if not (call.outcome.running() or call.outcome.done()):
                call.outcome.set_running_or_notify_cancel()

    def _conclude(self, number: int, call: _Call, attempt: Future) -> None:
        if call.outcome.done():
            return
        try:
            try:
                result = attempt.result()
            except distributed.KilledWorker as error:
                # One death may be a wall time, however little patience the scheduler has.
                if call.n_starts_alone > max(1, error.allowed_failures):
                    raise WorkerDied from None
                if call.n_attempts >= MOST_ATTEMPTS:
                    raise
                return self._attempt(number, call)
        except BaseException as error:
            with suppress(InvalidStateError):
                call.outcome.set_exception(error)
        else:
            with suppress(InvalidStateError):
                call.outcome.set_result(result)

    def _forget(self, number: int, _: Future) -> None:
        if attempt := self._calls.pop(number).attempt:
            attempt.cancel()


class _Turns:
    """Lets calls share a worker, or one have it to itself."""

    def __init__(self) -> None:
        self._entry, self._change = threading.Lock(), threading.Condition()
        self._n_inside = 0

    @contextmanager
    def take(self, *, alone: bool) -> Iterator[None]:
        if alone:
            with self._entry:
                with self._change:
                    self._change.wait_for(lambda: not self._n_inside)
                yield
            return
        with self._entry, self._change:
            self._n_inside += 1
        try:
            yield
        finally:
            with self._change:
                self._n_inside -= 1
                self._change.notify_all()


def _on_worker(name: str, number: int, argument: bytes, alone: bool) -> Any:
    worker = distributed.get_worker()
    if (parcel := worker.plugins.get(name)) is None:
        raise SimulatorError(f"The worker {worker.address} did not get the model. Run again.")
    errand = unpack(parcel.packed)
    turns = vars(parcel).setdefault("turns", _Turns())
    with turns.take(alone=alone), processes.stopping_when(_is_cancelled(worker)):
        # Not through the worker's own log, which would still be unsent if this call killed it.
        start = (number, alone or worker.state.nthreads == 1)
        distributed.utils.sync(worker.loop, worker.scheduler.log_event, topic=name, msg=start)
        return errand(pickle.loads(argument))


def _is_cancelled(worker: Any) -> Callable[[], bool]:
    """The scheduler cancels a call when its study ends, also if that was killed outright."""
    task = worker.state.tasks[worker.get_current_task()]
    return lambda: task.state == "cancelled"
