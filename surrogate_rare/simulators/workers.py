"""Where calls of the model run: local workers, the user's executor, or a Dask cluster."""

import os
import pickle
import signal
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import psutil

from surrogate_rare.errors import InputError, SimulatorError, require_count
from surrogate_rare.simulators import processes
from surrogate_rare.simulators.models import Runs, run_model

MAX_LOCAL_WORKERS = 1024


@dataclass(frozen=True)
class Call:
    """One call of the model. It travels by cloudpickle, so lambdas and closures work anywhere."""

    model: Any
    names: Sequence[str]
    x: np.ndarray
    owner: str

    def __call__(self) -> Runs:
        token = processes.current_owner.set(self.owner)
        try:
            processes.raise_if_stopped()
            return run_model(self.model, self.names, self.x)
        except processes.Stopped:
            raise SimulatorError("The run was stopped.") from None
        finally:
            processes.current_owner.reset(token)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack_call, (cloudpickle.dumps((self.model, self.names, self.x, self.owner)),)


def _unpack_call(packed: bytes) -> Call:
    return Call(*pickle.loads(packed))


def _run_call(call: Call) -> Runs:
    return call()


class Workers:
    """`count` local workers, or `executor`. With both, `count` says how many it can keep busy."""

    def __init__(self, model: Any, names: Sequence[str], executor: Any, count: int | None) -> None:
        self._model, self._names, self._count = model, names, count
        self._owner = uuid.uuid4().hex
        self._is_ours = executor is None
        if executor is None:
            if require_count("workers", count) > MAX_LOCAL_WORKERS:
                raise InputError(f"workers is {count}. The limit is {MAX_LOCAL_WORKERS}.")
            in_threads = getattr(model, "starts_own_process", False)
            executor = ThreadPoolExecutor(count) if in_threads else _LocalProcesses(count or 1)
        elif hasattr(executor, "get_executor"):  # a Dask client
            executor = executor.get_executor(pure=False)
        if isinstance(executor, type) or not hasattr(executor, "submit"):
            raise InputError(
                "executor must be a concurrent.futures.Executor or a Dask client, not "
                f"{executor!r}. For N workers on this machine, give workers=N."
            )
        self._executor: Executor = executor
        self._dask: Any = None
        if type(executor).__module__.startswith("distributed."):
            self._dask = executor._client

    @property
    def count(self) -> int:
        """Asked afresh each time, since a cluster grows as its jobs leave the queue."""
        if self._count:
            return self._count
        if self._dask:
            try:
                return max(1, sum(self._dask.nthreads().values()))
            except (OSError, RuntimeError, AttributeError) as error:
                raise _lost(error) from error
        return getattr(self._executor, "_max_workers", None) or os.cpu_count() or 1

    def start(self, x: np.ndarray) -> Future[Runs]:
        try:
            return self._executor.submit(_run_call, Call(self._model, self._names, x, self._owner))
        except Exception as error:
            raise _lost(error) from error

    def outcome(self, future: Future[Runs], x: np.ndarray) -> Runs:
        """A point that kills its worker is a crash. Any other fault is not the model's."""
        try:
            return future.result()
        except (InputError, SimulatorError):
            raise
        except Exception as error:
            if len(x) == 1 and type(error).__name__ in ("KilledWorker", "_WorkerDied"):
                return Runs(x, np.full(1, np.nan), {0: "the worker process died"})
            raise _lost(error) from error

    def close(self, *, interrupt: bool) -> None:
        """With `interrupt`, end the runs under way. The user's executor stays open."""
        if interrupt:
            processes.stop_runs(self._owner)
            if self._dask:
                with suppress(Exception):  # a cluster that is gone has nothing left to stop
                    self._dask.run(processes.stop_runs, self._owner, callback_timeout=10)
        if self._is_ours:
            self._executor.shutdown(cancel_futures=True)


def _lost(error: Exception) -> SimulatorError:
    return SimulatorError(
        f"The workers could not run the model ({type(error).__name__}: {error}). "
        "With a journal, the finished runs are kept: run the study again to resume."
    )


class _WorkerDied(Exception):
    pass


class _LocalProcesses(ThreadPoolExecutor):
    """A pool of one process for each thread, so that a segfault costs one run and not all."""

    def __init__(self, count: int) -> None:
        super().__init__(count)
        self._pools: list[Any] = []
        self._local = threading.local()
        self._starting = threading.Lock()
        self._closed = False

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **named: Any) -> Future:
        return super().submit(self._in_process, function, *arguments, **named)

    def _in_process(self, function: Callable[..., Any], *arguments: Any) -> Any:
        # loky starts clean processes, yet needs no `if __name__ == "__main__"` in the script.
        from joblib.externals import loky

        with self._starting:
            if self._closed:
                raise SimulatorError("The run was stopped.")
            if getattr(self._local, "pool", None) is None:
                self._local.pool = loky.ProcessPoolExecutor(
                    1, initializer=_serve, initargs=(os.getpid(),)
                )
                self._pools.append(self._local.pool)
            future = self._local.pool.submit(function, *arguments)
        try:
            return future.result()
        except BrokenExecutor as error:
            self._local.pool = None
            if type(error).__name__ != "TerminatedWorkerError":
                raise
            time.sleep(1.0)  # if the whole study is being shut down, this was no crash
            raise (
                SimulatorError("The run was stopped.") if self._closed else _WorkerDied
            ) from None

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        with self._starting:
            self._closed = True
        for pool in self._pools:
            pool.shutdown(kill_workers=True)
        super().shutdown(wait, cancel_futures=cancel_futures)


def _serve(parent_id: int) -> None:
    """In a worker: leave Ctrl-C to the study, and do not outlive it."""
    signal.signal(signal.SIGINT, lambda *_: None)

    def watch() -> None:
        with suppress(psutil.Error):
            parent = psutil.Process(parent_id)
            while processes.is_alive(parent):
                time.sleep(0.5)
        for child in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                child.kill()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
