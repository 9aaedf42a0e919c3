"""Running a program so that nothing it started outlives a time-out, Ctrl-C or our own death."""

import os
import subprocess
import sys
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import psutil

from surrogate_rare.simulators import watchdog
from surrogate_rare.simulators.watchdog import is_alive as is_alive

STDOUT, STDERR = "stdout.log", "stderr.log"

# Runs sit in threads and workers that cannot be interrupted, so they ask these instead.
_reasons_to_stop: ContextVar[tuple[Callable[[], bool], ...]] = ContextVar("stop", default=())


class Stopped(BaseException):
    """The study ended this run. That says nothing of the model, so it is not a crash."""


@contextmanager
def stopping_when(reason: Callable[[], bool]) -> Iterator[None]:
    """Programs that this thread runs meanwhile are ended once `reason` is true."""
    token = _reasons_to_stop.set((*_reasons_to_stop.get(), reason))
    try:
        yield
    finally:
        _reasons_to_stop.reset(token)


def raise_if_stopped(after_seconds: float = 0.0) -> None:
    time.sleep(after_seconds)
    if any(reason() for reason in _reasons_to_stop.get()):
        raise Stopped


class Guard:
    """Answers for a process started with its `environment`, and for all that this one starts."""

    def __init__(self) -> None:
        self._mark = f"SURROGATE_RARE_RUN_{uuid.uuid4().hex.upper()}"
        self._leader: watchdog.Leader | None = None
        self.environment = {self._mark: "1"}
        arguments = [self._mark, str(os.getpid()), str(Path(psutil.__file__).parents[1])]
        self._watchdog = subprocess.Popen(
            [sys.executable, "-I", "-S", watchdog.__file__, *arguments],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )

    def follow(self, leader: int) -> None:
        """The session that `leader` leads is guarded too, whatever its environment."""
        self._leader = (leader, time.time())
        assert self._watchdog.stdin
        with suppress(OSError):
            self._watchdog.stdin.write(b"%d %f" % self._leader)

    def end_all(self) -> None:
        watchdog.end_family(self._mark, self._leader)

    def close(self) -> None:
        self._watchdog.kill()
        self._watchdog.communicate()


def run_program(arguments: Sequence[str], folder: Path, timeout: float | None) -> int | None:
    """The exit code, or `None` after a time-out. The logs go into `folder`."""
    with closing(Guard()) as guard:
        process = None
        try:
            with open(folder / STDOUT, "wb") as stdout, open(folder / STDERR, "wb") as stderr:
                process = subprocess.Popen(
                    arguments,
                    cwd=folder,
                    env=os.environ | {"PWD": str(folder)} | guard.environment,
                    stdin=subprocess.DEVNULL,
                    stdout=stdout,
                    stderr=stderr,
                    start_new_session=True,
                )
            guard.follow(process.pid)
            exit_code = _wait(process, timeout)
        finally:
            # What a good run leaves behind, such as a licence daemon, may serve the next.
            if process is None or process.poll() != 0:
                guard.end_all()
            if process:
                process.kill()
                process.wait()
    if exit_code in (-1, -2, -9, -15, 129, 130, 137, 143):
        # A shutdown or a batch system signals everyone. Give our own signal time to arrive.
        raise_if_stopped(after_seconds=1.0)
    return exit_code


def _wait(process: subprocess.Popen, timeout: float | None) -> int | None:
    deadline = time.monotonic() + (timeout or float("inf"))
    while process.poll() is None and time.monotonic() <= deadline:
        raise_if_stopped()
        with suppress(subprocess.TimeoutExpired):
            process.wait(0.05)
    return process.returncode
