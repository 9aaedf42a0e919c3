"""A pool on a Dask cluster. Only the workers need this package, and each gets the model once.

When workers die, Dask blames every call that it had given them, also those that were only
waiting. So each call reports when it starts, and is blamed only for deaths that it met alone. It
reports its result too, since one left on the worker would be lost if the next call killed that.
"""

import asyncio
import pickle
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, InvalidStateError
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from typing import Any, Self

import cloudpickle

from surrogate_rare.errors import SimulatorError, require_extra, warn
from surrogate_rare.simulators import processes
from surrogate_rare.simulators.pools import Errand, WorkerDied, unpack, workers_lost

MOST_ATTEMPTS = 12  # at one call that Dask gives up on, through no fault of its own
SECONDS_TO_TIDY_UP = 10
SECONDS_BETWEEN_LOOKS = 5  # at whether any worker is left
LARGEST_REPORT = 65_536  # bytes of a result; the scheduler keeps the latest reports


def _dask() -> Any:
    """Only when a cluster is used, since it is an extra."""
    return require_extra("distributed", "cluster")


@dataclass
class _Call:
    argument: bytes
    outcome: Future = field(default_factory=Future)
    attempt: Any = None  # Dask's future
    n_attempts: int = 0
    n_starts_alone: int = 0


class Cluster:
    def __init__(self, executor: Any, errand: Errand) -> None:
        self._client, self._errand = executor._client, errand
        self._options = executor._kwargs | {"pure": False}
        self._calls: dict[int, _Call] = {}
        self._numbers = count()
        self._is_sent = False
        self._is_closed = threading.Event()

    @classmethod
    def of(cls, given: Any, errand: Errand) -> Self | None:
        if isinstance(given, _dask().Client):
            given = given.get_executor(pure=False)
        is_dask = isinstance(given, _dask().cfexecutor.ClientExecutor)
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
            self._is_closed = threading.Event()
            threading.Thread(target=self._watch, args=[self._is_closed], daemon=True).start()
        number, call = next(self._numbers), _Call(cloudpickle.dumps(argument))
        self._calls[number] = call
        self._attempt(number, call)
        call.outcome.add_done_callback(partial(self._forget, number))
        return call.outcome

    def close(self, *, interrupt: bool) -> None:
        """A program whose call is cancelled notices that by itself."""
        self._is_closed.set()
        for call in list(self._calls.values()):
            with suppress(InvalidStateError):
                call.outcome.set_exception(SimulatorError("The run was stopped."))
        if self._is_sent:
            self._is_sent, name = False, self._errand.name
            with suppress(Exception):  # a cluster that is gone has nothing left to tidy
                self._client.unsubscribe_topic(name)
                remove = self._client.scheduler.unregister_worker_plugin
                self._client.sync(remove, name=name, callback_timeout=SECONDS_TO_TIDY_UP)

    def _watch(self, is_closed: threading.Event) -> None:
        """Speaks once in each spell with no worker, from the second look: one may be restarting."""
        n_looks = 0
        while not is_closed.wait(SECONDS_BETWEEN_LOOKS):
            try:
                n_looks = n_looks + 1 if self._calls and not self._client.nthreads() else 0
            except Exception:  # the scheduler is gone, which the calls themselves report
                return
            if n_looks == 2:
                warn(
                    f"The Dask cluster has no worker at {time.strftime('%H:%M:%S')}, so the study "
                    "waits for one. If no job is in the queue, start a worker, or stop the study."
                )

    def _send_errand(self) -> None:
        """The scheduler hands a plugin to each worker, also to those that join later."""

        plugin: Any = _dask().WorkerPlugin

        class Parcel(plugin):  # local, so that it travels whole
            def __init__(self, packed: bytes) -> None:
                self.packed = packed

        parcel, name = Parcel(self._errand.packed), self._errand.name
        self._is_sent = True
        self._client.subscribe_topic(name, self._hear)
        with suppress(OSError):  # a worker died meanwhile; the others have it
            self._client.register_plugin(parcel, name=name)

    def _attempt(self, number: int, call: _Call) -> None:
        def simulate(packed: bytes) -> Any:  # local, so that the scheduler imports nothing
            return pickle.loads(packed)()

        alone = call.n_attempts > 0
        task = pickle.dumps(partial(_on_worker, self._errand.name, number, call.argument, alone))
        call.n_attempts += 1
        call.attempt = self._client.submit(simulate, task, **self._options)
        self._client.loop.add_callback(self._conclude, number, call)

    def _hear(self, event: tuple[float, tuple[int, bool | bytes]]) -> None:
        """A call says that it starts, and whether alone; or it sends its result."""
        number, news = event[1]
        if not (call := self._calls.get(number)):
            return
        with suppress(InvalidStateError):  # it was called off meanwhile
            if isinstance(news, bytes):
                try:
                    result = pickle.loads(news)
                except Exception as error:
                    call.outcome.set_exception(error)
                else:
                    call.outcome.set_result(result)
            else:
                call.n_starts_alone += news
                if not (call.outcome.running() or call.outcome.done()):
                    call.outcome.set_running_or_notify_cancel()

    async def _conclude(self, number: int, call: _Call) -> None:
        try:
            await call.attempt.exception(asynchronous=True)
            if call.outcome.done():
                return
            try:
                packed = await self._client.gather(call.attempt, asynchronous=True)
            except _dask().KilledWorker as error:
                # One death may be a wall time, however little patience the scheduler has.
                if call.n_starts_alone >= (3 if error.allowed_failures > 1 else 2):
                    raise WorkerDied from None
                if call.n_attempts >= MOST_ATTEMPTS:
                    raise
                call.attempt.release()
                return self._attempt(number, call)
            self._hear((0.0, (number, packed)))
        except (Exception, SystemExit, KeyboardInterrupt, asyncio.CancelledError) as error:
            with suppress(InvalidStateError):
                call.outcome.set_exception(
                    error if isinstance(error, Exception) else workers_lost(error)
                )

    def _forget(self, number: int, _: Future) -> None:
        """Dask makes a call again when its worker dies, for as long as we hold its future."""
        self._calls.pop(number).attempt.release()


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


def _on_worker(name: str, number: int, argument: bytes, alone: bool) -> bytes:
    worker = _dask().get_worker()
    if (parcel := worker.plugins.get(name)) is None:
        raise SimulatorError(f"The worker {worker.address} did not get the model. Run again.")
    errand = unpack(parcel.packed)
    turns = vars(parcel).setdefault("turns", _Turns())

    def report(news: bool | bytes) -> None:
        # Not through the worker's own log, which would still be unsent if the worker died now.
        send = worker.scheduler.log_event
        _dask().utils.sync(worker.loop, send, topic=name, msg=(number, news))

    with turns.take(alone=alone), processes.stopping_when(_is_cancelled(worker)):
        report(alone or worker.state.nthreads == 1)
        packed: bytes = cloudpickle.dumps(errand(pickle.loads(argument)))
        if len(packed) <= LARGEST_REPORT:
            with suppress(OSError):
                report(packed)
        return packed


def _is_cancelled(worker: Any) -> Callable[[], bool]:
    """The scheduler cancels a call when its study ends, also if that was killed outright."""
    task = worker.state.tasks[worker.get_current_task()]
    return lambda: task.state == "cancelled"
