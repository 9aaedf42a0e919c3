"""`surrogate-rare check`: validate a study, and try one run."""

import argparse
import json
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from surrogate_rare.cli._study import add_recheck, add_study, load_study, note, note_doubts
from surrogate_rare.cli.output import DONE
from surrogate_rare.errors import SimulatorError

if TYPE_CHECKING:
    from surrogate_rare.simulators.runs import Runs
    from surrogate_rare.studies.study_file import StudyFile

MOST_LISTED = 200
USUAL_RUNS = 50  # about the median of the built-in cases
OWN_SECONDS = 0.1  # that a surrogate method takes to choose a run


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("check", help="validate a study, and try one run at the median")
    add_study(parser)
    add_recheck(parser)
    parser.add_argument("--no-run", action="store_true", help="only validate")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    study = load_study(options)

    from surrogate_rare.inputs.columns import as_words
    from surrogate_rare.simulators.gradient_checks import missing_gradients
    from surrogate_rare.studies.provenance import version_of
    from surrogate_rare.tensors import CPU, to_numpy, to_tensor

    problem, space = study.problem, study.problem.space
    median = to_numpy(space.to_physical(to_tensor([[0.0] * space.dimension], CPU)))
    note_doubts(study)
    tried = problem.model is not None and not options.no_run
    version = (
        ""
        if options.no_run
        else version_of(study.schema.model.version, study.path.parent.resolve())
    )
    with tempfile.TemporaryDirectory() as folder:
        with study.trial(notes := Path(folder, "notes.json")) as evaluator:
            if tried:
                evaluator.evaluate(median)
                for level in range(1, len(evaluator.ledgers)):
                    evaluator.submit(median, level)
                    evaluator.collect()
        places = json.loads(notes.read_text()) if notes.exists() else {}
    for reason in evaluator.runs.crashes.values():
        if evaluator.runs.bounded[0]:
            note(f"At the median, {reason}.")
            continue
        raise SimulatorError(f"The run at the median crashed: {reason}")
    fails = tried and problem.margin(evaluator.runs.y)[0] < 0  # refuses thresholds that do not fit

    print(f"{study.path} is valid. The inputs' medians:")
    for name, value in space.names.arguments(median[0]).items():
        if field := space.names.fields.get(name):
            value = f"{value.min():.6g} to {value.max():.6g}, of {field!r}"
        print(f"  {name} = {as_words(value)}")
    _print_what_is_watched(study.run_problem)
    if version:
        print(f"The solver's version: {version}")
    if tried:
        seconds = float(evaluator.runs.durations[0])
        _print_run(study, evaluator.runs, seconds, places)
        for warning in missing_gradients(evaluator.runs, space):
            note(f"warning: {warning}")
        if study.keep_trial(evaluator.runs):
            print("It is kept as the study's first run, unless the model changes.")
        for level, runs in enumerate(evaluator.coarse_runs(), 1):
            _print_coarse_run(level, runs, problem.coarse[level - 1].cost, seconds)
        _print_time(study, seconds)
    for name in [name for name, (_, is_guess) in places.items() if is_guess]:
        note(
            f"warning: no rule says which number {name or 'the output'} is, so the last one was "
            "taken. If its line is not the result, give a regex, such as 'gain = (\\S+)'."
        )
    if fails and study.schema.failure.probability is None:
        doubt = "Are the thresholds on the sides"
        if problem.event.single:
            doubt = f"Is {problem.side} the side"
        note(f"warning: that is a failure already. {doubt} you meant?")
    return DONE


def _print_run(study: "StudyFile", runs: "Runs", seconds: float, places: dict[str, Any]) -> None:
    if runs.layout.is_one_number:
        print(f"The run there gave {runs.y[0]:.10g}, in {seconds:.2g} s.")
        for place, _ in places.values():
            print(f"  from {place}")
        return
    print(f"The run there gave, in {seconds:.2g} s:")
    for name, span in list(runs.layout.columns.items())[:MOST_LISTED]:
        values, place, name = runs.flat[0, span], places.get(name), name or "output"
        shown = f"{len(values)} values from {values.min():.6g} to {values.max():.6g}"
        shown = shown if len(values) > 1 else f"{values[0]:.10g}"
        print(f"  {name} = {shown} {study.schema.units.get(name, '')}".rstrip())
        if place:
            print(f"    from {place[0]}")


def _print_coarse_run(level: int, runs: "Runs", cost: float, full_seconds: float) -> None:
    from surrogate_rare.simulators.levels import require_one_number

    require_one_number(runs, level)
    if runs.crashes:
        note(f"warning: coarse model {level} gave no number at the median: {runs.crashes[0]}")
        return
    share = runs.durations[0] / full_seconds
    print(
        f"Coarse model {level} gave {runs.y[0]:.10g}, in {share:.2g} of that time. Its cost is "
        f"given as {cost:g}."
    )


def _print_time(study: "StudyFile", seconds: float) -> None:
    from surrogate_rare.active_learning.recipes import RECIPES

    run, learns = study.schema.run, study.schema.run.method in RECIPES
    each = seconds / (run.workers or 1) + OWN_SECONDS * learns
    usual = max(USUAL_RUNS, study.problem.space.dimension + 15)
    times = [
        f"the budget of {study.budget:,} runs would take about {_duration(each * study.budget)}"
    ]
    if learns and usual < study.budget:
        times.append(f"a usual study of {usual} about {_duration(each * usual)}")
    print(f"At that pace, {run.workers or 1} at a time, {', and '.join(times)}.")


def _duration(seconds: float) -> str:
    for size, unit in ((86_400, "days"), (3600, "hours"), (60, "minutes")):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"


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
