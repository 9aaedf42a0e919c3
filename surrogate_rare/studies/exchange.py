"""Runs to and from CSV files."""

import os
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np

from surrogate_rare.errors import InputError
from surrogate_rare.files.tables import Table, read_table, write_table
from surrogate_rare.simulators.journal import Journal, JournalFile
from surrogate_rare.simulators.models import Runs

if TYPE_CHECKING:
    from surrogate_rare.problem import Problem

SAME_POINT = 1e-6  # in standard deviations; a spreadsheet keeps about nine digits
SAME_OUTPUT = 1e-6


@dataclass(frozen=True)
class Imported:
    n_new: int
    n_crashed: int
    n_known: int
    n_blank: int


def export_runs(path: str | PathLike[str] | None, names: Sequence[str], runs: Runs) -> None:
    reasons = [runs.crashes.get(row, "") for row in range(len(runs.y))]
    extra = {_free_name("output", names): runs.y, _free_name("crash", names): reasons}
    write_table(path, dict(zip(names, runs.x.T, strict=True)) | extra)


def export_points(path: str | PathLike[str] | None, names: Sequence[str], x: np.ndarray) -> None:
    """Points to run by hand, with an empty column for their outputs."""
    blank = {_free_name("output", names): [""] * len(x)}
    write_table(path, dict(zip(names, x.T, strict=True)) | blank)


def import_runs(
    problem: "Problem",
    path: str | PathLike[str],
    *,
    journal: str | PathLike[str],
    column: str | None = None,
) -> Imported:
    """Add a CSV file's runs to a journal: all of them, or none if any row is at fault.

    Outputs are in `column` ("output" by default). A blank one is a run not yet made, and "NaN" or
    "failed" is a crash. Runs that the journal has already are skipped.
    """
    from surrogate_rare.simulators.evaluator import Evaluator  # exporting need not load torch

    space = problem.space
    table = read_table(path, list(space.laws))
    column = column or _output_column(table, space.names)
    crash = _free_name("crash", space.names)
    reasons = table.texts(crash) if crash in table else [""] * len(table)
    texts, y = table.texts(column), table.numbers(column, allow_missing=True)
    rows = np.flatnonzero([bool(a or b) for a, b in zip(texts, reasons, strict=True)])
    if not len(rows):
        raise InputError(f"{path} has no runs: its column {column!r} is empty.")
    x = space.as_points({name: table.numbers(name) for name in space.names if name in table})
    crashes = {
        row: reasons[row] or f"{table.where(row)} says {texts[row]}"
        for row in np.flatnonzero(np.isnan(y)).tolist()
    }
    runs = Runs(x, y, crashes).take(rows)
    _refuse_impossible(problem, runs.x, table, rows)
    with Evaluator(problem, budget=None, journal=journal) as evaluator:
        evaluator.adopt_journal()
        new = runs.take(_is_new(problem, evaluator.runs, runs, table, rows))
        evaluator.record(new)
    return Imported(len(new.y), len(new.crashes), len(rows) - len(new.y), len(table) - len(rows))


def has_untold_outputs(
    problem: "Problem", path: str | PathLike[str], journal: str | PathLike[str]
) -> bool:
    """Whether writing over `path` could lose anything: runs typed into it, or another file."""
    if not os.path.isfile(path) or not os.path.getsize(path):
        return False
    try:
        table = read_table(path, list(problem.space.laws))
        column = _output_column(table, problem.space.names)
        if not any(table.texts(column)):
            return False
        with closing(JournalFile(Journal(journal, read_only=True))) as opened:
            known = opened.runs().y
        y = table.numbers(column, allow_missing=True)
    except InputError:
        return True
    told = (np.isclose(known, each, rtol=SAME_OUTPUT, atol=0).any() for each in y[~np.isnan(y)])
    return not all(told)


def _free_name(name: str, inputs: Sequence[str]) -> str:
    while name in map(str.casefold, inputs):
        name += "_"
    return name


def _output_column(table: Table, inputs: Sequence[str]) -> str:
    if (name := _free_name("output", inputs)) in table:
        return name
    others = [each for each in table.names if each.casefold() not in map(str.casefold, inputs)]
    hint = f", or choose one with --column: {', '.join(others)}" if any(others) else ""
    raise InputError(f"{table.source} has no column {name!r}. Give the outputs that name{hint}.")


def _refuse_impossible(problem: "Problem", x: np.ndarray, table: Table, rows: np.ndarray) -> None:
    try:
        problem.space.to_standard(x)
    except InputError as error:
        if len(x) == 1:
            fault = str(error).removeprefix("Point 1 has ")
            raise InputError(f"{table.where(rows[0])}: {fault}") from None
        for half in np.array_split(np.arange(len(x)), 2):
            _refuse_impossible(problem, x[half], table, rows[half])


def _is_new(
    problem: "Problem", known: Runs, told: Runs, table: Table, rows: np.ndarray
) -> np.ndarray:
    from scipy.spatial import KDTree

    both = Runs.joined([known, told], told.x.shape[1])
    u, start = problem.space.to_standard(both.x), len(known.y)
    twins = KDTree(u).query_ball_point(u[start:], SAME_POINT, p=np.inf)
    first = np.array([min(each) for each in twins])
    agrees = np.isclose(both.y[first], told.y, rtol=SAME_OUTPUT, atol=0, equal_nan=True)
    if not agrees.all():
        row = int(agrees.argmin())
        twin = first[row]
        other = "the journal" if twin < start else table.where(rows[twin - start])
        was_crash = twin < start and np.isnan(both.y[twin])
        raise InputError(
            f"{table.where(rows[row])}: the output is {told.y[row]}, but {other} has "
            f"{both.y[twin]} for the same point. "
            + ("To replace crashes, add --retry-crashes." if was_crash else "Mend or drop the row.")
        )
    return first == start + np.arange(len(told.y))
