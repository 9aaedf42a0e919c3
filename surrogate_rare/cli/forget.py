"""`surrogate-rare forget`: take back runs that were a mistake."""

import argparse
import os
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from surrogate_rare.cli._study import DEFAULT_NAME, add_study, load_study
from surrogate_rare.cli.output import DONE
from surrogate_rare.errors import InputError


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("forget", help="take runs back; the journal keeps them on record")
    add_study(parser)
    parser.add_argument(
        "runs", nargs="*", type=int, help="their numbers, from 1, as warnings and reports give them"
    )
    parser.add_argument("--reason", default="forgotten", help="why, for the record")
    parser.add_argument("--list", action="store_true", help="show the runs taken back so far")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    if str(options.study).isdecimal() and not options.study.exists():
        options.runs, options.study = [int(str(options.study)), *options.runs], Path(DEFAULT_NAME)
    if bool(options.runs) == options.list:
        raise InputError("Give the numbers of the runs to take back, or else --list.")
    study = load_study(options)

    from surrogate_rare.simulators.evaluator import Evaluator
    from surrogate_rare.simulators.journal import JournalFile
    from surrogate_rare.studies.exchange import describe_runs, withdrawn_rows

    if not os.path.exists(study.journal):
        raise InputError(f"{study.path} has no runs yet.")
    if options.list:
        with closing(JournalFile(replace(study.journal, read_only=True))) as journal:
            rows = withdrawn_rows(journal)
        print("\n".join(f"{when}  {run} ({why})" for when, why, run in rows) or "None.")
        return DONE
    with Evaluator(study.run_problem, budget=None, journal=study.journal) as evaluator:
        evaluator.adopt_journal()
        numbers = sorted(set(options.runs))
        gone = evaluator.withdraw([number - 1 for number in numbers], options.reason)
    for number, text in zip(
        numbers, describe_runs(study.run_problem.space.names, gone), strict=True
    ):
        print(f"Took back run {number}: {text}")
    print(f"{evaluator.n_calls} runs are left. The later ones have moved up in number.")
    return DONE
