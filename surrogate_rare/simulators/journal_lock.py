"""The lock that gives a journal one writer at a time, and ends with that writer's process.

It belongs to the open file. SQLite's kind of lock belongs to the process, and is dropped as soon as
anything in the process closes the same file, as a model does that copies the study's folder.
"""

import errno
import os
import sys
import time
from contextlib import suppress
from pathlib import Path
from weakref import WeakSet

SECONDS_TO_WAIT = 1.0  # for a reader that is asking whether the lock is held

_held: "WeakSet[WriterLock]" = WeakSet()


class WriterLock:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._descriptor: int | None = None

    def __del__(self) -> None:
        self.release()

    @property
    def is_ours(self) -> bool:
        return self._descriptor is not None

    def acquire(self) -> bool:
        descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            deadline = time.monotonic() + SECONDS_TO_WAIT
            while not _take(descriptor, exclusive=True):
                if time.monotonic() > deadline:
                    return False
                time.sleep(0.05)
            self.release()
            self._descriptor = descriptor
            _held.add(self)
            return True
        finally:
            if self._descriptor != descriptor:
                os.close(descriptor)

    def renew(self) -> None:
        """If its file was tidied away, a second writer would find nothing locked."""
        if self.is_ours and not os.path.exists(self._path):
            with suppress(OSError):
                self.acquire()

    def is_taken(self) -> bool:
        with suppress(OSError), open(self._path, "rb") as file:
            return not _take(file.fileno(), exclusive=False)
        return False

    def release(self, *, for_all: bool = True) -> None:
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            if for_all and sys.platform != "win32":  # a child being started holds it for a moment
                with suppress(OSError):
                    fcntl.flock(descriptor, fcntl.LOCK_UN)
            os.close(descriptor)


def _take(descriptor: int, *, exclusive: bool) -> bool:
    try:
        if sys.platform == "win32":
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            # The first release held SQLite's lock on this file, and such a study may still run.
            fcntl.lockf(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
            fcntl.lockf(descriptor, fcntl.LOCK_UN)
            fcntl.flock(descriptor, (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH) | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno not in (errno.EAGAIN, errno.EACCES):
            raise
        return False
    return True


def _leave_to_the_parent() -> None:
    for lock in _held:
        lock.release(for_all=False)


if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

    os.register_at_fork(after_in_child=_leave_to_the_parent)
