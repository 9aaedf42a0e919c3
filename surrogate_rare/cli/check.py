"""`surrogate-rare check`: validate a study, and try one run."""

import argparse
import time
from typing import Any

from surrogate_rare.cli._study import add_recheck, add_study, load_study, note, note_doubts
from surrogate_rare.cli.output import DONE
from surrogate_rare.errors import SimulatorError

MOST_LISTED = 200


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("check", help="validate a study, and try one run at the median")
    add_study(parser)
    add_recheck(parser)
    parser.add_argument("--no-run", action="store_true", help="only validate")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    study = load_study(options)

    from surrogate_rare.tensors import CPU, to_numpy, to_tensor

    problem, space = study.problem, study.problem.space
    median = to_numpy(space.to_physical(to_tensor([[0.0] * space.dimension], CPU)))
    note_doubts(study)
    with study.trial() as evaluator:
        started = time.monotonic()
        tried = problem.model is not None and not options.no_run
        if tried:
            evaluator.evaluate(median)
        seconds = time.monotonic() - started
    for reason in evaluator.runs.crashes.values():
        raise SimulatorError(f"The run at the median crashed: {reason}")

    print(f"{study.path} is valid. The inputs' medians:")
    for name, value in zip(space.names, median[0], strict=True):
        print(f"  {name} = {value:.6g}")
    _print_what_is_watched(study.run_problem)
    if tried:
        output = float(evaluator.runs.y[0])
        print(f"The run there gave {output:.10g}, in {seconds:.2g} s.")
        if study.schema.failure.probability is None and problem.margin(output) < 0:
            note(f"warning: that is a failure already. Is {problem.side} the side you meant?")
    return DONE


def _print_what_is_watched(problem: Any) -> None:
    from surrogate_rare.simulators.models import fingerprint

    if not (watched := fingerprint(problem.model, problem.space.names)):
        return
    for title, parts in (
        ("Watched, so that the journal refuses a change:", list(watched)),
        ("Not watched. After a change to these, use --recheck:", watched.unwatched),
    ):
        if parts:
            print(title, *parts[:MOST_LISTED], sep="\n  ")
        if len(parts) > MOST_LISTED:
            print(f"  and {len(parts) - MOST_LISTED} more")
