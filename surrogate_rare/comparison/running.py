"""Repeating methods over seeds and problems, to see how good each really is."""

import inspect
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor, as_completed
from dataclasses import replace
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any

from surrogate_rare.active_learning.criteria.names import CONTROL
from surrogate_rare.active_learning.method import ActiveLearning
from surrogate_rare.active_learning.proposers.first_design import WideDesign
from surrogate_rare.active_learning.published.recipes import PUBLISHED
from surrogate_rare.active_learning.stopping import WholeBudget
from surrogate_rare.api import estimate
from surrogate_rare.cases import CASES, Case
from surrogate_rare.cases.case import find_case
from surrogate_rare.comparison.curves import Traced
from surrogate_rare.comparison.records import Run
from surrogate_rare.comparison.shelf import Slot
from surrogate_rare.comparison.table import Comparison
from surrogate_rare.errors import InputError, require_count, require_fraction, unknown_name
from surrogate_rare.job import Settings
from surrogate_rare.methods import build_method, resolve_method
from surrogate_rare.problem import Problem


def compare(
    problems: Any,
    methods: Any = None,
    *,
    criteria: Any = None,
    control: bool = True,
    as_published: bool = False,
    equal_calls: bool = False,
    same_design: bool = False,
    curves: bool = True,
    folder: str | PathLike[str] | None = None,
    seeds: int | Iterable[int] = 20,
    references: Mapping[str, float] | None = None,
    executor: Executor | None = None,
    on_run: Callable[[Run], None] | None = None,
    **options: Any,
) -> Comparison:
    """Run each method on each problem with each seed, and tabulate bias, error and coverage.

    Args:
        problems: Names of built-in cases, cases or problems: one, a list, or a mapping by label.
        methods: Names or configured methods, likewise.
        criteria: Names or objects, likewise. Each runs in the default loop.
        control: Whether a random score joins any `criteria`, or methods `as_published`.
        as_published: Named methods follow their papers, and `criteria` run in that of "ak-mcs".
        equal_calls: Surrogate methods spend the whole `budget`, whatever their own rule says.
        same_design: They all start from the default first design, whatever their own is.
        curves: Whether their histories are measured to 0.5 %, which takes time but no calls.
        folder: Keeps the runs, so that the same call resumes, and a larger one adds to them.
        seeds: How many, from 0; or the seeds themselves.
        references: True probabilities by problem label. A case brings its own.
        executor: Spreads whole runs over workers. Use processes, or the times are mixed up.
        on_run: Called with each run as it finishes.
        options: `budget`, `rtol`, `batch_size` and `device`, as in `sr.estimate`.

    A run that raises is kept with its error, so that the others are not lost.
    """
    allowed = inspect.signature(Settings.checked).parameters.keys() - {"seed", "probability"}
    for option in options.keys() - allowed:
        raise unknown_name("option of compare:", option, allowed)
    settings: dict[str, Any] = {"budget": None, **options}
    Settings.checked(**settings)
    if not isinstance(seeds, Iterable):
        seeds = range(require_count("seeds", seeds))
    seeds = [require_count("seeds", seed, 0) for seed in seeds]
    if not seeds or len(set(seeds)) < len(seeds):
        raise InputError("seeds must hold at least one seed, and none twice.")
    chosen = _labelled("problems", problems, lambda each: getattr(_source(each), "name", "problem"))
    sources = {label: _source(each) for label, each in chosen.items()}
    known = {label: getattr(each, "reference", None) for label, each in sources.items()}
    for label, reference in (references or {}).items():
        if label not in known:
            raise unknown_name("problem in references:", label, known)
        known[label] = require_fraction(f"references[{label!r}]", reference)
    if equal_calls and settings["budget"] is None:
        raise InputError("equal_calls needs a budget: the calls that each method gets.")
    shared: dict[str, Any] = {"stopping": WholeBudget()} if equal_calls else {}
    shared |= {"first_design": WideDesign()} if same_design else {}
    solvers = _solvers(methods, criteria, control=control, as_published=as_published)
    solvers = {label: _with_options(method, shared) for label, method in solvers.items()}
    built: dict[str, Any] = {
        label: getattr(each, "problem", each) for label, each in sources.items()
    }
    for label, problem in built.items():
        if not isinstance(problem, Problem) or getattr(sources[label], "parameters", None):
            raise InputError(f"problems: {label!r} is time-variant or has uncertain parameters.")
        if problem.coarse:
            raise InputError(f"compare counts calls, not costs. Leave coarse out of {label!r}.")
    options["curves"] = curves
    blanks = [
        Run(problem=label, method=name, seed=seed, reference=known[label])
        for label in built
        for name in solvers
        for seed in seeds
    ]
    earlier, tasks = [], []
    for blank in blanks:
        task = (blank, built[blank.problem], solvers[blank.method])
        slot = None if folder is None else Slot(Path(folder), *task, options)
        if slot and slot.finished:
            earlier.append(slot.finished)
        else:
            tasks.append((*task, slot, options))
    futures = [executor.submit(_run, *task) for task in tasks] if executor else []
    finished: Iterable[Run] = (
        (future.result() for future in as_completed(futures))
        if executor
        else (_run(*task) for task in tasks)
    )
    runs = {}
    try:
        for run in chain(earlier, finished):
            runs[run.problem, run.method, run.seed] = run
            if on_run is not None:
                on_run(run)
    finally:
        for future in futures:
            future.cancel()
    return Comparison(tuple(runs[run.problem, run.method, run.seed] for run in blanks))


def _source(given: Any) -> Case | Problem:
    if isinstance(given, Case | Problem):
        return given
    if not isinstance(given, str):
        raise InputError(f"problems must be names of cases, or sr.Problem, not {given!r}.")
    return find_case(given, CASES)


def _labelled(field: str, given: Any, name: Callable[[Any], str]) -> dict[str, Any]:
    """`name` also refuses what is not valid, so it sees every item, labelled or not."""
    items = list(given.values()) if isinstance(given, Mapping) else given
    items = items if isinstance(items, list | tuple) else [items]
    names = [name(item) for item in items]
    labels = list(map(str, given)) if isinstance(given, Mapping) else names
    if not labels:
        raise InputError(f"{field} is empty. Give at least one.")
    if len(set(labels)) < len(labels):
        raise InputError(f'Two of the {field} have the same name. Label them: {{"label": ...}}.')
    return dict(zip(labels, items, strict=True))


def _solvers(methods: Any, criteria: Any, *, control: bool, as_published: bool) -> dict[str, Any]:
    def with_criterion(criterion: Any) -> Any:
        base = "ak-mcs" if as_published else "auto"
        return build_method(base, as_published=as_published, criterion=criterion)

    def name_of(criterion: Any) -> str:
        with_criterion(criterion)
        return criterion if isinstance(criterion, str) else type(criterion).__name__

    scored = {} if criteria is None else _labelled("criteria", criteria, name_of)
    solvers = {label: with_criterion(each) for label, each in scored.items()}
    if methods is not None or not solvers:
        for label, each in _labelled("methods", methods, lambda m: resolve_method(m)[1]).items():
            has_paper = as_published and isinstance(each, str) and each in PUBLISHED
            method = build_method(each, as_published=True) if has_paper else each
            solvers[f"{label} (method)" if label in solvers else label] = method
    if control and (scored or as_published):
        solvers.setdefault(CONTROL, with_criterion(CONTROL))
    return solvers


def _with_options(method: Any, shared: dict[str, Any]) -> Any:
    solver = resolve_method(method)[0]
    return replace(solver, **shared) if shared and isinstance(solver, ActiveLearning) else method


def _run(
    blank: Run, problem: Problem, method: Any, slot: Slot | None, options: dict[str, Any]
) -> Run:
    options, solver, traced = dict(options), resolve_method(method)[0], None
    if isinstance(solver, ActiveLearning):  # whose runs are the costly ones
        options["journal"] = slot and slot.journal
        traced = Traced(solver) if options["curves"] else None
    del options["curves"]
    start = time.process_time()
    try:
        result = estimate(problem, traced or method, seed=blank.seed, progress=False, **options)
    except Exception as error:
        outcome: dict[str, Any] = {"error": f"{type(error).__name__}: {error}"}
    else:
        kept = ("probability", "interval", "status", "n_calls", "history")
        outcome = {name: getattr(result, name) for name in kept}
    seconds = time.process_time() - start - (traced.seconds if traced else 0.0)
    run = replace(blank, **outcome, seconds=seconds)
    if slot and run.error is None:
        slot.keep(run)
    return run
