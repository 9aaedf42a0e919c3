"""`surrogate-rare report`: a study as one HTML page."""

import argparse
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from surrogate_rare.cli._study import (
    add_study,
    command_line,
    load_study,
    model_prints_aside,
    refuse_overwriting,
)
from surrogate_rare.cli.output import DONE


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("report", help="write a study, finished or not, as an HTML page")
    add_study(parser)
    parser.add_argument("-o", "--output", help="the file to write (default: the study's, as .html)")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    study = load_study(options)

    from surrogate_rare.report.page import Origin, checked_path, write_page
    from surrogate_rare.simulators.journal import JournalFile
    from surrogate_rare.studies.exchange import withdrawn_rows
    from surrogate_rare.studies.provenance import solvers_in

    path = checked_path(options.output or study.path.with_suffix(".html"))
    refuse_overwriting(str(path), study.path, Path(study.journal))
    with model_prints_aside():
        result = study.result_so_far()
    verb = "ask" if study.problem.model is None else "run"
    with closing(JournalFile(replace(study.journal, read_only=True))) as journal:
        solvers, withdrawn = solvers_in(journal), withdrawn_rows(journal)
    model = study.schema.model
    if not solvers and isinstance(model.version, str):  # as for runs made by hand
        solvers = [["", "", model.version, ""]]
    functions = [each.function for each in (model, *study.schema.coarse)]
    code = (each.rpartition(":")[0] for each in (*functions, study.schema.failure.response) if each)
    laws = [each for each in study.schema.inputs.values() if isinstance(each, dict)]
    data = [path for law in laws for path in (law.get("data"), law.get("field", {}).get("points"))]
    files = [
        study.path,
        *(study.path.parent / each for each in (*code, *data) if isinstance(each, str)),
    ]
    text = study.path.read_text("utf-8", "replace")
    origin = Origin(command_line(verb, study.path), text, files, solvers, withdrawn)
    name = study.path.resolve().parent.name if study.path.stem == "study" else study.path.stem
    print(
        write_page(
            result, path, title=study.schema.title or name, units=study.schema.units, origin=origin
        ).resolve()
    )
    return DONE
