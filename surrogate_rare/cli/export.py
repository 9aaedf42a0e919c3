"""`surrogate-rare export`: a study's runs as CSV."""

import argparse
from contextlib import closing
from typing import Any

from surrogate_rare.cli._study import add_csv_output, add_study, note, refuse_overwriting
from surrogate_rare.cli.output import DONE
from surrogate_rare.errors import InputError


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("export", help="write the runs of a study or a journal as CSV")
    add_study(parser, reads_model=False)
    add_csv_output(parser)
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    from surrogate_rare.simulators.journal import Journal, JournalFile, is_database
    from surrogate_rare.studies.exchange import export_runs, holds_more_than
    from surrogate_rare.studies.schema import journal_path, read_schema

    path = options.study
    if not is_database(path):
        path = journal_path(path, read_schema(path))
    refuse_overwriting(options.output, options.study, path)
    with closing(JournalFile(Journal(path, read_only=True))) as journal:
        names, runs = journal.columns, journal.runs()
    if options.output and holds_more_than(options.output, names, runs):
        raise InputError(
            f"{options.output} holds something that the journal does not. Delete it, or give "
            "another file to write."
        )
    export_runs(options.output, names, runs)
    if options.output:
        note(f"Wrote {len(runs)} runs to {options.output}.")
    return DONE
