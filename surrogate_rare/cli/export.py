"""`surrogate-rare export`: a study's runs as CSV."""

import argparse
from contextlib import closing
from pathlib import Path
from typing import Any

from surrogate_rare.cli._study import add_csv_output, add_study, note, refuse_overwriting
from surrogate_rare.cli.output import DONE
from surrogate_rare.errors import InputError


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("export", help="write the runs of a study or a journal as CSV")
    add_study(parser, reads_model=False)
    add_csv_output(parser)
    parser.add_argument("--coarse", action="store_true", help="add the runs of coarse models")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    from surrogate_rare.inputs.columns import Columns
    from surrogate_rare.simulators.journal import Journal, JournalFile, is_database
    from surrogate_rare.studies.exchange import export_runs, holds_more_than
    from surrogate_rare.studies.levels import runs_by_level, side_by_side
    from surrogate_rare.studies.schema import journal_path, read_schema

    path, fields = options.study, {}
    if not is_database(path):
        schema = read_schema(path)
        path, fields = journal_path(path, schema), _fields(schema.inputs, Path(path).parent)
    refuse_overwriting(options.output, options.study, path)
    with closing(JournalFile(Journal(path, read_only=True))) as journal:
        for name in journal.redefined({name: field.landmarks for name, field in fields.items()}):
            note(f"{name} has changed since these runs, so only its terms are written.")
            del fields[name]
        names, found = Columns(journal.names, journal.columns.texts, fields), runs_by_level(journal)
    runs, levels = side_by_side(found) if len(found) > 1 else (found[0], None)
    if options.output and holds_more_than(options.output, names, runs):
        raise InputError(
            f"{options.output} holds something that the journal does not. Delete it, or give "
            "another file to write."
        )
    if levels is not None and not options.coarse:
        runs, levels = found[0], levels[levels == 0]
    export_runs(options.output, names, runs, levels)
    if options.output:
        note(f"Wrote {len(runs)} runs to {options.output}.")
    return DONE


def _fields(entries: dict[str, Any], folder: Path) -> dict[str, Any]:
    """A journal has only their terms. No fault in the study file may keep the runs from a user."""
    fields = {}
    for name, entry in entries.items():
        if isinstance(entry, dict) and "field" in entry:
            from surrogate_rare.studies.laws import build_input  # which loads torch

            try:
                fields[name] = build_input(entry, folder, None, [])
            except (ValueError, TypeError) as error:
                note(f"Only the terms of {name} are written. {error}")
    return fields
