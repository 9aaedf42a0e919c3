"""Which bounds settle a run's outcome, and so may stand in for values."""

import math

import numpy as np

from surrogate_rare.problem import Problem
from surrogate_rare.simulators.bounds import bounds_of, places_of
from surrogate_rare.simulators.runs import Runs


def settled(runs: Runs, problem: Problem, *, quantile: bool) -> tuple[Runs, np.ndarray | None]:
    """`runs`, with a value just within each such bound; and its side in each cell, or else 0.

    A bound settles an output that is one number, if no threshold lies within it. For a quantile
    that is not yet known, so all are taken. The others stay missing, as after a crash.
    """
    rows = [row for row, reason in runs.crashes.items() if bounds_of(reason)]
    if not rows or problem.response or problem.noise:
        return runs, None
    layout, limits = runs.layout, problem.event.limits(runs.layout)
    numbers = {span.start for span in layout.columns.values() if span.stop == span.start + 1}
    flat, sides = runs.flat.copy(), np.zeros(runs.flat.shape, dtype=np.int8)
    for row in rows:
        for column, (side, end) in places_of(runs.crashes[row], layout).items():
            value, own = math.nextafter(end, side * math.inf), limits.columns == column
            signs, levels = limits.signs[own], limits.levels[own]
            is_clear = ((signs * value < levels) == (signs * side < 0)).all()
            if column in numbers and (quantile or is_clear):
                flat[row, column], sides[row, column] = value, side
    crashes = {row: why for row, why in runs.crashes.items() if np.isnan(flat[row]).any()}
    filled = Runs.from_flat(runs.x, flat, layout, crashes, runs.seconds, runs.seeds, runs.gradients)
    return filled, sides if sides.any() else None


def hide_the_quantile(runs: Runs, problem: Problem, value: float) -> bool:
    """Whether `value` lies within any bound of the output that has the threshold."""
    if settled(runs, problem, quantile=True)[1] is None:
        return False
    columns = problem.event.limits(runs.layout).columns
    return any(
        column in columns and side * (value - end) >= -1e-9 * abs(end)
        for reason in runs.crashes.values()
        for column, (side, end) in places_of(reason, runs.layout).items()
    )
