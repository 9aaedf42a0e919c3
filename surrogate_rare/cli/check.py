"""`surrogate-rare check`: validate a study, and try one run."""

import argparse
import time
from typing import TYPE_CHECKING, Any

from surrogate_rare.cli._study import add_recheck, add_study, load_study, note, note_doubts
from surrogate_rare.cli.output import DONE
from surrogate_rare.errors import SimulatorError

if TYPE_CHECKING:
    from surrogate_rare.simulators.runs import Runs
    from surrogate_rare.studies.study_file import StudyFile

MOST_LISTED = 200


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("check", help="validate a study, and try one run at the median")
    add_study(parser)
    add_recheck(parser)
    parser.add_argument("--no-run", action="store_true", help="only validate")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    study = load_study(options)

    from surrogate_rare.inputs.columns import as_words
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
    fails = tried and problem.margin(evaluator.runs.y)[0] < 0  # refuses thresholds that do not fit

    print(f"{study.path} is valid. The inputs' medians:")
    for name, value in space.names.point(median[0]).items():
        print(f"  {name} = {as_words(value)}")
    _print_what_is_watched(study.run_problem)
    if tried:
        _print_run(study, evaluator.runs, seconds)
    if fails and study.schema.failure.probability is None:
        doubt = "Are the thresholds on the sides"
        if problem.event.single:
            doubt = f"Is {problem.side} the side"
        note(f"warning: that is a failure already. {doubt} you meant?")
    return DONE


def _print_run(study: "StudyFile", runs: "Runs", seconds: float) -> None:
    if runs.layout.is_one_number:
        print(f"The run there gave {runs.y[0]:.10g}, in {seconds:.2g} s.")
        return
    print(f"The run there gave, in {seconds:.2g} s:")
    for name, span in list(runs.layout.columns.items())[:MOST_LISTED]:
        values, name = runs.flat[0, span], name or "output"
        shown = f"{len(values)} values from {values.min():.6g} to {values.max():.6g}"
        shown = shown if len(values) > 1 else f"{values[0]:.10g}"
        print(f"  {name} = {shown} {study.schema.units.get(name, '')}".rstrip())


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
