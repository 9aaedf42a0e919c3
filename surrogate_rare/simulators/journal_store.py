"""Reading and writing a journal's database, whoever else has it open.

Another program's open cursor keeps any writer out, for as long as that program likes. So what
cannot be written at once goes to a second database beside the journal, the overflow. Readers look
in both, and the next write that gets through moves it over, in one transaction.
"""

import os
import sqlite3
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from surrogate_rare.errors import InputError, SimulatorError, warn
from surrogate_rare.simulators.identity import digest
from surrogate_rare.simulators.journal_format import APPLICATION_ID, FORMAT_VERSION, upgrade
from surrogate_rare.simulators.journal_lock import WriterLock

BRIEFLY = 0.25  # seconds that SQLite waits by itself, during which it is deaf to Ctrl-C
SECONDS_TO_WAIT = 600

Change = Callable[[sqlite3.Connection], object]


class UnwrittenError(SimulatorError):
    """The journal could not be written. `is_safe` says whether the overflow could."""

    def __init__(self, message: str, is_safe: bool = False) -> None:
        super().__init__(message)
        self.is_safe = is_safe


class Store:
    """Any thread may use it."""

    def __init__(self, path: Path, *, read_only: bool) -> None:
        self.path, self._read_only = path, read_only
        self.overflow_path = path.with_name(path.name + ".overflow")
        self.lock = WriterLock(path.with_name(path.name + ".lock"))
        self.is_kept_out = False  # by another program, at the last write
        self._writers_mark: str | None = None
        self._mutex = threading.RLock()
        self._database = self._connect_to_journal()

    def become_writer(self) -> bool:
        if not self.lock.acquire():
            return False
        if os.path.exists(self.overflow_path) and not self._has_overflow():
            # It belongs to a journal that was deleted or replaced, and so to another model.
            if self._from_overflow("SELECT id FROM calls LIMIT 1"):
                os.replace(self.overflow_path, aside := f"{self.overflow_path}-{time.time_ns()}")
                warn(f"The runs in {aside} do not belong to {self.path}, and are left out.")
            self.overflow_path.unlink(missing_ok=True)
        self._writers_mark = self._mark()
        # A write-ahead log needs shared memory, which network file systems do not give.
        self._patiently(lambda: self._database.execute("PRAGMA journal_mode = DELETE"))
        self._patiently(lambda: self._database.execute("PRAGMA synchronous = EXTRA"))
        if not self.version():
            self.write(lambda _: None, may_overflow=False)
        return True

    def close(self) -> None:
        with self._mutex:
            try:
                if self.lock.is_ours and os.path.exists(self.overflow_path):
                    with suppress(sqlite3.Error, InputError):
                        self._write_to_journal(lambda _: None, BRIEFLY)
            finally:
                self._database.close()
                self.lock.release()

    def version(self) -> int:
        with self._mutex:
            return int(self._patiently(lambda: _version(self._database, self.path)))

    def read(self, query: str, *values: Any) -> list[Any]:
        def rows() -> list[Any]:
            is_blank = not _version(self._database, self.path)
            return [] if is_blank else self._database.execute(query, values).fetchall()

        try:
            with self._mutex:
                return list(self._patiently(rows))
        except sqlite3.Error as error:
            raise InputError(f"Cannot read the journal {self.path}: {error}.") from None

    def read_overflow(self, query: str, *values: Any) -> list[Any]:
        with self._mutex:
            is_there = not self._database.in_transaction and self._has_overflow()
            return self._from_overflow(query, *values) if is_there else []

    def write(self, change: Change, *, may_overflow: bool = True) -> None:
        """In one transaction. A change that reads or alters earlier rows may not overflow."""
        if self._read_only:
            raise InputError(f"{self.path} was opened with read_only=True, so it takes no runs.")
        with self._mutex:
            if self._database.in_transaction:
                change(self._database)
                return
            self.lock.renew()
            was_blocked = os.path.exists(self.overflow_path)
            try:
                try:
                    return self._write_to_journal(change, 0 if was_blocked else BRIEFLY)
                except sqlite3.Error as error:
                    if may_overflow or not _is_busy(error):
                        raise
                warn(f"Waiting for another program to close {self.path}.")
                return self._patiently(lambda: self._write_to_journal(change, BRIEFLY))
            except (sqlite3.Error, InputError) as error:
                is_safe = may_overflow and self.path.exists() and self._write_to_overflow(change)
                self.is_kept_out = is_safe and _is_busy(error)
                if not self.is_kept_out:
                    message = f"Cannot write to the journal {self.path}: {error}."
                    raise UnwrittenError(message, is_safe) from None

    def _write_to_journal(self, change: Change, patience: float) -> None:
        database, is_attached = self._database, False
        database.execute(f"PRAGMA busy_timeout = {int(1000 * patience)}")
        try:
            if is_attached := self._has_overflow():
                database.execute("ATTACH ? AS overflow", (self.overflow_path.as_uri(),))
            with database:
                database.execute("BEGIN EXCLUSIVE")
                upgrade(database, _version(database, self.path))
                if is_attached:
                    _move_overflow(database)
                change(database)
                mark = self._present_mark()
            self._writers_mark, self.is_kept_out = mark, False
        finally:
            database.execute(f"PRAGMA busy_timeout = {int(1000 * BRIEFLY)}")
            if is_attached:
                with suppress(sqlite3.Error):
                    database.execute("DETACH overflow")
        if is_attached:
            with suppress(OSError):
                self.overflow_path.unlink()

    def _write_to_overflow(self, change: Change) -> bool:
        with (
            suppress(sqlite3.Error, InputError),
            closing(_connect(self.overflow_path, "rwc", 5)) as overflow,
        ):
            overflow.execute("PRAGMA synchronous = EXTRA")
            with overflow:
                overflow.execute("BEGIN EXCLUSIVE")
                upgrade(overflow, _version(overflow, self.overflow_path))
                overflow.execute("REPLACE INTO facts VALUES ('beside', ?)", (self._mark(),))
                change(overflow)
            return True
        return False

    def _has_overflow(self) -> bool:
        if not os.path.exists(self.overflow_path):
            return False
        marks = self._from_overflow("SELECT value FROM facts WHERE key = 'beside'")
        return bool(marks) and marks[0][0] == self._mark()

    def _from_overflow(self, query: str, *values: Any) -> list[Any]:
        try:
            with closing(_connect(self.overflow_path, "rw", 5)) as overflow:
                is_blank = not _version(overflow, self.overflow_path)
                return [] if is_blank else overflow.execute(query, values).fetchall()
        except sqlite3.Error as error:
            if not os.path.isfile(self.overflow_path):  # the writer has just moved it over
                return []
            raise InputError(f"Cannot read {self.overflow_path}: {error}.") from None

    def _mark(self) -> str:
        """Tells this journal from another of the same name. No write gets past an overflow."""
        return self._writers_mark or self._present_mark()

    def _present_mark(self) -> str:
        facts = self.read("SELECT value FROM facts WHERE key = 'writer'")
        last = self.read("SELECT id, finished FROM calls ORDER BY id DESC LIMIT 1")
        return f'"{digest(repr([self.version() > 0, *map(tuple, facts + last)]))}"'

    def _connect_to_journal(self) -> sqlite3.Connection:
        # A reader rolls back what a killed writer left half done, but never a live one's work.
        mode = "rwc" if not self._read_only else "ro" if self.lock.is_taken() else "rw"
        return _connect(self.path, mode, BRIEFLY)

    def _patiently(self, attempt: Callable[[], Any]) -> Any:
        deadline = time.monotonic() + SECONDS_TO_WAIT
        while True:
            try:
                return attempt()
            except sqlite3.OperationalError as error:
                is_half_done = error.sqlite_errorcode == sqlite3.SQLITE_READONLY_ROLLBACK
                if is_half_done and self._read_only and os.access(self.path, os.W_OK):
                    self._database.close()
                    self._database = self._connect_to_journal()
                elif not _is_busy(error):
                    raise
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.02)


def _connect(path: Path, mode: str, patience: float) -> sqlite3.Connection:
    address = f"{path.as_uri()}?mode={mode}"
    database = sqlite3.connect(
        address, patience, isolation_level=None, check_same_thread=False, uri=True
    )
    database.row_factory = sqlite3.Row
    return database


def _is_busy(error: Exception) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_BUSY


def _version(database: sqlite3.Connection, path: Path) -> int:
    """The format of the file, or 0 if it is blank."""
    application, version, n_tables = database.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master) "
        "FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    if n_tables and application != APPLICATION_ID:
        raise InputError(f"{path} is a database, but not a journal. Give another path.")
    if n_tables and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has journal format {version}, and this version of surrogate-rare "
            f"reads up to {FORMAT_VERSION}. Upgrade it."
        )
    return max(version, 1) if n_tables else 0


def _move_overflow(database: sqlite3.Connection) -> None:
    names = [row["name"] for row in database.execute("PRAGMA overflow.table_info(calls)")]
    columns = ", ".join('"{}"'.format(name.replace('"', "")) for name in names if name != "id")
    database.execute(
        f"INSERT INTO main.calls ({columns}) SELECT {columns} FROM overflow.calls ORDER BY id"
    )
    database.execute("REPLACE INTO main.facts SELECT * FROM overflow.facts WHERE key != 'beside'")
    database.execute("REPLACE INTO main.states SELECT * FROM overflow.states")
    for table in ("calls", "facts", "states"):
        database.execute(f"DELETE FROM overflow.{table}")
