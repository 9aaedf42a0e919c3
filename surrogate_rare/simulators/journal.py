"""The SQLite file that keeps every run, from the moment it returns."""

import json
import os
import socket
import sqlite3
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from datetime import UTC, datetime
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from surrogate_rare.errors import InputError, warn
from surrogate_rare.files.text import missing_file
from surrogate_rare.inputs.columns import Columns
from surrogate_rare.simulators import journal_levels, withdrawal
from surrogate_rare.simulators.identity import Fingerprint
from surrogate_rare.simulators.journal_format import FORMAT_VERSION as FORMAT_VERSION
from surrogate_rare.simulators.journal_format import as_runs, insert
from surrogate_rare.simulators.journal_rescue import RunsUnwrittenError, Unwritten, rescued
from surrogate_rare.simulators.journal_store import Store, UnwrittenError
from surrogate_rare.simulators.runs import KnownOutputs, Runs

# All states but those that rest on no run: points handed out, and blocks of paths.
_FORGET_CONCLUSIONS = "DELETE FROM states WHERE NOT (key LIKE 'pending%' OR key LIKE 'paths/%')"
_OVERRIDE = "journal=sr.Journal(path, accept_changes=True), or --accept-changes"


@dataclass(frozen=True)
class Journal:
    """A journal's path with options, to pass as `journal=` where a plain path is refused.

    Args:
        accept_changes: Keep the runs although the model has changed or inputs were renamed. By
            this you vouch that the model still gives the same outputs.
        retry_crashes: Set the crashed runs aside, as after a licence server or a disk failed.
        read_only: Take no lock, write nothing and run nothing: for a look at a running study.
        recheck: First make one of the journal's runs again, outside the budget, and refuse the
            journal if the output differs: for changes that a fingerprint cannot see.
    """

    path: str | PathLike[str]
    _: KW_ONLY
    accept_changes: bool = False
    retry_crashes: bool = False
    read_only: bool = False
    recheck: bool = False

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
        self._stale_trial = 0  # the call of a trial whose model has changed since
        self._unwritten: list[Unwritten] = []
        self._places = {0: 0}  # of each stored level, in this study's list of models
        try:
            self._store = Store(self.path, read_only=self.options.read_only)
            try:
                self._open()
            except BaseException:
                self._store.close()
                raise
        except (sqlite3.Error, OSError) as error:
            raise InputError(f"Cannot open {self.path} as a journal: {error}.") from None
        self.names: list[str] = self._get("facts", "inputs") or []
        self._stored_names = self.names  # the order of the columns on disk

    def _open(self) -> None:
        self._store.version()
        if self.options.read_only:
            return
        if not self._store.become_writer():
            raise InputError(
                f"{self.path} is in use by {self._get('facts', 'writer') or 'another process'}, "
                "and takes one writer at a time. Wait for it or stop it (close() an sr.Study), or "
                "give another journal. The lock ends with its process: there is nothing to delete."
            )
        writer = f"process {os.getpid()} on {socket.gethostname()}, since {_now()}"
        self._store.write(lambda database: _put(database, "facts", "writer", writer))

    def writer(self) -> str | None:
        """Who is writing now, if anyone."""
        if not self._store.lock.is_taken():
            return None
        return self._get("facts", "writer") or "another process"

    def close(self) -> None:
        was_writer = self._store.lock.is_ours
        self._store.close()
        if was_writer and self._store.is_kept_out:
            warn(
                f"Another program has {self.path} open, so the latest runs are in "
                f"{self._store.overflow_path.name}. Keep that beside it until the next run."
            )

    def bind(
        self, names: Sequence[str], model: Fingerprint, check: Callable[[Runs], None] | None = None
    ) -> None:
        """Check that the runs belong to these inputs and this model, and note both.

        `check` may object to the runs too, before anything is noted.
        """
        known = self._get("facts", "fingerprint")
        known = known or {"version": 1, "parts": self._get("facts", "model")}
        changed = model.changes_since(known) if model and known["parts"] else []
        renamed = set(names) != set(self.names)
        fields = {name: field.landmarks for name, field in Columns.of(names).fields.items()}
        redefined = self.redefined(fields)
        if redefined or ((changed or renamed) and not self.options.accept_changes):
            self._stale_trial = self.lone_trial()
        differs = changed or renamed or redefined
        void = differs and self.runs().lost.all()  # nothing there to protect
        if void:
            self._stored_names = list(names)
        elif redefined:
            raise InputError(
                f"{self.path} holds runs of the field {redefined[0]!r} as it was defined before, "
                "and its terms now give other values. Put that back, or give another journal."
            )
        elif renamed:
            self._rename(names)
        if changed and not void and not self.options.accept_changes:
            raise InputError(
                f"{self.path} holds runs of another model: {', '.join(changed[:3])} "
                "changed. Give another journal to start afresh. If the outputs are unchanged, "
                f"keep the runs with {_OVERRIDE}. To test that on one run, add recheck=True, or "
                "--recheck."
            )
        self.names = list(names)
        texts = self._texts_with(Columns.of(names).texts)
        if check:
            check(self.runs())
        sets_aside = bool(void or self.options.retry_crashes)

        def note(database: sqlite3.Connection) -> None:
            if self._stale_trial:
                self.drop_trial()
            if void and (renamed or redefined):  # the coarse runs are of other inputs too
                database.execute("UPDATE calls SET set_aside = 1 WHERE level")
            for level in range(len(self.coarse_records()) + 1) if sets_aside else ():
                self._set_crashes_aside(database, level=level)
            _put(database, "facts", "inputs", self._stored_names)
            if fields:
                _put(database, "facts", "fields", fields)
            if texts:
                _put(database, "facts", "texts", texts)
            if model:
                _put(database, "facts", "fingerprint", model.record(known))

        if not self.options.read_only:
            self._store.write(note, may_overflow=not sets_aside)

    def bind_coarse(self, models: Sequence[tuple[Fingerprint, float]]) -> journal_levels.Matched:
        """Find each coarse model's level in the journal, by its fingerprint, and note that."""
        found = journal_levels.matched(
            self.coarse_records(), models, accept_changes=self.options.accept_changes
        )
        self._places |= {level: place for place, level in enumerate(found.levels, 1)}
        if not self.options.read_only:
            fact = {"version": journal_levels.VERSION, "levels": found.records}
            self.note(journal_levels.FACT, fact)
        return found

    def coarse_records(self) -> list[journal_levels.Record]:
        return journal_levels.records_in(self.fact(journal_levels.FACT))

    @property
    def columns(self) -> Columns:
        """The names, with every text that each input has ever had."""
        return Columns(self.names, self._get("facts", "texts"))

    def redefined(self, fields: Mapping[str, list[float]]) -> list[str]:
        """Those of the `fields` whose landmarks are not those of the runs so far."""
        old = self._get("facts", "fields") or {}
        return [
            name
            for name, new in fields.items()
            if not np.allclose(old.get(name, new), new, 1e-9, 1e-6 * np.abs(new[1:]).max())
        ]

    def _texts_with(self, new: Mapping[str, Sequence[str]]) -> dict[str, list[str]]:
        old = self._get("facts", "texts") or {}
        return {name: sorted({*old.get(name, ()), *new.get(name, ())}) for name in {**old, **new}}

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

    def append(self, runs: Runs, replacing: np.ndarray | None = None, level: int = 0) -> None:
        """Crashes at the points `replacing` are set aside."""
        order = [self.names.index(name) for name in self._stored_names]
        replaced = None if replacing is None or not len(replacing) else replacing[:, order]

        def add(database: sqlite3.Connection) -> None:
            if replaced is not None:
                self._set_crashes_aside(database, points=replaced, coming=runs, level=level)
            insert(database, runs.reordered(order), finished=_now(), level=level)

        try:
            self._store.write(add, may_overflow=replaced is None)
        except UnwrittenError as error:
            self._unwritten.append((runs, self._places[level], error))
            raise self._failure(self._unwritten[-1:]) from None

    def raise_if_several_unwritten(self, reported: BaseException | None) -> None:
        """One error for all the runs that could not be written, unless `reported` is that."""
        if len(self._unwritten) > isinstance(reported, RunsUnwrittenError):
            raise self._failure(self._unwritten) from None

    def _failure(self, unwritten: list[Unwritten]) -> RunsUnwrittenError:
        return rescued(unwritten, self.names, self.path, self._store.overflow_path)

    def runs(self, level: int = 0) -> Runs:
        """Every run not set aside, in the order they finished. One whose outputs do not fit the
        earlier ones is read as a crash."""
        known = KnownOutputs()
        calls = [known.admit(runs)[0] for _, _, runs in self._calls(level)]
        stored = Runs.joined(
            [runs.widened(known.layout) for runs in calls], len(self._stored_names)
        )
        return stored.reordered([self._stored_names.index(name) for name in self.names])

    def last_finished(self) -> str | None:
        query = "SELECT finished FROM calls ORDER BY finished DESC LIMIT 1"
        rows = self._store.read_overflow(query) or self._store.read(query)
        return rows[0][0] if rows else None

    def last_call(self) -> int:
        """A number that grows with every call that is written."""
        query = "SELECT coalesce(max(id), 0) FROM calls"
        return sum(row[0] for row in self._store.read(query) + self._store.read_overflow(query))

    def lone_trial(self) -> int:
        """The call that `check` made, if there is no other; else 0."""
        calls = [call["id"] for call in islice(self._rows(), 2)]
        return calls[0] if calls == [self.fact("trial")] else 0

    def drop_trial(self) -> None:
        """A model is usually still being mended after its trial, so that binds no journal."""

        def drop(database: sqlite3.Connection) -> None:
            database.execute("UPDATE calls SET set_aside = 1 WHERE id = ?", (self.lone_trial(),))
            database.execute(_FORGET_CONCLUSIONS)

        self._store.write(drop, may_overflow=False)

    def withdraw(self, runs: Runs, reason: str, then: Callable[[], None], level: int = 0) -> None:
        """What methods concluded from them goes too. `then` is part of the same write."""
        chosen = runs.reordered([self.names.index(name) for name in self._stored_names])

        def change(database: sqlite3.Connection) -> None:
            note = {"when": _now(), "reason": reason}
            withdrawal.withdraw(database, self._calls(level), chosen, note, level)
            database.execute(_FORGET_CONCLUSIONS)
            then()

        self._store.write(change, may_overflow=False)

    def withdrawn(self) -> list[withdrawal.Withdrawn]:
        order = [self._stored_names.index(name) for name in self.names]
        return list(withdrawal.withdrawn_among(self._store.read(withdrawal.QUERY), order))

    def fact(self, key: str) -> Any:
        return self._get("facts", key)

    def note(self, key: str, value: Any) -> None:
        self._store.write(lambda database: _put(database, "facts", key, value))

    def give_up(self) -> None:
        """The set-up is at fault, not the points: keep these crashes out of the next attempt."""

        def set_aside(database: sqlite3.Connection) -> None:
            worked = (n for n, _, runs in self._calls() if not runs.lost.all())
            self._set_crashes_aside(database, after_call=max(worked, default=0))

        self._store.write(set_aside, may_overflow=False)

    def _set_crashes_aside(
        self,
        database: sqlite3.Connection,
        after_call: int = 0,
        points: np.ndarray | None = None,
        coming: Runs | None = None,
        level: int = 0,
    ) -> None:
        """They stay in the file, but no longer count. What methods concluded from them goes."""
        calls = list(self._calls(level))
        if withdrawal.set_crashes_aside(database, calls, level, after_call, points, coming):
            database.execute(_FORGET_CONCLUSIONS)

    def load_state(self, key: str) -> Any:
        return self._get("states", key)

    def save_state(self, key: str, state: Any) -> None:
        self._store.write(lambda database: _put(database, "states", key, state))

    def state_keys(self, start: str) -> list[str]:
        query = ("SELECT key FROM states WHERE instr(key, ?) = 1", start)
        return [row[0] for row in self._store.read(*query) + self._store.read_overflow(*query)]

    def _calls(self, level: int = 0) -> Iterator[tuple[int, str, Runs]]:
        """One model's calls as it made them."""
        for call in map(dict, self._rows()):
            if call.get("level", 0) == level and call["id"] != self._stale_trial:
                try:
                    runs = as_runs(call, len(self._stored_names))
                except (TypeError, ValueError):
                    raise InputError(f"{self.path} is damaged at call {call['id']}.") from None
                yield call["id"], call["finished"], runs

    def _rows(self) -> Iterator[sqlite3.Row]:
        """A page at a time, so that a reader never holds up the writer for long."""
        query, last = "SELECT * FROM calls WHERE id > ? AND NOT set_aside ORDER BY id LIMIT 256", 0
        while page := self._store.read(query, last):
            yield from page
            last = page[-1]["id"]
        yield from self._store.read_overflow("SELECT * FROM calls ORDER BY id")

    def _get(self, table: str, key: str) -> Any:
        query = f"SELECT value FROM {table} WHERE key = ?"
        rows = self._store.read_overflow(query, key) or self._store.read(query, key)
        return json.loads(rows[0][0]) if rows else None


def _put(database: sqlite3.Connection, table: str, key: str, value: Any) -> None:
    database.execute(f"REPLACE INTO {table} VALUES (?, ?)", (key, json.dumps(value)))


def is_database(path: Path) -> bool:
    try:
        with open(path, "rb") as file:
            return file.read(16) == b"SQLite format 3\0"
    except OSError:
        return False


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
