"""`surrogate-rare ask`: the next points to run by hand."""

import argparse
import os
from pathlib import Path
from typing import Any

from surrogate_rare.cli._study import add_csv_output, add_study, command_line, load_study, note
from surrogate_rare.cli.output import DONE
from surrogate_rare.errors import InputError


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("ask", help="write the next points to run by hand, as CSV")
    add_study(parser)
    add_csv_output(parser)
    which = parser.add_mutually_exclusive_group()
    which.add_argument("-n", "--count", type=int, help="how many (default: batch_size, or 1)")
    which.add_argument("--pending", action="store_true", help="list those asked for and not told")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    file = load_study(options)

    from surrogate_rare.simulators.gradients import gives_gradient
    from surrogate_rare.studies.exchange import export_points, has_untold_outputs, layout_to_ask_for
    from surrogate_rare.studies.gradient_columns import slopes_to_ask_for

    if options.output and not os.path.isdir(Path(options.output).parent):
        raise InputError(f"There is no folder {Path(options.output).parent}.")
    if options.output and has_untold_outputs(file.problem, options.output, file.journal):
        raise InputError(
            f"{options.output} holds something that the journal does not. Tell it first, or "
            "give another file to write."
        )
    count = (file.schema.run.batch_size or 1) if options.count is None else options.count
    with file.by_hand() as study:
        finished = study.finished
        is_listing = options.pending or finished
        points, levels = study.pending_with_levels if is_listing else study.ask_with_levels(count)
    if finished and not options.pending:
        points, levels = points[:0], levels[:0]
    space = file.problem.space
    layout = layout_to_ask_for(file.outputs, file.journal)
    slopes = []
    if file.schema.model.gradient or gives_gradient(file.problem.model):
        slopes = slopes_to_ask_for(space.names, layout, list(space.constants))
    shown = levels if file.problem.coarse else None
    export_points(options.output, space.names, space.as_points(points), layout, slopes, shown)
    if finished:
        note(f"The study is finished. For the result: {command_line('status', file.path)}")
    elif len(points):
        if file.problem.coarse:
            note("Run each row at its level: 0 is the full model, and 1 the first coarse one.")
        note(f"Fill in the outputs, then: {command_line('tell', file.path)} FILE")
    elif not options.pending:
        note("The rest of the budget has been asked for already. --pending lists those points.")
    return DONE
