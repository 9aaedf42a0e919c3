"""The SQLite file that keeps every run, from the moment it returns."""

import json
import os
import socket
import sqlite3
import threading
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import KW_ONLY, dataclass
from datetime import UTC, datetime
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from surrogate_rare.errors import InputError, SimulatorError
from surrogate_rare.files.text import missing_file
from surrogate_rare.simulators.identity import Fingerprint
from surrogate_rare.simulators.journal_format import (
    APPLICATION_ID,
    FORMAT_VERSION,
    as_calls,
    as_runs,
    upgrade,
)
from surrogate_rare.simulators.runs import KnownOutputs, Runs

# States that rest on no crashed run: points handed out, and blocks of paths.
_LASTING_STATES = "key LIKE 'pending%' OR key LIKE 'paths/%'"
_OVERRIDE = "journal=sr.Journal(path, accept_changes=True), or --accept-changes"


@dataclass(frozen=True)
class Journal:
    """A journal's path with options, to pass as `journal=` where a plain path is refused.

    Args:
        accept_changes: Keep the runs although the model has changed or inputs were renamed. By
            this you vouch that the model still gives the same outputs.
        retry_crashes: Set the crashed runs aside, as after a licence server or a disk failed.
        read_only: Take no lock, write nothing and run nothing: for a look at a running study.
    """

    path: str | PathLike[str]
    _: KW_ONLY
    accept_changes: bool = False
    retry_crashes: bool = False
    read_only: bool = False

    def __fspath__(self) -> str:
        return os.fspath(self.path)


class JournalFile:
    """An open journal. Any thread may append to it."""

    def __init__(self, journal: str | PathLike[str]) -> None:
        if not isinstance(journal, str | PathLike) or not os.fspath(journal):
            raise InputError(f"journal must be the path of a file, not {journal!r}.")
        self.options = journal if isinstance(journal, Journal) else Journal(journal)
        self.path = Path(os.path.realpath(os.path.expanduser(journal)))
        if self.options.read_only and not os.path.exists(self.path):
            raise InputError(f"There is no journal {self.path}: no run has been made yet.")
        if not os.path.isdir(self.path.parent):
            raise missing_file(self.path.parent, "folder for the journal:")
        self._mutex = threading.RLock()
        self._connections: list[sqlite3.Connection] = []
        try:
            self._open()
        except BaseException as error:
            self.close()
            if isinstance(error, sqlite3.Error):
                raise InputError(f"Cannot open {self.path} as a journal: {error}.") from None
            raise
        self.names: list[str] = self._get("facts", "inputs") or []
        self._stored_names = self.names  # the order of the columns on disk

    def _open(self) -> None:
        # A reader opens for writing too, to roll back what a killed writer left half done.
        self._database = self._connect(self.path, "rw" if self.options.read_only else "rwc", 600)
        self._database.row_factory = sqlite3.Row
        self._version()
        if self.options.read_only:
            return
        self._lock()
        # A write-ahead log needs shared memory, which network file systems do not give.
        self._database.execute("PRAGMA journal_mode = DELETE")
        self._database.execute("PRAGMA synchronous = EXTRA")
        with self._transaction():
            upgrade(self._database, self._version())
            writer = f"process {os.getpid()} on {socket.gethostname()}, since {_now()}"
            self._put("facts", "writer", writer)

    def _connect(self, path: Path, mode: str, patience: float) -> sqlite3.Connection:
        address = f"{path.as_uri()}?mode={mode}"
        self._connections.append(
            sqlite3.connect(
                address, patience, isolation_level=None, check_same_thread=False, uri=True
            )
        )
        return self._connections[-1]

    def _version(self) -> int:
        """The format of the file, or 0 if it is blank."""
        application, version, n_tables = self._database.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) "
            "FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if n_tables and application != APPLICATION_ID:
            raise InputError(f"{self.path} is a database, but not a journal. Give another path.")
        if n_tables and version > FORMAT_VERSION:
            raise InputError(
                f"{self.path} has journal format {version}, and this version of surrogate-rare "
                f"reads up to {FORMAT_VERSION}. Upgrade it."
            )
        return max(version, 1) if n_tables else 0

    @property
    def _lock_path(self) -> Path:
        return self.path.with_name(self.path.name + ".lock")

    def _lock(self) -> None:
        """SQLite's own lock, on an empty file: it ends with us, and no child inherits it."""
        lock = self._connect(self._lock_path, "rwc", 1)
        try:
            lock.execute("PRAGMA journal_mode = MEMORY")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise
            raise InputError(
                f"{self.path} is in use by {self._get('facts', 'writer') or 'another process'}, "
                "and takes one writer at a time. Wait for it or stop it (close() an sr.Study), or "
                "give another journal. The lock ends with its process: there is nothing to delete."
            ) from None

    def writer(self) -> str | None:
        """Who is writing now, if anyone."""
        try:
            address = f"{self._lock_path.as_uri()}?mode=ro"
            with closing(sqlite3.connect(address, 0, uri=True)) as lock:
                lock.execute("SELECT * FROM sqlite_master")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                return self._get("facts", "writer") or "another process"
        return None

    def close(self) -> None:
        with self._mutex:
            while self._connections:
                self._connections.pop(0).close()

    def bind(self, names: Sequence[str], model: Fingerprint) -> None:
        """Check that the runs belong to these inputs and this model, and note both."""
        known = self._get("facts", "fingerprint")
        known = known or {"version": 1, "parts": self._get("facts", "model")}
        changed = model.changes_since(known) if model and known["parts"] else []
        renamed = set(names) != set(self.names)
        void = (changed or renamed) and self.runs().lost.all()  # nothing there to protect
        if void:
            self._stored_names = list(names)
        elif renamed:
            self._rename(names)
        if changed and not void and not self.options.accept_changes:
            raise InputError(
                f"{self.path} holds runs of another model: {', '.join(changed[:3])} "
                "changed. Give another journal to start afresh. If the outputs are unchanged, "
                f"keep the runs with {_OVERRIDE}."
            )
        if not self.options.read_only:
            with self._transaction():
                if void or self.options.retry_crashes:
                    self._set_crashes_aside()
                self._put("facts", "inputs", self._stored_names)
                if model:
                    self._put("facts", "fingerprint", model.record(known))
        self.names = list(names)

    def _rename(self, names: Sequence[str]) -> None:
        stored, given = ", ".join(self.names), ", ".join(names)
        reason = f"{self.path} holds runs with the inputs {stored}, not {given}."
        if len(names) != len(self.names):
            raise InputError(
                f"{reason} Give another journal. To carry the runs over, export them, edit the "
                "columns and import them."
            )
        if not self.options.accept_changes:
            raise InputError(
                f"{reason} Give another journal to start afresh. If the inputs were only renamed, "
                f"match them in order with {_OVERRIDE}."
            )
        new = (name for name in names if name not in self.names)
        self._stored_names = [name if name in names else next(new) for name in self.names]

    def append(self, runs: Runs, replacing: np.ndarray | None = None) -> None:
        """Crashes at the points `replacing` are set aside."""
        order = [self.names.index(name) for name in self._stored_names]
        try:
            with self._transaction():
                if replacing is not None and len(replacing):
                    self._set_crashes_aside(points=replacing[:, order])
                self._insert(runs.at(runs.x[:, order]), _now())
        except SimulatorError as error:
            if len(runs) > 1:
                raise
            row = ",".join(map(repr, [*runs.x[0].tolist(), *runs.flat[0].tolist()]))
            header = ",".join([*self.names, *runs.layout.labels()])
            raise SimulatorError(
                f"{error} To keep the run that has just finished, save these two lines as a CSV "
                f"file and import it:\n{header}\n{row}"
            ) from None

    def runs(self) -> Runs:
        """Every run not set aside, in the order they finished. One whose outputs do not fit the
        earlier ones is read as a crash."""
        known = KnownOutputs()
        calls = [known.admit(runs)[0] for _, _, runs in self._calls()]
        stored = Runs.joined(
            [runs.widened(known.layout) for runs in calls], len(self._stored_names)
        )
        return stored.at(stored.x[:, [self._stored_names.index(name) for name in self.names]])

    def last_finished(self) -> str | None:
        rows = self._read("SELECT finished FROM calls ORDER BY id DESC LIMIT 1")
        return rows[0][0] if rows else None

    def give_up(self) -> None:
        """The set-up is at fault, not the points: keep these crashes out of the next attempt."""
        worked = (n for n, _, runs in self._calls() if not runs.lost.all())
        self._set_crashes_aside(after_call=max(worked, default=0))

    def _set_crashes_aside(self, after_call: int = 0, points: np.ndarray | None = None) -> None:
        """They stay in the file, but no longer count. What methods concluded from them goes."""
        chosen = None if points is None else {point.tobytes() for point in points}
        with self._transaction():
            known = KnownOutputs()
            calls = [(*call, known.admit(call[2])[0]) for call in self._calls()]
            for number, finished, runs, admitted in calls:
                aside = admitted.widened(known.layout).crashed
                if number <= after_call or not aside.any():
                    continue
                if chosen is not None:
                    aside &= [point.tobytes() in chosen for point in runs.x]
                if aside.any():
                    self._database.execute("UPDATE calls SET set_aside = 1 WHERE id = ?", (number,))
                    self._database.execute(f"DELETE FROM states WHERE NOT ({_LASTING_STATES})")
                    if not aside.all():
                        self._insert(runs.take(~aside), finished)

    def load_state(self, key: str) -> Any:
        return self._get("states", key)

    def save_state(self, key: str, state: Any) -> None:
        with self._transaction():
            self._put("states", key, state)

    def _insert(self, runs: Runs, finished: str) -> None:
        for call in as_calls(runs):
            self._database.execute(
                f"INSERT INTO calls (finished, {', '.join(call)}) VALUES (?{', ?' * len(call)})",
                (finished, *call.values()),
            )

    def _calls(self) -> Iterator[tuple[int, str, Runs]]:
        """The full model's calls as it made them. They are read a page at a time, so that a
        reader never holds up the writer for long."""
        query, last = "SELECT * FROM calls WHERE id > ? AND NOT set_aside ORDER BY id LIMIT 256", 0
        while page := self._read(query, last):
            for call in map(dict, page):
                last = call["id"]
                if call.get("level"):
                    continue
                try:
                    runs = as_runs(call, len(self._stored_names))
                except (TypeError, ValueError):
                    raise InputError(f"{self.path} is damaged at call {last}.") from None
                yield last, call["finished"], runs

    def _get(self, table: str, key: str) -> Any:
        rows = self._read(f"SELECT value FROM {table} WHERE key = ?", key)
        return json.loads(rows[0][0]) if rows else None

    def _put(self, table: str, key: str, value: Any) -> None:
        self._database.execute(f"REPLACE INTO {table} VALUES (?, ?)", (key, json.dumps(value)))

    def _read(self, query: str, *values: Any) -> list[Any]:
        try:
            with self._mutex:
                return self._database.execute(query, values).fetchall() if self._version() else []
        except sqlite3.Error as error:
            raise InputError(f"Cannot read the journal {self.path}: {error}.") from None

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        if self.options.read_only:
            raise InputError(f"{self.path} was opened with read_only=True, so it takes no runs.")
        try:
            with self._mutex:
                if self._database.in_transaction:
                    yield
                    return
                with self._database:
                    self._database.execute("BEGIN IMMEDIATE")
                    yield
        except sqlite3.Error as error:
            raise SimulatorError(f"Cannot write to the journal {self.path}: {error}.") from None


class Replay:
    """Answers a point from earlier runs, if exactly that point was run."""

    def __init__(self, runs: Runs) -> None:
        self._runs = runs
        keys = self._as_keys(runs.x)
        self._order = np.argsort(keys, kind="stable")
        self._keys = keys[self._order]

    def find(self, x: np.ndarray) -> tuple[np.ndarray, Runs]:
        """Which rows of `x` are known, and their runs."""
        if not len(self._keys):
            return np.zeros(len(x), dtype=bool), self._runs
        keys = self._as_keys(x)
        place = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        known = self._keys[place] == keys
        return known, self._runs.take(self._order[place[known]])

    @staticmethod
    def _as_keys(x: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(x, dtype=float).view(f"V{8 * x.shape[1]}")[:, 0]


def is_database(path: Path) -> bool:
    try:
        with open(path, "rb") as file:
            return file.read(16) == b"SQLite format 3\0"
    except OSError:
        return False


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
