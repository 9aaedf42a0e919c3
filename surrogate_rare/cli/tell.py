"""`surrogate-rare tell`, or `import`: add runs that were made elsewhere."""

import argparse
from typing import Any

from surrogate_rare.cli._study import add_retry_crashes, add_study, load_study, note, note_left_out
from surrogate_rare.cli.output import DONE
from surrogate_rare.errors import InputError


def add_parser(commands: Any) -> None:
    parser = commands.add_parser(
        "tell", aliases=["import"], help="add runs from a CSV file, whether asked for or not"
    )
    add_study(parser)
    parser.add_argument("runs", help="a CSV file with a column for each input, and the outputs")
    parser.add_argument("--column", help="the outputs' column (default: output)")
    parser.add_argument(
        "--replace", action="store_true", help="take back the journal's runs that these correct"
    )
    parser.add_argument(
        "--level",
        type=int,
        help="of all the runs: 0 for the full model, 1 for the first coarse one",
    )
    add_retry_crashes(parser, "let outputs replace the crashes at the same points")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    if options.runs.lower().endswith(".toml"):
        raise InputError(f"{options.runs} is a study file. Give the CSV file of runs after it.")
    study = load_study(options)

    from surrogate_rare.studies.exchange import import_runs

    told = import_runs(
        study.run_problem,
        options.runs,
        journal=study.journal,
        column=options.column,
        outputs=[name for name in study.outputs if name],
        units=study.schema.units,
        replace=options.replace,
        level=options.level,
    )
    note_left_out(told.notes)
    remarks = {
        "of them crashed": told.n_crashed,
        "taken back in their place": told.n_replaced,
        "known already": told.n_known,
        "left out, with no output yet": told.n_blank,
    }
    counts = "".join(f"; {count} {remark}" for remark, count in remarks.items() if count)
    print(f"Added {told.n_new} runs to {study.journal.path}{counts}.")
    for warning in told.warnings:
        note(f"warning: {warning}")
    return DONE
