"""What a signed report rests on: the model's files with their digests, and the solver."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from surrogate_rare.report.tables import Table
from surrogate_rare.result import Result
from surrogate_rare.simulators.command import Command

MOST_FILES = 60
LONGEST_DECK = 20_000  # characters; a mesh is known by its digest


@dataclass(frozen=True)
class Origin:
    """The `command` that gives the result again, and what a study file knows besides.

    Attributes:
        study: The text of the study file.
        files: It, and any that hold the model's code.
        solvers: When runs were made, and the program that made them.
        withdrawn: When a run was taken back, why, and the run.
    """

    command: str
    study: str | None = None
    files: Sequence[Path] = ()
    solvers: Sequence[Sequence[str]] = ()
    withdrawn: Sequence[Sequence[str]] = ()


def tables(result: Result, origin: Origin | None) -> Iterator[Table]:
    origin = origin or Origin("")
    if origin.withdrawn:
        note = "These were taken back, and play no part in the answer."
        yield Table("Withdrawn runs", note, ("When", "Reason", "Run"), origin.withdrawn)
    if origin.solvers:
        note = "As found on the machine that led the study, each time that it made runs."
        yield Table("Solver", note, ("Since", "Program", "Version", "SHA-256"), origin.solvers)
    models = (
        [result.problem.model, *(e.model for e in result.problem.coarse)] if result.problem else []
    )
    read = (path for model in models if isinstance(model, Command) for path in model.paths)
    paths = list(dict.fromkeys([*origin.files, *read]))
    rows = []
    for path in paths[:MOST_FILES]:
        with suppress(OSError), open(path, "rb") as file:
            rows.append((path.name, hashlib.file_digest(file, "sha256").hexdigest()))
    if rows:
        note = "As they were when this page was written."
        note += f" These are the first of {len(paths):,}." * (len(paths) > MOST_FILES)
        yield Table("Files", note, ("File", "SHA-256"), rows)


def listings(result: Result, origin: Origin | None) -> Iterator[tuple[str, str]]:
    """Titles and texts."""
    if origin and origin.study:
        yield "The study file", origin.study
    if isinstance(model := result.problem and result.problem.model, Command):
        for name, text in list(model.decks.items())[:MOST_FILES]:
            rest = len(text) - LONGEST_DECK
            yield (
                f"The deck {name}",
                text[:LONGEST_DECK] + f"\n… and {rest:,} characters more" * (rest > 0),
            )
