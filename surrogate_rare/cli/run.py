"""`surrogate-rare run`: start a study, or resume it."""

import argparse
from typing import Any

from surrogate_rare.cli._study import (
    add_recheck,
    add_retry_crashes,
    add_study,
    command_line,
    load_study,
    model_prints_aside,
    note,
    note_doubts,
)
from surrogate_rare.cli.output import FAILED, print_result


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("run", help="run a study, or resume it from its journal")
    add_study(parser)
    add_retry_crashes(parser, "set the journal's crashed runs aside")
    add_recheck(parser)
    parser.add_argument("--json", action="store_true", help="print the result as one JSON object")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    study = load_study(options)
    note_doubts(study)
    try:
        with model_prints_aside():
            result = study.run(progress=True)
    except KeyboardInterrupt:
        note(f"\nInterrupted. Every finished run is in {study.journal.path}. To resume:")
        note(f"  {command_line('run', study.path)}")
        return FAILED
    if result.n_crashes:
        note("If the crashes' cause is mended (a licence, a disk, a time-out), try them again:")
        note(f"  {command_line('run', study.path)} --retry-crashes")
    return print_result(result, as_json=options.json)
