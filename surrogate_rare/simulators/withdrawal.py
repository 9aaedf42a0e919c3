"""Taking runs back. They stay in the journal with the reason, and no longer count."""

import json
import sqlite3
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from surrogate_rare.simulators.journal_format import as_calls, as_runs, insert
from surrogate_rare.simulators.runs import Runs

QUERY = "SELECT * FROM calls WHERE set_aside ORDER BY id"


@dataclass(frozen=True)
class Withdrawn:
    when: str
    reason: str
    runs: Runs


def withdraw(
    database: sqlite3.Connection,
    calls: Iterable[tuple[int, str, Runs]],
    chosen: Runs,
    note: dict[str, str],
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
                insert(database, runs.take(gone), finished=finished, **marks)
                (marks,) = as_calls(runs.take(~gone))
            columns = ", ".join(f"{name} = ?" for name in marks)
            database.execute(f"UPDATE calls SET {columns} WHERE id = ?", (*marks.values(), number))


def withdrawn_among(rows: Iterable[sqlite3.Row], order: list[int]) -> Iterator[Withdrawn]:
    """`order` gives the stored column of each input."""
    for call in map(dict, rows):
        with suppress(TypeError, ValueError, KeyError):  # it was only set aside
            note, runs = json.loads(call["withdrawn"]), as_runs(call, len(order))
            yield Withdrawn(note["when"], note["reason"], runs.reordered(order))


def identities(runs: Runs) -> list[bytes]:
    table = np.column_stack([runs.x, runs.flat])
    return [row.tobytes() for row in np.where(np.isnan(table), np.nan, table)]
