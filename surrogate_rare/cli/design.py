"""`surrogate-rare design`: a design of experiments for a study's inputs, as CSV."""

import argparse
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from surrogate_rare.cli._study import (
    add_csv_output,
    add_study,
    load_study,
    model_prints_aside,
    note,
    note_left_out,
    refuse_overwriting,
)
from surrogate_rare.cli.output import DONE, NOT_CONVERGED
from surrogate_rare.errors import InputError, require_count

if TYPE_CHECKING:
    from surrogate_rare.studies.study_file import StudyFile

_FILLING = ("count", "reach", "seed")
KINDS = {  # and the options that each takes
    "latin-hypercube": _FILLING,
    "maximin": _FILLING,
    "sobol": _FILLING,
    "halton": _FILLING,
    "full-factorial": ("levels", "reach"),
    "fractional-factorial": ("resolution", "reach"),
    "moving-particles": ("count", "seed"),
}


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("design", help="write a design of experiments, as CSV")
    add_study(parser)
    add_csv_output(parser)
    which = parser.add_mutually_exclusive_group()
    which.add_argument(
        "--kind", choices=KINDS, help="default: maximin. Only moving-particles runs the model"
    )
    which.add_argument("--extend", metavar="CSV", help="fill the gaps between this file's points")
    parser.add_argument(
        "-n", "--count", type=int, help="how many points; for moving-particles, how many failing"
    )
    parser.add_argument(
        "--reach",
        type=float,
        help="spread evenly over this many standard deviations (default: follow the inputs' law; "
        "2 for a factorial)",
    )
    parser.add_argument("--levels", type=int, help="of each input, in a full factorial (default 2)")
    parser.add_argument("--resolution", type=int, help="of a fraction: 3, 4 (default) or 5")
    parser.add_argument("--seed", type=int, help="default: the study's")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    kind = options.kind or "maximin"
    names = ("count", "reach", "seed", "levels", "resolution")
    given = {name: value for name in names if (value := getattr(options, name)) is not None}
    for name in sorted(given.keys() - set(KINDS[kind])):
        raise InputError(f"--{name} does not apply to a {kind} design. Leave it out.")
    if "count" in KINDS[kind]:
        if "count" not in given:
            raise InputError("Say how many points, as in --count 20.")
        count = require_count("--count", given.pop("count"))
    file = load_study(options)

    from surrogate_rare import design
    from surrogate_rare.studies.exchange import export_points, layout_to_ask_for
    from surrogate_rare.studies.points import needed, read_laws, read_points

    problem, space = file.problem, file.problem.space
    _check_output(options.output, file, options.extend)
    if "seed" in KINDS[kind]:
        given.setdefault("seed", file.schema.run.seed or 0)
    if kind == "moving-particles":
        return _run_particles(file, count, given["seed"], options.output)
    if options.extend:
        wanted = needed(space.names, space.laws)
        table = read_points(options.extend, wanted, space.names).without_blanks(wanted)
        note_left_out(table.notes)
        for name in wanted:
            table.require_unit(name, file.schema.units.get(name))
        known = read_laws(table, space.names, space.laws)
        points = design.extend(problem, known, count, **given)
    elif kind == "maximin":
        points = design.latin_hypercube(problem, count, maximin=True, **given)
    else:
        sizes = [count] if "count" in KINDS[kind] else []
        points = getattr(design, kind.replace("-", "_"))(problem, *sizes, **given)
    layout = layout_to_ask_for(file.outputs, file.journal)
    export_points(options.output, space.names, space.as_points(points), layout)
    return DONE


def _check_output(output: str | None, file: "StudyFile", extended: str | None) -> None:
    from surrogate_rare.studies.exchange import has_untold_outputs

    if output is None:
        return
    refuse_overwriting(output, file.path, Path(file.journal), *map(Path, filter(None, [extended])))
    if not os.path.isdir(Path(output).parent):
        raise InputError(f"There is no folder {Path(output).parent}.")
    if has_untold_outputs(file.problem, output, file.journal):
        raise InputError(f"{output} holds something that the journal does not. Give another file.")


def _run_particles(file: "StudyFile", count: int, seed: int, output: str | None) -> int:
    from surrogate_rare.design import moving_particles
    from surrogate_rare.simulators.runs import Runs
    from surrogate_rare.studies.exchange import export_runs

    if file.schema.failure.probability is not None:
        raise InputError("moving-particles walks to a threshold, and a quantile study has none.")
    with model_prints_aside(), file._cluster() as client:
        runs = moving_particles(
            file.problem, count, budget=file.budget, seed=seed, journal=file.journal,
            workers=file.schema.run.workers, executor=client,
        )  # fmt: skip
    space = file.problem.space
    export_runs(output, space.names, Runs(space.as_points(runs.x), runs.y, runs.crashes))
    note(f"{runs.n_failing} of {len(runs.x)} runs failed. All are in the study's journal.")
    return DONE if runs.n_failing >= count else NOT_CONVERGED
