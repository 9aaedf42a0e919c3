"""`surrogate-rare run`: start a study, or resume it."""

import argparse
from typing import Any

from surrogate_rare.cli._study import (
    add_retry_crashes,
    add_study,
    command_line,
    load_study,
    model_prints_aside,
    note,
)
from surrogate_rare.cli.output import FAILED, print_result


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("run", help="run a study, or resume it from its journal")
    add_study(parser)
    add_retry_crashes(parser)
    parser.add_argument("--json", action="store_true", help="print the result as one JSON object")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    study = load_study(options)
    try:
        with model_prints_aside():
            result = study.run(progress=True)
    except KeyboardInterrupt:
        note(f"\nInterrupted. Every finished run is in {study.journal.path}. To resume:")
        note(f"  {command_line('run', study.path)}")
        return FAILED
    return print_result(result, as_json=options.json)
