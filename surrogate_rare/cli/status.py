"""`surrogate-rare status`: how far a study has come."""

import argparse
import json
import os
from contextlib import closing
from dataclasses import replace
from typing import Any

from surrogate_rare.cli._study import add_study, command_line, load_study
from surrogate_rare.cli.output import DONE

SHOWN_CRASHES = 3


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("status", help="show the result so far, also of a running study")
    add_study(parser)
    parser.add_argument("--json", action="store_true", help="print it as one JSON object")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    study = load_study(options)

    from surrogate_rare.result import FORMAT_VERSION
    from surrogate_rare.simulators.journal import JournalFile

    if not os.path.exists(study.journal):
        start = command_line("ask" if study.problem.model is None else "run", study.path)
        empty = {"format_version": FORMAT_VERSION, "status": "not_started", "n_calls": 0}
        empty |= {"converged": False, "writer": None}
        print(json.dumps(empty) if options.json else f"No runs yet. To start: {start}")
        return DONE
    result = study.result_so_far()
    with closing(JournalFile(replace(study.journal, read_only=True))) as journal:
        writer, last = journal.writer(), journal.last_finished()
    if options.json:
        print(json.dumps(result.to_dict() | {"writer": writer, "last_finished": last}))
        return DONE
    print(result)
    rows = [("Budget", study.budget), ("Running", writer or "no"), ("Last run", last or "none")]
    for row, reason in list(result.crashes.items())[-SHOWN_CRASHES:]:
        rows.append((f"Run {row + 1} crashed", reason))
    for label, text in rows:
        print(f"{label:<21}{text}")
    return DONE
