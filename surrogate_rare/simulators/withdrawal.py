"""Taking runs back, and setting crashes aside. They stay in the journal, and no longer count."""

import json
import sqlite3
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from surrogate_rare.simulators.journal_format import as_calls, as_runs, insert
from surrogate_rare.simulators.runs import KnownOutputs, Runs

QUERY = "SELECT * FROM calls WHERE set_aside ORDER BY id"


@dataclass(frozen=True)
class Withdrawn:
    when: str
    reason: str
    runs: Runs
    is_coarse: bool = False


def withdraw(
    database: sqlite3.Connection,
    calls: Iterable[tuple[int, str, Runs]],
    chosen: Runs,
    note: dict[str, str],
    level: int,
) -> None:
    """The rest of a call keeps its place, so that the other runs stay in their order."""
    wanted = Counter(identities(chosen))
    for number, finished, runs in list(calls):
        gone = np.zeros(len(runs), dtype=bool)
        for row, identity in enumerate(identities(runs.widened(chosen.layout))):
            gone[row] = wanted[identity] > 0
            wanted[identity] -= int(gone[row])
        marks = {"set_aside": 1, "withdrawn": json.dumps(note)}
        if gone.any():
            if not gone.all():
                insert(database, runs.take(gone), finished=finished, level=level, **marks)
                (marks,) = as_calls(runs.take(~gone))
            columns = ", ".join(f"{name} = ?" for name in marks)
            database.execute(f"UPDATE calls SET {columns} WHERE id = ?", (*marks.values(), number))


def set_crashes_aside(
    database: sqlite3.Connection,
    calls: list[tuple[int, str, Runs]],
    level: int,
    after_call: int,
    points: np.ndarray | None,
    coming: Runs | None,
) -> bool:
    """Those at the `points`, or else all that are more than bounds. Says whether there were any."""
    chosen = None if points is None else {point.tobytes() for point in points}
    known, found = KnownOutputs(), False
    fitted = [known.admit(runs)[0] for _, _, runs in calls]
    if coming is not None:  # it may bring an output that the earlier runs lack
        known.admit(coming)
    for (number, finished, runs), admitted in zip(calls, fitted, strict=True):
        admitted = admitted.widened(known.layout)
        aside = admitted.crashed & ~admitted.bounded if chosen is None else admitted.crashed
        if number <= after_call or not aside.any():
            continue
        if chosen is not None:
            aside &= [point.tobytes() in chosen for point in runs.x]
        if aside.any():
            found = True
            database.execute("UPDATE calls SET set_aside = 1 WHERE id = ?", (number,))
            if not aside.all():
                insert(database, runs.take(~aside), finished=finished, level=level)
    return found


def withdrawn_among(rows: Iterable[sqlite3.Row], order: list[int]) -> Iterator[Withdrawn]:
    """`order` gives the stored column of each input."""
    for call in map(dict, rows):
        with suppress(TypeError, ValueError, KeyError):  # it was only set aside
            note, runs = json.loads(call["withdrawn"]), as_runs(call, len(order))
            is_coarse = bool(call["level"])
            yield Withdrawn(note["when"], note["reason"], runs.reordered(order), is_coarse)


def identities(runs: Runs) -> list[bytes]:
    table = np.column_stack([runs.x, runs.flat])
    return [row.tobytes() for row in np.where(np.isnan(table), np.nan, table)]
