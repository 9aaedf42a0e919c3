"""What the commands that take a study file share."""

import argparse
import os
import shlex
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING

from surrogate_rare.errors import InputError

if TYPE_CHECKING:
    from surrogate_rare.studies.study_file import StudyFile

DEFAULT_NAME = "study.toml"


def add_study(parser: argparse.ArgumentParser, *, reads_model: bool = True) -> None:
    parser.add_argument(
        "study",
        nargs="?",
        default=DEFAULT_NAME,
        type=lambda text: Path(text, DEFAULT_NAME) if os.path.isdir(text) else Path(text),
        help=f"the study file (default: {DEFAULT_NAME})",
    )
    if reads_model:
        parser.add_argument(
            "--accept-changes",
            action="store_true",
            help="keep the journal's runs although the model changed or inputs were renamed",
        )
    parser.set_defaults(retry_crashes=False, recheck=False)


def add_retry_crashes(parser: argparse.ArgumentParser, effect: str) -> None:
    parser.add_argument("--retry-crashes", action="store_true", help=effect)


def add_recheck(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--recheck",
        action="store_true",
        help="first repeat one of the journal's runs, and stop if its output differs",
    )


def add_csv_output(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", help="the CSV file to write (default: standard output)")


def load_study(options: argparse.Namespace) -> "StudyFile":
    from surrogate_rare.studies.schema import read_schema

    if options.study.suffix.lower() in (".csv", ".sqlite"):
        raise InputError(f"{options.study} is not a study file. Give the .toml file first.")
    read_schema(options.study)  # a typing error need not wait for torch

    from surrogate_rare.studies.study_file import StudyFile

    with model_prints_aside():
        study = StudyFile(
            options.study,
            accept_changes=options.accept_changes,
            retry_crashes=options.retry_crashes,
            recheck=options.recheck,
        )
    note_left_out(study.notes)
    return study


def command_line(command: str, study: Path) -> str:
    return f"surrogate-rare {command} {shlex.quote(str(study))}"


def note(text: str) -> None:
    print(text, file=sys.stderr)


def note_left_out(notes: Iterable[str]) -> None:
    for text in notes:
        note(f"note: {text}")


def note_doubts(study: "StudyFile") -> None:
    from surrogate_rare.studies.rehearsal import doubts

    for doubt in doubts(study.run_problem):
        note(f"warning: {doubt}")


def refuse_overwriting(output: str | None, *kept: Path) -> None:
    if output and Path(output).resolve() in [path.resolve() for path in kept]:
        raise InputError(f"{output} is part of the study. Give another file to write.")


@contextmanager
def model_prints_aside() -> Iterator[None]:
    """Standard output is for the result. A model's prints, even from C, go to standard error."""
    sys.stdout.flush()
    saved = os.dup(1)
    try:
        os.dup2(2, 1)
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)
