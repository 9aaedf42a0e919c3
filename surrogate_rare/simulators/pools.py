"""Calling one function many times over, in threads, in processes, or on the user's executor."""

import os
import pickle
import signal
import socket
import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import cloudpickle
import psutil

from surrogate_rare.errors import InputError, SimulatorError
from surrogate_rare.simulators import processes

# Set in whichever process makes the calls.
_stopped_errands: set[str] = set()
_kept: list[bytes] = []


class WorkerDied(Exception):
    """The call itself ended its worker. A worker lost in any other way gives another error."""


class Pool(Protocol):
    @property
    def count(self) -> int:
        """How many calls it can make at once."""

    def start(self, argument: Any) -> Future:
        """A call that has begun cannot be cancelled."""

    def close(self, *, interrupt: bool) -> None:
        """With `interrupt`, end the calls under way. The user's executor stays open."""


@dataclass
class Errand:
    """A function that the study can call off. By cloudpickle, so that lambdas work anywhere."""

    function: Callable[[Any], Any]
    name: str = field(default_factory=lambda: f"surrogate-rare-{uuid.uuid4().hex}")
    study: tuple[str, int] = field(default_factory=lambda: (socket.gethostname(), os.getpid()))

    def __call__(self, argument: Any) -> Any:
        # An executor's processes may outlive a study that is killed. Their programs must not.
        host, pid = self.study
        is_near = host == socket.gethostname() and pid != os.getpid()
        study = [each for each in psutil.Process().parents() if each.pid == pid] if is_near else []

        def is_called_off() -> bool:
            return self.name in _stopped_errands or not all(map(processes.is_alive, study))

        try:
            with processes.stopping_when(is_called_off):
                processes.raise_if_stopped()
                return self.function(argument)
        except processes.Stopped:
            raise SimulatorError("The run was stopped.") from None

    @cached_property
    def packed(self) -> bytes:
        """Each call unpacks a copy of its own, so that threads never share a model's scratch."""
        return cloudpickle.dumps((self.function, self.name, self.study))

    def __reduce__(self) -> tuple[Any, ...]:
        return unpack, (self.packed,)


def unpack(packed: bytes) -> Errand:
    return Errand(*pickle.loads(packed))


def pool_on(executor: Any, function: Callable[[Any], Any]) -> Pool:
    if type(executor).__module__.startswith("distributed.") or hasattr(executor, "get_executor"):
        from surrogate_rare.simulators.cluster import Cluster

        if cluster := Cluster.of(executor, Errand(function)):
            return cluster
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise InputError(
            "executor must be a concurrent.futures.Executor or a Dask client, not "
            f"{executor!r}. For N workers on this machine, give workers=N."
        )
    return _OnExecutor(executor, Errand(function))


def workers_lost(error: BaseException) -> SimulatorError:
    return SimulatorError(
        f"The workers could not run the model ({type(error).__name__}: {error}). "
        "With a journal, the finished runs are kept: run the study again to resume."
    )


class _OnExecutor:
    def __init__(self, executor: Executor, errand: Errand) -> None:
        self._executor, self._errand = executor, errand

    @property
    def count(self) -> int:
        return getattr(self._executor, "_max_workers", None) or os.cpu_count() or 1

    def start(self, argument: Any) -> Future:
        return self._executor.submit(_call, self._errand, argument)

    def close(self, *, interrupt: bool) -> None:
        if interrupt:
            _stopped_errands.add(self._errand.name)


class Threads(_OnExecutor):
    def __init__(self, count: int, function: Callable[[Any], Any]) -> None:
        super().__init__(ThreadPoolExecutor(count), Errand(function))

    def close(self, *, interrupt: bool) -> None:
        super().close(interrupt=interrupt)
        self._executor.shutdown(cancel_futures=True)


class Processes(Threads):
    """A process of its own for each thread, so that a segfault costs one run and not all."""

    def __init__(self, count: int, function: Callable[[Any], Any]) -> None:
        super().__init__(count, function)
        self._workers: dict[int, _Worker] = {}  # by thread
        self._starting = threading.Lock()
        self._closed = False

    def start(self, argument: Any) -> Future:
        return self._executor.submit(self._in_process, argument)

    def _in_process(self, argument: Any) -> Any:
        worker = self._ready_worker()
        try:
            return worker.pool.submit(_call_kept, argument).result()
        except BrokenExecutor as error:
            if type(error).__name__ != "TerminatedWorkerError":
                raise
            time.sleep(1.0)  # if the whole study is being shut down, this was no crash
            raise (SimulatorError("The run was stopped.") if self._closed else WorkerDied) from None

    def _ready_worker(self) -> "_Worker":
        """One that dies while idle, or before it has loaded the model, is no crash of a run."""
        thread = threading.get_ident()
        with self._starting:
            if self._closed:
                raise SimulatorError("The run was stopped.")
            if worker := self._workers.get(thread):
                if worker.process and processes.is_alive(worker.process):
                    return worker
                worker.close(interrupt=True)
            worker = self._workers[thread] = _Worker()
            loaded = worker.pool.submit(_keep, self._errand.packed)
        worker.process = psutil.Process(loaded.result())
        worker.guard.follow(worker.process.pid)
        return worker

    def close(self, *, interrupt: bool) -> None:
        with self._starting:
            self._closed = True
        workers = list(self._workers.values())
        self._workers.clear()
        for worker in workers:
            worker.close(interrupt=interrupt)
        super().close(interrupt=interrupt)


class _Worker:
    def __init__(self) -> None:
        # loky starts clean processes, yet needs no `if __name__ == "__main__"` in the script.
        from joblib.externals import loky

        self.guard = processes.Guard()
        self.process: psutil.Process | None = None
        self.pool = loky.ProcessPoolExecutor(
            1, initializer=_leave_ctrl_c_to_the_study, env=self.guard.environment
        )

    def close(self, *, interrupt: bool) -> None:
        try:
            self.pool.shutdown(kill_workers=True)
            if interrupt:
                self.guard.end_all()
        finally:
            with suppress(ValueError):  # closed already
                self.guard.close()


def _call(errand: Errand, argument: Any) -> Any:
    return errand(argument)


def _keep(packed: bytes) -> int:
    unpack(packed)
    _kept[:] = [packed]
    return os.getpid()


def _call_kept(argument: Any) -> Any:
    return unpack(_kept[0])(argument)


def _leave_ctrl_c_to_the_study() -> None:
    signal.signal(signal.SIGINT, lambda *_: None)
    if os.name == "posix":
        os.setsid()  # for the programs that the model starts, too
