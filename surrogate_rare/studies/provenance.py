"""Which solver made a study's runs, noted in the journal for the report."""

import hashlib
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from surrogate_rare.errors import InputError, SimulatorError
from surrogate_rare.simulators.command import Command
from surrogate_rare.simulators.journal import Journal, JournalFile
from surrogate_rare.simulators.processes import STDERR, STDOUT, run_program

FACT = "solvers"
SECONDS_FOR_A_VERSION = 60


def version_of(given: str | list[str] | None, folder: Path) -> str:
    """Text as it is; of a command, the first line that it prints with a digit in it."""
    if not isinstance(given, list):
        return given or ""
    words = [word.replace("{study_dir}", str(folder)) for word in given]
    with tempfile.TemporaryDirectory() as place:
        try:
            run_program(words, Path(place), SECONDS_FOR_A_VERSION)
        except OSError as error:
            raise InputError(
                f"[model] version: cannot start {words[0]} ({error.strerror})."
            ) from None
        logs = (Path(place, log).read_text("utf-8", "replace") for log in (STDOUT, STDERR))
        lines = [line.strip("* \t") for text in logs for line in text.splitlines()]
    return next((line[:200] for line in lines if any(map(str.isdigit, line))), "")


@contextmanager
def noting_the_solver(path: Any, model: Any, version: Any, folder: Path) -> Iterator[None]:
    """If any runs are made meanwhile. The report may be written elsewhere, or after an upgrade."""
    before, started = _last_run(path), f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC"
    try:
        yield
    finally:
        if (version or isinstance(model, Command)) and _last_run(path) != before:
            with suppress(InputError, SimulatorError), closing(JournalFile(path)) as journal:
                known = solvers_in(journal)
                found = _programs(model, version_of(version, folder))
                if [row[1:] for row in known[-len(found) :]] != found:
                    rows = [*known, *([started, *row] for row in found)]
                    journal.note(FACT, {"version": 1, "rows": rows})


def solvers_in(journal: JournalFile) -> list[list[str]]:
    return (journal.fact(FACT) or {}).get("rows", [])


def _programs(model: Any, version: str) -> list[list[str]]:
    """Each one's path, version and digest. A pipeline's version has a row of its own."""
    rows = []
    for name in model.programs if isinstance(model, Command) else ():
        path, digest = shutil.which(name) or name, ""
        with suppress(OSError), open(path, "rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        rows.append([path, "", digest])
    if len(rows) == 1:
        return [[rows[0][0], version or "not stated", rows[0][2]]]
    return [["", version or "not stated", ""], *rows]


def _last_run(path: Any) -> int:
    with suppress(InputError), closing(JournalFile(Journal(path, read_only=True))) as journal:
        return journal.last_call()
    return 0
