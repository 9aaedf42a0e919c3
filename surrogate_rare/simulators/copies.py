"""The files that go into each run's folder."""

import os
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, Self

from surrogate_rare.files.text import MEGABYTE, read_bytes
from surrogate_rare.simulators.identity import digest

MAX_BYTES = 512 * MEGABYTE  # of all that is copied into a run's folder
SECONDS_TO_LET_GO = 10


@dataclass(frozen=True)
class Copy:
    """Read once: an edit in mid-study changes nothing, and workers need no shared disk."""

    content: bytes
    is_executable: bool = False

    @classmethod
    def read(cls, path: Path) -> Self:
        return cls(read_bytes(path, MAX_BYTES), os.access(path, os.X_OK))

    @property
    def digest(self) -> str:
        """A checkout on Windows changes the line endings, but not the model."""
        return digest(self.content.replace(b"\r\n", b"\n"))

    def write(self, path: Path) -> None:
        """A program cannot start while any process has it open for writing ("Text file busy").

        A child that another thread starts meanwhile holds our open file for a moment, and with it
        our lock. So once the lock is free again, the program can start.
        """
        path.parent.mkdir(parents=True, exist_ok=True)
        could_be_run = self.is_executable or self.content.startswith((b"#!", b"\x7fELF"))
        with open(path, "wb") as file:
            is_locked = could_be_run and _lock(file, for_writing=True)
            file.write(self.content)
        if self.is_executable:
            path.chmod(0o755)
        if is_locked:
            deadline = time.monotonic() + SECONDS_TO_LET_GO
            with open(path, "rb") as same:
                while not _lock(same, for_writing=False) and time.monotonic() < deadline:
                    time.sleep(0.001)


def _lock(file: BinaryIO, *, for_writing: bool) -> bool:
    if sys.platform != "win32":
        import fcntl

        with suppress(OSError):
            fcntl.flock(file, (fcntl.LOCK_EX if for_writing else fcntl.LOCK_SH) | fcntl.LOCK_NB)
            return True
    return False
