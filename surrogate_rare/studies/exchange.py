"""Runs to and from CSV files."""

import os
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np

from surrogate_rare.errors import InputError
from surrogate_rare.files.tables import Table, read_table, write_table
from surrogate_rare.simulators.journal import Journal, JournalFile
from surrogate_rare.simulators.runs import Runs

if TYPE_CHECKING:
    from surrogate_rare.problem import Problem

FORMAT_VERSION = 1  # a later one must say so, in a column format_version
SAME_POINT = 1e-6  # in standard deviations
NEAR = 0.02  # likewise: two points farther apart are two, however many digits they share
ROUNDING = 6e-6  # a spreadsheet saves what it shows, which may be six digits: 2.10457E+11
FARTHEST = 40  # standard deviations; no float holds the probability of going beyond


@dataclass(frozen=True)
class Imported:
    n_new: int
    n_crashed: int
    n_known: int
    n_blank: int


def export_runs(path: str | PathLike[str] | None, names: Sequence[str], runs: Runs) -> None:
    reasons = [runs.crashes.get(row, "") for row in range(len(runs))]
    headings = [*names, _free_name("output", names), _free_name("crash", names)]
    write_table(path, dict(zip(headings, [*runs.x.T, runs.y, reasons], strict=True)))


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
    "failed" is a crash. Runs that the journal has already are skipped. With
    `sr.Journal(path, retry_crashes=True)`, outputs replace the crashes at the same points.
    """
    from surrogate_rare.simulators.evaluator import Evaluator  # exporting need not load torch

    space = problem.space
    table = _read_runs(path, list(space.laws))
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
    replaces = isinstance(journal, Journal) and journal.retry_crashes
    if isinstance(journal, Journal):
        journal = replace(journal, retry_crashes=False)  # the other crashes still stand
    with Evaluator(problem, budget=None, journal=journal) as evaluator:
        evaluator.adopt_journal()
        known = evaluator.runs
        mended = np.isnan(known.y) & replaces
        twins = _same_points(problem, known.x[mended], runs.x[~np.isnan(runs.y)])
        mended[mended] = [bool(each) for each in twins]
        new = runs.take(_is_new(problem, known.take(~mended), runs, table, rows))
        evaluator.record(new, replacing=known.x[mended])
    return Imported(len(new), len(new.crashes), len(rows) - len(new), len(table) - len(rows))


def has_untold_outputs(
    problem: "Problem", path: str | PathLike[str], journal: str | PathLike[str]
) -> bool:
    """Whether writing over `path` could lose anything: runs typed into it, or another file."""
    names, runs = problem.space.names, Runs.joined([], len(problem.space.names))
    if os.path.exists(journal):
        with closing(JournalFile(Journal(journal, read_only=True))) as opened:
            if opened.names:
                names, runs = tuple(opened.names), opened.runs()
    return holds_more_than(path, names, runs)


def holds_more_than(path: str | PathLike[str], names: Sequence[str], runs: Runs) -> bool:
    """False for a file that is absent, or lists only these runs and points with no output."""
    if not os.path.isfile(path) or not os.path.getsize(path):
        return False
    try:
        output = _free_name("output", names)
        table = _read_runs(path, [output])
        columns = [index for index, name in enumerate(names) if name in table]
        told = np.column_stack(
            [table.numbers(names[index]) for index in columns]
            + [table.numbers(output, allow_missing=True)]
        )[np.flatnonzero([bool(text) for text in table.texts(output)])]
    except InputError:
        return True
    return not all(_alike(told, np.column_stack([runs.x[:, columns], runs.y])))


def _read_runs(path: str | PathLike[str], wanted: Sequence[str]) -> Table:
    table = read_table(path, wanted).without_units()
    if "format_version" in table and (table.numbers("format_version") > FORMAT_VERSION).any():
        raise InputError(
            f"{path} has a later format_version than {FORMAT_VERSION}, which is the last that "
            "this version of surrogate-rare reads. Upgrade it."
        )
    return table


def _alike(rows: np.ndarray, others: np.ndarray) -> list[list[int]]:
    """For each row, those of `others` that differ from it by no more than rounding."""
    from scipy.spatial import KDTree

    def placed(values: np.ndarray) -> np.ndarray:
        # On this scale a relative difference is a distance. Crashes lie beyond every number.
        return np.nan_to_num(np.arcsinh(np.clip(values, -1e150, 1e150) * 1e150), nan=1e3)

    return KDTree(placed(others)).query_ball_point(placed(rows), ROUNDING, p=np.inf).tolist()


def _same_points(problem: "Problem", x: np.ndarray, others: np.ndarray) -> list[list[int]]:
    if not (len(x) and len(others)):
        return [[] for _ in x]
    u, other_u = problem.space.to_standard(x), problem.space.to_standard(others)
    return [
        [other for other in alike if np.abs(other_u[other] - point).max() < NEAR]
        for point, alike in zip(u, _alike(x, others), strict=True)
    ]


def _agree(outputs: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.isclose(outputs, others, rtol=ROUNDING, atol=0, equal_nan=True)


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
        far = np.abs(problem.space.to_standard(x)) > FARTHEST
        for row, index in np.argwhere(far)[:1]:
            name, column = list(problem.space.laws)[index], problem.space.random_columns[index]
            raise InputError(
                f"{name} = {x[row, column]}, more than {FARTHEST} standard deviations out. "
                "Check its units, or drop the row."
            )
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
    u, start = problem.space.to_standard(both.x), len(known)
    twins = KDTree(u).query_ball_point(u[start:], SAME_POINT, p=np.inf)
    first = np.array([min(each) for each in twins])
    agrees = _agree(both.y[first], told.y)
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
    is_new = first == start + np.arange(len(told))
    for row, rounded in enumerate(_same_points(problem, told.x, known.x)):
        if rounded and _agree(known.y[rounded], told.y[row]).any():
            is_new[row] = False
    return is_new
