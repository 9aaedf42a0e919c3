"""Runs to and from CSV files."""

import os
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from dataclasses import replace as changed
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np

from surrogate_rare.errors import InputError
from surrogate_rare.files.tables import Table, write_table
from surrogate_rare.inputs.columns import Columns, as_words
from surrogate_rare.simulators.bounds import bounds_of, places_of, reworded, without_bounds
from surrogate_rare.simulators.journal import Journal, JournalFile
from surrogate_rare.simulators.layout import UNNAMED, Layout
from surrogate_rare.simulators.levels import require_one_number
from surrogate_rare.simulators.runs import Runs
from surrogate_rare.studies.columns import (
    OutputColumns,
    crash_heading,
    expected_outputs,
    free_name,
    headings,
)
from surrogate_rare.studies.gradient_columns import holds_more_slopes, read_slopes, slope_columns
from surrogate_rare.studies.levels import level_column, read_levels, runs_by_level, side_by_side
from surrogate_rare.studies.points import input_columns, needed, read_input, read_laws, read_points
from surrogate_rare.studies.repeats import all_known, amend_gradients, corrections, new_runs

if TYPE_CHECKING:
    from surrogate_rare.problem import Problem

FORMAT_VERSION = 1  # a later one must say so, in a column format_version
FARTHEST = 40  # standard deviations; no float holds the probability of going beyond


@dataclass(frozen=True)
class Imported:
    n_new: int
    n_crashed: int
    n_known: int
    n_blank: int
    notes: tuple[str, ...] = ()  # the lines and columns that were left out
    n_replaced: int = 0
    warnings: tuple[str, ...] = ()  # of a run that contradicts the others


def export_runs(
    path: str | PathLike[str] | None,
    names: Sequence[str],
    runs: Runs,
    levels: np.ndarray | None = None,
) -> None:
    reasons = [runs.crashes.get(row, "") for row in range(len(runs))]
    header = [*headings(names, runs.layout), crash_heading(names, runs.layout.names)]
    cells = runs.flat.astype(object) if any(map(bounds_of, reasons)) else runs.flat
    for row, reason in runs.crashes.items():
        for column, bound in places_of(reason, runs.layout).items():
            cells[row, column] = str(bound)
    for row in np.flatnonzero(runs.bounded).tolist():
        reasons[row] = ""
    outputs = dict(zip(header, [*cells.T, reasons], strict=True))
    inputs = input_columns(names, runs.x) | level_column(names, levels)
    write_table(path, inputs | outputs | slope_columns(names, runs))


def export_points(
    path: str | PathLike[str] | None,
    names: Sequence[str],
    x: np.ndarray,
    layout: Layout,
    slopes: Sequence[str] = (),
    levels: np.ndarray | None = None,
) -> None:
    """Points to run by hand, with empty columns for their outputs and any `slopes`."""
    blank = dict.fromkeys([*headings(names, layout), *slopes], [""] * len(x))
    write_table(path, input_columns(names, x) | level_column(names, levels) | blank)


def import_runs(
    problem: "Problem",
    path: str | PathLike[str],
    *,
    journal: str | PathLike[str],
    column: str | None = None,
    outputs: Sequence[str] = (),
    units: Mapping[str, str] | None = None,
    replace: bool = False,
    level: int | None = None,
) -> Imported:
    """Add a CSV file's runs to a journal: all of them, or none if any row is at fault.

    A row with no output is a run not yet made, and "NaN" or "failed" is a crash. Runs that the
    journal has already are skipped, and a row may bring the outputs that a run lacked. With
    `sr.Journal(path, retry_crashes=True)`, outputs replace the crashes at the same points.
    A gradient has the columns `d output/d load`, `d output/d span` and so on.

    Args:
        column: Where the output is, if there is one: "output" by default. An array has the
            columns `output[0]`, `output[1]` and so on.
        outputs: Names of outputs to read, besides those of the thresholds, command and journal.
        units: By the name of an input or output, or "output". A file with others is refused.
        replace: Take back the journal's runs that have other outputs at the same points. They stay
            on record.
        level: With coarse models, that of all the runs, if the file has no column `level`.
    """
    from surrogate_rare.active_learning.contradictions import contradictions
    from surrogate_rare.simulators.evaluator import Evaluator  # exporting need not load torch

    if isinstance(outputs, str) or not all(isinstance(name, str) and name for name in outputs):
        raise InputError(f"outputs must be a list of names, not {outputs!r}.")
    inputs = problem.space.names
    table = _read_runs(path, needed(inputs, problem.space.laws), inputs)
    earlier = journalled(journal)[1]
    names = list(_lengths(expected_outputs(problem, dict.fromkeys(outputs, 1)), earlier))
    columns = OutputColumns(table, inputs)
    if earlier.lost.all() and not column:
        names = list(dict.fromkeys(_exported_outputs(table, columns, inputs) + names))
    found = columns.find(names or [UNNAMED], column)
    for name, own in ({name: [name] for name in inputs if name in table} | found).items():
        for heading in own:
            table.require_unit(heading, (units or {}).get(name or "output"))
    runs, filled = _told_runs(problem, table, found)
    _refuse_impossible(problem, runs.x, filled, np.arange(len(runs)))
    runs, of_slopes = read_slopes(filled, runs, inputs, problem.space.laws)
    levels = read_levels(problem, filled, level)
    if levels.any():
        require_one_number(runs, int(levels.max()))
    replaces = isinstance(journal, Journal) and journal.retry_crashes
    if isinstance(journal, Journal):
        journal = changed(journal, retry_crashes=False)  # the other crashes still stand
    with Evaluator(problem, budget=None, journal=journal) as evaluator:
        evaluator.adopt_journal()
        changes = {}
        for each in np.unique(levels).tolist():
            rows = np.flatnonzero(levels == each)
            known, told = evaluator.ledgers[each].runs, runs.take(rows)
            wrong, told = corrections(problem, known, told) if replace else ([], told)
            rest = known.take(~np.isin(np.arange(len(known)), wrong))
            lines = filled.take(rows)
            changes[each] = wrong, *new_runs(problem, rest, told, lines, replace_crashes=replaces)
        for each, (wrong, new, replaced) in changes.items():
            record = partial(evaluator.record, new, replaced, each)
            evaluator.withdraw(wrong, f"replaced from {path}", record, each) if wrong else record()
        amend_gradients(evaluator, runs.take(levels == 0), replace=replace)
    warnings: list[str] = []
    with suppress(InputError):  # thresholds that do not fit are refused when a study starts
        if 0 in changes and len(changes[0][1]) and not len(changes[0][2]):
            warnings += contradictions(problem, evaluator.runs)
    absent = (f"{path} has no column for {name}." for name, own in found.items() if not own)
    added = [new for _, new, _ in changes.values()]
    return Imported(
        n_new=sum(map(len, added)),
        n_crashed=sum(int((new.crashed & ~new.bounded).sum()) for new in added),
        n_known=len(runs) - sum(map(len, added)),
        n_blank=len(table) - len(runs),
        notes=(*table.notes, *absent, *of_slopes),
        n_replaced=sum(len(wrong) for wrong, _, _ in changes.values()),
        warnings=tuple(warnings),
    )


def describe_runs(names: Columns, runs: Runs) -> list[str]:
    """Each in a line: its inputs, and its first outputs."""
    labels, lines = runs.layout.labels(), []
    for x, y in zip(runs.x, runs.flat, strict=True):
        inputs = [f"{name} = {as_words(value)}" for name, value in names.point(x).items()]
        outputs = [f"{name} = {value:.6g}" for name, value in zip(labels[:6], y, strict=False)]
        lines.append(f"{', '.join(inputs)} gave {', '.join(outputs)}" + ", ..." * (len(y) > 6))
    return lines


def withdrawn_rows(journal: JournalFile) -> list[tuple[str, str, str]]:
    """When each run was taken back, why, and the run."""
    return [
        (each.when, each.reason, line + " on a coarse model" * each.is_coarse)
        for each in journal.withdrawn()
        for line in describe_runs(journal.columns, each.runs)
    ]


def journalled(journal: str | PathLike[str]) -> tuple[Sequence[str], Runs]:
    """A journal's inputs and runs. There are none if it does not exist yet."""
    if not (isinstance(journal, str | PathLike) and os.path.exists(os.path.expanduser(journal))):
        return [], Runs.joined([], 0)
    with closing(JournalFile(Journal(journal, read_only=True))) as opened:
        return opened.columns, opened.runs()


def layout_to_ask_for(expected: Mapping[str, int], journal: str | PathLike[str]) -> Layout:
    return Layout.from_lengths(_lengths(expected, journalled(journal)[1]))


def has_untold_outputs(
    problem: "Problem", path: str | PathLike[str], journal: str | PathLike[str]
) -> bool:
    """Whether writing over `path` could lose anything: runs typed into it, or another file."""
    names, runs = journalled(journal)
    if not names:
        names, runs = problem.space.names, Runs.joined([], len(problem.space.names))
    elif problem.coarse:
        with closing(JournalFile(Journal(journal, read_only=True))) as opened:
            runs = side_by_side(runs_by_level(opened))[0]
    known = Columns(names, Columns.of(names).texts, problem.space.names.fields)
    return holds_more_than(path, known, runs)


def holds_more_than(path: str | PathLike[str], names: Sequence[str], runs: Runs) -> bool:
    """False for a file that is absent, or lists only these runs and points with no output."""
    if not os.path.isfile(path) or not os.path.getsize(path):
        return False
    try:
        try:
            table = _read_runs(path, [free_name("output", names)], names)
        except InputError:
            table = _read_runs(path, names, names)
        inputs = [index for index, name in enumerate(names) if name in table]
        others = OutputColumns(table, names, crash_heading(names, runs.layout.names))
        output = [free_name("output", names)] if runs.layout.is_one_number else []
        candidates = [name for name in output if name in table] or others.names()
        typed = [each for name in candidates for each in others.of(name) if any(table.texts(each))]
        known = {each: index for index, each in enumerate(headings(names, runs.layout))}
        if holds_more_slopes(table, runs):
            return True
        if table.notes or not inputs or not candidates or set(typed) - set(known):
            return True
        if not typed:
            return False
        table = table.take(np.flatnonzero(_is_filled(table, typed)))
        x = np.column_stack([read_input(table, names, names[index]) for index in inputs])
        cells = np.column_stack([table.numbers_or_bounds(each) for each in typed])
        y = np.asarray(without_bounds(cells)[0], dtype=float)
    except InputError:
        return True
    return not all_known(x, y, runs.x[:, inputs], runs.flat[:, [known[each] for each in typed]])


def _lengths(expected: Mapping[str, int], earlier: Runs) -> dict[str, int]:
    if earlier.lost.all():
        return dict(expected)
    seen = dict(zip(earlier.layout.names, earlier.layout.lengths, strict=True))
    return {name: max(seen.get(name, 1), expected.get(name, 1)) for name in seen | dict(expected)}


def _exported_outputs(table: Table, columns: OutputColumns, inputs: Sequence[str]) -> list[str]:
    """What `export` wrote says itself which outputs it has: all between the inputs and crash."""
    *names, last = columns.names() or [""]
    is_exported = last.rstrip("_") == "crash" and set(table.names[: len(inputs)]) == set(inputs)
    if not is_exported or free_name("output", inputs) in names:
        return []
    taken = [name.casefold() for name in (*inputs, *Columns.of(inputs).fields)]
    return [
        name[:-1] if name[-1] == "_" and name[:-1].casefold() in taken else name for name in names
    ]


def _told_runs(problem: "Problem", table: Table, found: dict[str, list[str]]) -> tuple[Runs, Table]:
    """The runs that have been made, and their rows."""
    space = problem.space
    crash = crash_heading(space.names, list(found))
    columns = [heading for own in found.values() for heading in own]
    is_run = _is_filled(table, columns + [crash] * (crash in table))
    if not is_run.any():
        raise InputError(f"{table.source} has no runs: its column {columns[0]!r} is empty.")
    table = table.take(np.flatnonzero(is_run))
    x = read_laws(table, space.names, space.laws)
    for name, value in space.constants.items():
        if name in table:
            x[name] = np.full(len(table), float(value))
            stated = np.flatnonzero(_is_filled(table, [name]))
            x[name][stated] = read_input(table.take(stated), space.names, name)
    y = {
        name: np.column_stack([table.numbers_or_bounds(each) for each in own])
        if own
        else np.full(len(table), np.nan)
        for name, own in found.items()
    }
    runs = Runs.of(space.as_points(x), y.get(UNNAMED, y), table.source)
    reasons = table.texts(crash) if crash in table else [""] * len(table)
    said = table.texts(columns[0])
    crashes = {
        row: reasons[row]
        or table.where(row) + (f" says {said[row]}" if runs.layout.is_one_number else f": {fault}")
        for row, fault in runs.crashes.items()
    }
    crashes = {row: reworded(runs.crashes[row], text) for row, text in crashes.items()}
    return Runs(runs.x, runs.y, crashes), table


def _is_filled(table: Table, columns: Sequence[str]) -> np.ndarray:
    """The rows with anything in any of these columns."""
    return np.array([any(cells) for cells in zip(*map(table.texts, columns), strict=True)], bool)


def _read_runs(path: str | PathLike[str], wanted: Sequence[str], names: Sequence[str]) -> Table:
    table = read_points(path, wanted, names)
    if "format_version" in table and (table.numbers("format_version") > FORMAT_VERSION).any():
        raise InputError(
            f"{path} has a later format_version than {FORMAT_VERSION}, which is the last that "
            "this version of surrogate-rare reads. Upgrade it."
        )
    return table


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
