"""Runs that the journal could not take, handed to the user so that none is lost."""

import csv
import io
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from surrogate_rare.errors import SimulatorError
from surrogate_rare.simulators.journal_store import UnwrittenError
from surrogate_rare.simulators.runs import KnownOutputs, Runs

LONGEST_MESSAGE = 20_000  # characters of runs that are safe in a file too

Unwritten = tuple[Runs, int, UnwrittenError]  # with their level


class RunsUnwrittenError(SimulatorError):
    pass


def rescued(
    unwritten: Sequence[Unwritten], names: Sequence[str], journal: Path, overflow: Path
) -> RunsUnwrittenError:
    """The error that says where the runs are now."""
    table, kept = _as_csv(unwritten, names), None
    if all(error.is_safe for *_, error in unwritten):
        kept = f"{overflow}, where the study finds it when it resumes"
    else:
        with suppress(OSError):
            descriptor, name = tempfile.mkstemp(".csv", f"{journal.stem}-unwritten-")
            with open(descriptor, "w", encoding="utf-8") as file:
                print(table, file=file)
            kept = f"{name}, ready to import"
    message = str(unwritten[0][-1]) + (f" What has just finished is in {kept}." if kept else "")
    if not kept or len(table) <= LONGEST_MESSAGE:
        message += f" These lines hold it{' too' * bool(kept)}, as CSV to import:\n{table}"
    return RunsUnwrittenError(message)


def _as_csv(unwritten: Sequence[Unwritten], names: Sequence[str]) -> str:
    known = KnownOutputs()
    parts = [known.admit(runs)[0] for runs, *_ in unwritten]
    runs = Runs.joined([part.widened(known.layout) for part in parts], len(names))
    header, rows = [*names, *runs.layout.labels()], np.column_stack([runs.x, runs.flat]).tolist()
    if any(levels := [level for part, level, _ in unwritten for _ in range(len(part))]):
        header.append("level" + "_" * ("level" in names))
        rows = [[*row, level] for row, level in zip(rows, levels, strict=True)]
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows([header, *rows])
    return text.getvalue().rstrip()
