"""The level of each run in a CSV file: 0 for the model itself, and k for its k-th coarse model."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from surrogate_rare.errors import InputError
from surrogate_rare.files.tables import Table
from surrogate_rare.simulators.journal import JournalFile
from surrogate_rare.simulators.levels import checked_levels
from surrogate_rare.simulators.runs import Runs
from surrogate_rare.studies.columns import free_name

if TYPE_CHECKING:
    from surrogate_rare.problem import Problem


def level_column(names: Sequence[str], levels: np.ndarray | None) -> dict[str, Any]:
    return {} if levels is None else {free_name("level", names): levels.tolist()}


def read_levels(problem: "Problem", table: Table, given: int | None) -> np.ndarray:
    """Of each row, lest a coarse run pass for a full one. `given` stands for a missing column."""
    heading, count = free_name("level", problem.space.names), len(problem.coarse)
    if not count or heading not in table:
        if count and given is None:
            raise InputError(
                f"{table.source} has no column {heading!r}, and the study has coarse models. Add "
                "it, with 0 for the full model; or give --level, if all runs are of one."
            )
        return checked_levels(given or 0, len(table), count)
    levels = table.numbers(heading)
    for row in np.flatnonzero(~np.isin(levels, range(count + 1)))[:1]:
        raise InputError(
            f"{table.where(row)}: {heading} is {levels[row]:g}. Give 0 for the full model, or the "
            f"number of a coarse one, up to {count}."
        )
    if given is not None and (levels != given).any():
        raise InputError(f"{table.source} has other levels than {given}. Leave --level out.")
    return levels.astype(int)


def runs_by_level(journal: JournalFile) -> dict[int, Runs]:
    """Of the models of the last study that had coarse ones."""
    records = enumerate(journal.coarse_records(), 1)
    stored = sorted((record["place"], level) for level, record in records if record["place"])
    return {place: journal.runs(level) for place, level in [(0, 0), *stored]}


def side_by_side(runs: dict[int, Runs]) -> tuple[Runs, np.ndarray | None]:
    """In one table, with the level of each. Only models that return one number can share it."""
    if not runs[0].layout.is_one_number:
        return runs[0], None
    fitting = {level: each for level, each in runs.items() if each.layout.is_one_number}
    levels = np.repeat(list(fitting), list(map(len, fitting.values())))
    return Runs.joined(list(fitting.values()), runs[0].x.shape[1]), levels
