"""Repeating methods over seeds and problems, to see how good each really is."""

import inspect
import math
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor, as_completed
from dataclasses import dataclass
from typing import Any

import numpy as np

from surrogate_rare.api import estimate
from surrogate_rare.cases import CASES, Case
from surrogate_rare.cases.case import find_case
from surrogate_rare.errors import InputError, require_count, require_fraction, unknown_name
from surrogate_rare.job import Settings
from surrogate_rare.methods import resolve_method
from surrogate_rare.problem import Problem
from surrogate_rare.result import Interval, Status, Step, plain

FORMAT_VERSION = 1


@dataclass(frozen=True, kw_only=True)
class Run:
    """One method on one problem with one seed. A run that raised has `error`, and NaN."""

    problem: str
    method: str
    seed: int
    reference: float | None
    probability: float = math.nan
    interval: Interval | None = None
    status: Status | None = None
    n_calls: int = 0
    seconds: float = 0.0  # of the processor, the model's included
    history: tuple[Step, ...] = ()
    error: str | None = None


@dataclass(frozen=True, kw_only=True)
class Row:
    """One method on one problem, over the seeds. A figure that cannot be computed is `None`.

    Attributes:
        relative_bias: (mean - reference) / reference, with the standard error `bias_error`.
        relative_error: The standard deviation of the estimates over their mean.
        median_error: The median of |estimate - reference| / reference.
        efficiency: The calls that Monte Carlo needs for that relative error, over `mean_calls`.
        coverage: The share of runs whose interval holds the reference.
    """

    problem: str
    method: str
    n_runs: int
    n_errors: int
    reference: float | None
    mean: float | None = None
    mean_calls: float | None = None
    relative_bias: float | None = None
    bias_error: float | None = None
    relative_error: float | None = None
    median_error: float | None = None
    efficiency: float | None = None
    coverage: float | None = None
    converged: float | None = None
    seconds: float | None = None

    @classmethod
    def of(cls, runs: list[Run]) -> "Row":
        done, reference = [run for run in runs if run.error is None], runs[0].reference
        figures: dict[str, Any] = {}
        if done:
            estimates = np.array([run.probability for run in done])
            mean, calls = float(estimates.mean()), float(np.mean([run.n_calls for run in done]))
            figures |= {
                "mean": mean,
                "mean_calls": calls,
                "converged": sum(run.status is Status.CONVERGED for run in done) / len(done),
                "seconds": float(np.mean([run.seconds for run in done])),
            }
            spread = float(estimates.std(ddof=1)) if len(done) > 1 else None
            if spread is not None and mean > 0:
                figures["relative_error"] = error = spread / mean
                if error > 1e-12 and calls:
                    truth = reference or mean
                    figures["efficiency"] = (1 - truth) / (truth * error**2) / calls
            if reference is not None:
                figures["relative_bias"] = mean / reference - 1
                figures["median_error"] = float(np.median(np.abs(estimates / reference - 1)))
                if spread is not None:
                    figures["bias_error"] = spread / reference / math.sqrt(len(done))
                if intervals := [run.interval for run in done if run.interval]:
                    held = sum(low <= reference <= high for low, high in intervals)
                    figures["coverage"] = held / len(done)
        return cls(
            problem=runs[0].problem,
            method=runs[0].method,
            n_runs=len(done),
            n_errors=len(runs) - len(done),
            reference=reference,
            **figures,
        )


_COLUMNS = (
    ("problem", "problem", ""),
    ("method", "method", ""),
    ("runs", "n_runs", "d"),
    ("calls", "mean_calls", ",.0f"),
    ("mean", "mean", ".3e"),
    ("bias", "relative_bias", "+.1%"),
    ("error", "relative_error", ".1%"),
    ("efficiency", "efficiency", ".3g"),
    ("coverage", "coverage", ".0%"),
    ("seconds", "seconds", ".2f"),
)


@dataclass(frozen=True, repr=False)
class Comparison:
    """Every run, and a row of figures for each problem and method. It prints as a table."""

    runs: tuple[Run, ...]

    @property
    def rows(self) -> tuple[Row, ...]:
        groups: dict[tuple[str, str], list[Run]] = {}
        for run in self.runs:
            groups.setdefault((run.problem, run.method), []).append(run)
        return tuple(map(Row.of, groups.values()))

    def to_dict(self) -> dict[str, Any]:
        return plain({"format_version": FORMAT_VERSION, "rows": self.rows, "runs": self.runs})

    def __repr__(self) -> str:
        table = [[title for title, _, _ in _COLUMNS]]
        for row in self.rows:
            cells = ((getattr(row, name), style) for _, name, style in _COLUMNS)
            table.append(["-" if value is None else format(value, style) for value, style in cells])
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            "  ".join(
                cell.rjust(width) if style else cell.ljust(width)
                for cell, width, (_, _, style) in zip(line, widths, _COLUMNS, strict=True)
            )
            for line in table
        ]
        errors = (f"{run.method} on {run.problem}: {run.error}" for run in self.runs if run.error)
        return "\n".join([*lines, *dict.fromkeys(errors)])


def compare(
    problems: Any,
    methods: Any,
    *,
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
    solvers = _labelled("methods", methods, lambda each: resolve_method(each)[1])
    built: dict[str, Any] = {
        label: getattr(each, "problem", each) for label, each in sources.items()
    }
    for label, problem in built.items():
        if not isinstance(problem, Problem) or getattr(sources[label], "parameters", None):
            raise InputError(f"problems: {label!r} is time-variant or has uncertain parameters.")
    tasks = [
        (Run(problem=label, method=name, seed=seed, reference=known[label]), problem, method)
        for label, problem in built.items()
        for name, method in solvers.items()
        for seed in seeds
    ]
    futures = [executor.submit(_run, *task, options) for task in tasks] if executor else []
    finished: Iterable[Run] = (
        (future.result() for future in as_completed(futures))
        if executor
        else (_run(*task, options) for task in tasks)
    )
    runs = {}
    try:
        for run in finished:
            runs[run.problem, run.method, run.seed] = run
            if on_run is not None:
                on_run(run)
    finally:
        for future in futures:
            future.cancel()
    return Comparison(tuple(runs[run.problem, run.method, run.seed] for run, _, _ in tasks))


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


def _run(blank: Run, problem: Problem, method: Any, options: dict[str, Any]) -> Run:
    start = time.process_time()
    try:
        result = estimate(problem, method, seed=blank.seed, progress=False, **options)
    except Exception as error:
        outcome: dict[str, Any] = {"error": f"{type(error).__name__}: {error}"}
    else:
        kept = ("probability", "interval", "status", "n_calls", "history")
        outcome = {name: getattr(result, name) for name in kept}
    return Run(**{**vars(blank), **outcome, "seconds": time.process_time() - start})
