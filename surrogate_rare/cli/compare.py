"""`surrogate-rare compare`: criteria and methods, over cases and seeds."""

import argparse
import json
import os
import runpy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from surrogate_rare.cli._study import model_prints_aside, note
from surrogate_rare.cli.output import DONE, FAILED
from surrogate_rare.errors import InputError, require_count

if TYPE_CHECKING:
    from surrogate_rare.comparison import Comparison, Run


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("compare", help="compare criteria and methods on built-in cases")
    parser.add_argument("--cases", nargs="+", default=["four-branch"], help="default: four-branch")
    parser.add_argument(
        "--criteria", nargs="+", default=[], help="names, or FILE.py:CLASS for one of your own"
    )
    parser.add_argument("--methods", nargs="+", default=[], help="names of whole methods")
    for flag, text in {
        "--as-published": "follow the papers, without this library's improvements",
        "--equal-calls": "spend the whole budget, whatever a method's own rule says",
        "--same-design": "start every surrogate method from the same first runs",
        "--no-control": "leave out the random criterion",
    }.items():
        parser.add_argument(flag, action="store_true", help=text)
    parser.add_argument("--seeds", type=int, default=10, help="how many (default: 10)")
    parser.add_argument("--budget", type=int, help="the most simulator calls of each run")
    parser.add_argument("--rtol", type=float, default=0.05, help="tolerance (default: 0.05)")
    parser.add_argument("--batch-size", type=int, help="calls between two fits")
    parser.add_argument("--workers", type=int, default=1, help="runs at once (default: 1)")
    parser.add_argument(
        "-o", "--output", type=Path, default="comparison", help="a folder (default: comparison)"
    )
    parser.add_argument("--json", action="store_true", help="print all figures as one JSON object")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    workers = require_count("--workers", options.workers)

    from surrogate_rare.active_learning.criteria.names import CONTROL, CRITERIA
    from surrogate_rare.comparison import Comparison, compare

    if not (options.criteria or options.methods):
        raise InputError(f"Give --methods, or --criteria from: {', '.join(CRITERIA)}.")
    with model_prints_aside():
        criteria = {name: _criterion(name) for name in options.criteria}
    methods = list(dict.fromkeys(options.methods))
    has_control = not options.no_control and bool(criteria or options.as_published)
    count = len(criteria) + len(methods) + (has_control and CONTROL not in criteria)
    folder = next(path for path in (options.output, *options.output.parents) if path.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write to the folder {options.output}. Give another with -o.")
    finished: list[Run] = []
    total = count * len(options.cases) * options.seeds

    def record(run: "Run") -> None:
        finished.append(run)
        outcome = run.error or f"{run.probability:.3e} in {run.n_calls} calls"
        note(f"[{len(finished)}/{total}] {run.method} on {run.problem}, seed {run.seed}: {outcome}")

    try:
        with model_prints_aside(), _processes(min(workers, total)) as executor:
            comparison = compare(
                options.cases, methods or None, criteria=criteria or None, control=has_control,
                as_published=options.as_published, equal_calls=options.equal_calls,
                same_design=options.same_design, folder=options.output / "runs",
                seeds=options.seeds, executor=executor, on_run=record,
                budget=options.budget, rtol=options.rtol, batch_size=options.batch_size,
            )  # fmt: skip
    except KeyboardInterrupt:
        if finished:
            _write(Comparison(tuple(finished)), options.output)
        raise
    _write(comparison, options.output)
    print(json.dumps(comparison.to_dict()) if options.json else comparison)
    return FAILED if any(each.error for each in finished) else DONE


def _criterion(name: str) -> Any:
    from surrogate_rare.files.text import missing_file

    criterion: Any = name
    source, _, attribute = name.rpartition(":")
    if source:
        if not os.path.isfile(source):
            raise missing_file(Path(source))
        try:
            criterion = runpy.run_path(source)[attribute]
            criterion = criterion() if isinstance(criterion, type) else criterion
        except Exception as error:
            raise InputError(f"Cannot load {attribute} from {source}: {error!r}") from None
    return criterion


@contextmanager
def _processes(count: int) -> Iterator[Any]:
    """loky, since it can send a class from the user's own file."""
    if count <= 1:
        yield None
        return
    from joblib.externals import loky

    executor = loky.ProcessPoolExecutor(count, env={"OMP_NUM_THREADS": "1"})
    try:
        yield executor
    finally:
        executor.shutdown(kill_workers=True)


def _write(comparison: "Comparison", folder: Path) -> None:
    from surrogate_rare.files.tables import write_table
    from surrogate_rare.report.error_curves import draw, error_curves

    folder.mkdir(parents=True, exist_ok=True)
    rows, curves = [asdict(row) for row in comparison.rows], error_curves(comparison)
    write_table(folder / "table.csv", {name: [row[name] for row in rows] for name in rows[0]})
    (folder / "table.tex").write_text(comparison.to_latex(), encoding="utf-8")
    ranks = [f"{name}{end}" for name in ("rank", "calls_rank") for end in ("", "_low", "_high")]
    ranking = {name: [each.get(name) for each in comparison.ranking] for name in ("method", *ranks)}
    write_table(folder / "ranking.csv", ranking)
    points = [
        (problem, method, int(calls), *errors)
        for (problem, method), curve in curves.items()
        for calls, *errors in curve.tolist()
    ]
    names = ("problem", "method", "calls", "lower_quartile", "median_error", "upper_quartile")
    write_table(folder / "curves.csv", {n: [p[i] for p in points] for i, n in enumerate(names)})
    if curves:
        draw(curves).savefig(folder / "curves.png", dpi=150)
    note(f"The table and the curves are in {folder}.")
