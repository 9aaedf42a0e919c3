"""Telling runs that are new from those that a journal has, though a spreadsheet rounded them."""

from dataclasses import replace as changed
from typing import TYPE_CHECKING

import numpy as np

from surrogate_rare.errors import InputError
from surrogate_rare.files.tables import Table
from surrogate_rare.simulators.bounds import Bound, bounds_of, places_of
from surrogate_rare.simulators.runs import Runs

if TYPE_CHECKING:
    from surrogate_rare.problem import Problem
    from surrogate_rare.simulators.evaluator import Evaluator

SAME_POINT = 1e-6  # in standard deviations
NEAR = 0.02  # likewise: two points farther apart are two, however many digits they share
ROUNDING = 6e-6  # a spreadsheet saves what it shows, which may be six digits: 2.10457E+11


_MEND = "Mend or drop the row. If the simulator is noisy, set noise, and both runs are kept."


def new_runs(
    problem: "Problem", known: Runs, told: Runs, table: Table, *, replace_crashes: bool
) -> tuple[Runs, np.ndarray]:
    """What `told`, the rows of `table`, adds; and the points of the known runs that it replaces.

    A row that brings the outputs which a run lacked is merged with that run, and replaces it.
    """
    from scipy.spatial import KDTree

    mended = known.lost & replace_crashes
    mended[mended] = list(map(bool, _same_points(problem, known.x[mended], told.x[~told.lost])))
    both = Runs.joined([known.take(~mended), told], told.x.shape[1])
    start, lost = len(both) - len(told), both.lost
    flat, crashes = both.flat, dict(both.crashes)
    u = problem.space.to_standard(both.x)
    twins = KDTree(u).query_ball_point(u[start:], SAME_POINT, p=np.inf)
    rounded = _same_points(problem, told.x, both.x[:start])

    def agree(row: int, other: int) -> bool:
        return lost[row] == lost[other] and not _differ(flat[row], flat[other]).any()

    is_new = np.zeros(len(both), dtype=bool)
    for row, same, nearby in zip(range(start, len(both)), twins, rounded, strict=True):
        # Under noise, a point may have been run many times. The same output is the same run.
        twin = min(other for other in same if agree(row, other) or not problem.noise)
        if twin == row:
            twin = next((other for other in nearby if agree(row, other)), row)
        elif not agree(row, twin):
            other = "the journal" if twin < start else table.where(twin - start)
            raise _conflict(both, row, twin, table.where(row - start), other)
        adds = np.isnan(flat[twin]) & ~np.isnan(flat[row])
        is_new[twin] |= twin == row or adds.any()
        if adds.any():
            flat[twin, adds] = flat[row, adds]
            cells = flat[[twin]].astype(object)
            for reason in (crashes.pop(twin), crashes.get(row)):
                for column, bound in places_of(reason, both.layout).items():
                    cells[0, column] = (
                        str(bound) if np.isnan(flat[twin, column]) else flat[twin, column]
                    )
            if still := Runs.of(both.x[[twin]], both.layout.unflatten(cells)).crashes:
                crashes[twin] = still[0]
    merged = Runs.from_flat(both.x, flat, both.layout, crashes, both.seconds, None, both.gradients)
    return merged.take(is_new), np.vstack([known.x[mended], both.x[:start][is_new[:start]]])


def corrections(problem: "Problem", known: Runs, told: Runs) -> tuple[list[int], Runs]:
    """The `known` runs that `told` has otherwise; and `told`, with what only those had."""
    both = Runs.joined([known, told], told.x.shape[1])
    flat, start, lost = both.flat.copy(), len(known), both.lost
    bounds = {row: places_of(reason, both.layout) for row, reason in both.crashes.items()}

    def is_corrected(twin: int, row: int) -> bool:
        """A bound corrects a value, or another bound. A value only adds to a bound."""
        earlier = bounds.get(twin, {})
        return bool(
            lost[twin] != lost[row]
            or _differ(flat[row], flat[twin]).any()
            or any(
                not np.isnan(flat[twin, column]) or _bounds_differ(bound, earlier.get(column))
                for column, bound in bounds.get(row, {}).items()
            )
        )

    wrong, crashes = set(), dict(both.take(np.arange(start, len(both))).crashes)
    for row, twins in enumerate(_same_points(problem, told.x, known.x), start):
        differing = [twin for twin in twins if is_corrected(twin, row)]
        wrong.update(differing)
        if lost[row] or not differing:
            continue
        cells = np.full(both.layout.size, np.nan, dtype=object)
        for source in (*differing, row):
            cells = np.where(np.isnan(flat[source]), cells, flat[source])
            for column, bound in bounds.get(source, {}).items():
                cells[column] = str(bound)
        merged = Runs.of(both.x[[row]], both.layout.unflatten(cells[None]))
        flat[row] = merged.flat[0]
        if not merged.crashes:
            crashes.pop(row - start, None)
        elif bounds_of(merged.crashes[0]):
            crashes[row - start] = merged.crashes[0]
    slopes = told.widened(both.layout).gradients
    corrected = Runs.from_flat(told.x, flat[start:], both.layout, crashes, gradients=slopes)
    return sorted(wrong), corrected if wrong else told


def amend_gradients(evaluator: "Evaluator", told: Runs, *, replace: bool) -> bool:
    """Give known runs the slopes that they lack, or with `replace` all that `told` has of them."""
    if told.gradients is None:
        return False
    known = evaluator.runs
    told, slopes = told.widened(known.layout), known.slopes.copy()
    for row, twins in enumerate(_same_points(evaluator.problem, told.x, known.x)):
        for twin in (each for each in twins if not _differ(told.flat[row], known.flat[each]).any()):
            own = told.slopes[row]
            is_news = np.isnan(slopes[twin]) | (replace & _differ(own, slopes[twin]))
            slopes[twin] = np.where(is_news & np.isfinite(own), own, slopes[twin])
    is_same = np.isclose(slopes, known.slopes, rtol=0, atol=0, equal_nan=True)
    if len(rows := np.flatnonzero(~is_same.all(axis=(1, 2)))):
        amended = changed(known, gradients=slopes).take(rows)
        evaluator.withdraw(rows.tolist(), "told with a gradient", lambda: evaluator.record(amended))
    return bool(len(rows))


def all_known(x: np.ndarray, y: np.ndarray, known_x: np.ndarray, known_y: np.ndarray) -> bool:
    """Whether each row of `y` says nothing that a known run at its point does not."""

    def is_held(values: np.ndarray, others: np.ndarray) -> bool:
        given = ~np.isnan(values)
        same = np.isclose(values[given], others[given], rtol=ROUNDING, atol=0)
        return bool(same.all() if given.any() else np.isnan(others).all())

    return all(
        any(is_held(values, known_y[other]) for other in alike)
        for values, alike in zip(y, _alike(x, known_x), strict=True)
    )


def _differ(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Only where both have a value."""
    return np.abs(values - others) > ROUNDING * np.abs(values)


def _bounds_differ(bound: Bound, other: Bound | None) -> bool:
    return other is not None and not np.allclose(bound, other, rtol=ROUNDING, atol=0)


def _conflict(runs: Runs, row: int, twin: int, place: str, other: str) -> InputError:
    told, known = runs.flat[row], runs.flat[twin]
    differs = _differ(told, known)
    column = int((differs if differs.any() else np.isnan(told) != np.isnan(known)).argmax())
    name = "the output" if runs.layout.is_one_number else runs.layout.labels()[column]
    was_crash = other == "the journal" and np.isnan(known).all()
    return InputError(
        f"{place}: {name} is {told[column]}, but {other} has {known[column]} for the same point. "
        + ("To replace crashes, add --retry-crashes." if was_crash else _MEND)
        + " If the journal's is the mistake, add --replace."
        * (other == "the journal" and not was_crash)
    )


def _alike(rows: np.ndarray, others: np.ndarray) -> list[list[int]]:
    """For each row, those of `others` that differ from it by no more than rounding."""
    from scipy.spatial import KDTree

    def placed(values: np.ndarray) -> np.ndarray:
        # On this scale a relative difference is a distance.
        return np.arcsinh(np.clip(values, -1e150, 1e150) * 1e150)

    return KDTree(placed(others)).query_ball_point(placed(rows), ROUNDING, p=np.inf).tolist()


def _same_points(problem: "Problem", x: np.ndarray, others: np.ndarray) -> list[list[int]]:
    if not (len(x) and len(others)):
        return [[] for _ in x]
    u, other_u = problem.space.to_standard(x), problem.space.to_standard(others)
    return [
        [other for other in alike if np.abs(other_u[other] - point).max() < NEAR]
        for point, alike in zip(u, _alike(x, others), strict=True)
    ]
