"""The journal's tables, the steps from each format to the next, and runs as rows of `calls`."""

import json
import sqlite3
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from surrogate_rare.simulators.bounds import Bound, Bounded, cells_of, places_of
from surrogate_rare.simulators.layout import UNNAMED, Layout
from surrogate_rare.simulators.runs import Runs

APPLICATION_ID = int.from_bytes(b"SRar")
VALUES_PER_CALL = 4_000_000  # a larger call takes several rows, since SQLite limits their size

# A new journal takes every step, so it is the same as one that was upgraded.
_STEPS = (
    (
        f"PRAGMA application_id = {APPLICATION_ID}",
        "CREATE TABLE facts (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
        "CREATE TABLE states (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
        """CREATE TABLE calls (
        id INTEGER PRIMARY KEY, finished TEXT NOT NULL, x BLOB NOT NULL, y BLOB NOT NULL,
        crashes TEXT NOT NULL, set_aside INTEGER NOT NULL DEFAULT 0)""",
    ),
    (
        "ALTER TABLE calls ADD COLUMN outputs TEXT",
        "ALTER TABLE calls ADD COLUMN bounds BLOB",
        "ALTER TABLE calls ADD COLUMN gradients BLOB",
        "ALTER TABLE calls ADD COLUMN level INTEGER NOT NULL DEFAULT 0",
        "ALTER TABLE calls ADD COLUMN seeds BLOB",
        "ALTER TABLE calls ADD COLUMN seconds REAL",
        "ALTER TABLE calls ADD COLUMN withdrawn TEXT",
    ),
)
FORMAT_VERSION = len(_STEPS)


def upgrade(database: sqlite3.Connection, version: int) -> None:
    """From `version`, which is 0 for a blank file. Call it inside a transaction: after a kill,
    SQLite then undoes all of it, the version included."""
    for reached, statements in enumerate(_STEPS[version:], version + 1):
        for statement in statements:
            database.execute(statement)
        database.execute(f"PRAGMA user_version = {reached}")


def insert(database: sqlite3.Connection, runs: Runs, **columns: Any) -> None:
    for call in as_calls(runs):
        call |= columns
        places = ", ".join("?" * len(call))
        database.execute(
            f"INSERT INTO calls ({', '.join(call)}) VALUES ({places})", [*call.values()]
        )


def as_calls(runs: Runs) -> Iterator[dict[str, Any]]:
    """Rows for the table `calls`, by column."""
    layout = runs.layout
    lengths = dict(zip(layout.names, layout.lengths, strict=True))
    n_slopes = 0 if runs.gradients is None else layout.size * runs.x.shape[1]
    step = max(1, VALUES_PER_CALL // (layout.size + runs.x.shape[1] + n_slopes))
    for start in range(0, len(runs), step):
        rows = np.arange(start, min(start + step, len(runs)))
        part = runs if len(rows) == len(runs) else runs.take(rows)
        seconds = float(part.durations.mean())
        y, sides = part.flat.astype("<f8"), np.zeros(part.flat.shape, "i1")
        for row, reason in part.crashes.items():
            for column, bound in places_of(reason, layout).items():
                sides[row, column], y[row, column] = bound
        yield {
            "x": part.x.astype("<f8").tobytes(),
            "y": y.tobytes(),
            "bounds": sides.tobytes() if sides.any() else None,
            "crashes": json.dumps(dict(part.crashes)),
            "outputs": None if layout.is_one_number else json.dumps(lengths.get(UNNAMED, lengths)),
            "seconds": seconds if np.isfinite(seconds) else None,
            "seeds": None if part.seeds is None else part.seeds.astype("<u8").tobytes(),
            "gradients": None if part.gradients is None else part.slopes.astype("<f8").tobytes(),
        }


def as_runs(call: Mapping[str, Any], n_inputs: int) -> Runs:
    """From a row of either format. A damaged one raises TypeError or ValueError."""
    lengths = json.loads(call.get("outputs") or "1")
    layout = Layout.from_lengths(lengths if isinstance(lengths, dict) else {UNNAMED: lengths})
    if min(layout.lengths) < 1:
        raise ValueError("an output has no length")
    flat = np.frombuffer(call["y"], "<f8").reshape(-1, layout.size)
    x = np.frombuffer(call["x"], "<f8").reshape(len(flat), n_inputs)
    crashes = {int(row): reason for row, reason in dict(json.loads(call["crashes"])).items()}
    if not all(0 <= row < len(x) for row in crashes):
        raise ValueError("a crash has no run")
    if call.get("bounds") is not None:  # a bound must never pass for a value
        sides, cells = np.frombuffer(call["bounds"], "i1").reshape(flat.shape), cells_of(layout)
        for row in np.flatnonzero(sides.any(axis=1)).tolist():
            own = {
                cells[at]: Bound(int(np.sign(sides[row, at])), float(flat[row, at]))
                for at in np.flatnonzero(sides[row])
            }
            crashes[row] = Bounded(crashes[row], own) if row in crashes else Bounded.of(own)
        flat = np.where(sides != 0, np.nan, flat)
    seconds = None if call.get("seconds") is None else np.full(len(x), float(call["seconds"]))
    seeds = call.get("seeds") and np.frombuffer(call["seeds"], "<u8").reshape(len(x)).astype(int)
    if (slopes := call.get("gradients")) is not None:
        slopes = np.frombuffer(slopes, "<f8").reshape(*flat.shape, n_inputs)
    return Runs.from_flat(x, flat, layout, crashes, seconds, seeds, slopes)
