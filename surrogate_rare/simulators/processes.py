"""Running a program so that nothing it started outlives a time-out, Ctrl-C or our own death."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import psutil

STDOUT, STDERR = "stdout.log", "stderr.log"
GRACE_SECONDS = 2.0  # for a solver to hand back its licence before it is killed

# Its input closes when we die, by whatever means.
_WATCHDOG = "import os, sys; sys.stdin.read(); os.killpg(int(sys.argv[1]), 9)"

# Runs sit in threads and workers that cannot be interrupted, so they look here instead.
_stopped_owners: set[str] = set()
current_owner: ContextVar[str] = ContextVar("current_owner", default="")


class Stopped(BaseException):
    """The study ended this run. That says nothing of the model, so it is not a crash."""


def stop_runs(owner: str) -> None:
    _stopped_owners.add(owner)


def raise_if_stopped(after_seconds: float = 0.0) -> None:
    time.sleep(after_seconds)
    if current_owner.get() in _stopped_owners:
        raise Stopped


def run_program(arguments: Sequence[str], folder: Path, timeout: float | None) -> int | None:
    """The exit code, or `None` after a time-out. The logs go into `folder`."""
    with open(folder / STDOUT, "wb") as stdout, open(folder / STDERR, "wb") as stderr:
        process = subprocess.Popen(
            arguments,
            cwd=folder,
            env=os.environ | {"PWD": str(folder)},
            stdin=subprocess.DEVNULL,
            stdout=stdout,
            stderr=stderr,
            start_new_session=True,
        )
    deadline = time.monotonic() + (timeout or float("inf"))
    with _guarded(process):
        while process.poll() is None:
            raise_if_stopped()
            if time.monotonic() > deadline:
                return None
            with suppress(subprocess.TimeoutExpired):
                process.wait(0.05)
    if process.returncode in (-1, -2, -9, -15, 129, 130, 137, 143):
        # A shutdown or a batch system signals everyone. Give our own signal time to arrive.
        raise_if_stopped(after_seconds=1.0)
    return process.returncode


@contextmanager
def _guarded(process: subprocess.Popen) -> Iterator[None]:
    watchdog = None
    try:
        if os.name == "posix":
            watchdog = subprocess.Popen(
                [sys.executable, "-I", "-S", "-c", _WATCHDOG, str(process.pid)],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
        yield
    finally:
        try:
            if process.poll() is None:
                _end_tree(process)
        finally:
            if watchdog:
                watchdog.kill()
                watchdog.communicate()


def _end_tree(process: subprocess.Popen) -> None:
    """Descendants may have left the process group, and the group may hold orphans: end both."""
    tree: list[psutil.Process] = []
    with suppress(psutil.Error):
        root = psutil.Process(process.pid)
        tree = [root, *root.children(recursive=True)]
    try:
        for member in tree:
            with suppress(psutil.Error):
                member.terminate()
        deadline = time.monotonic() + GRACE_SECONDS
        while any(map(is_alive, tree)) and time.monotonic() < deadline:
            time.sleep(0.02)
    finally:
        if os.name == "posix":
            with suppress(OSError):
                os.killpg(process.pid, signal.SIGKILL)
        for member in tree:
            with suppress(psutil.Error):
                member.kill()
        process.wait()


def is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False
