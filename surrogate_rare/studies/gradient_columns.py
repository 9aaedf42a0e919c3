"""The columns of a table of runs that hold slopes: `d sag/d load`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from surrogate_rare.files.tables import Table
from surrogate_rare.inputs.columns import Columns
from surrogate_rare.simulators.gradients import with_slopes
from surrogate_rare.simulators.layout import Layout
from surrogate_rare.simulators.runs import Runs

_SLOPE = re.compile(r"d .+/d .+")


def is_slope(heading: str) -> bool:
    return bool(_SLOPE.fullmatch(heading))


def _heading(output: str, name: str) -> str:
    return f"d {output}/d {name}"


def _as_received(columns: Columns) -> list[str]:
    """A field has its values here, where `columns` has its terms."""
    return [
        f"{name}[{at}]" if name in columns.fields else name
        for name, size in columns.inputs.items()
        for at in range(size)
    ]


def slopes_to_ask_for(columns: Columns, layout: Layout, constants: Sequence[str]) -> list[str]:
    names = [name for name in _as_received(columns) if name not in {*constants, *columns.texts}]
    return [_heading(output, name) for output in layout.labels() for name in names]


def slope_columns(names: Sequence[str], runs: Runs) -> dict[str, Any]:
    """Those of which any run has a value."""
    if runs.gradients is None:
        return {}
    labels, known = runs.layout.labels(), np.argwhere(np.isfinite(runs.gradients).any(axis=0))
    return {_heading(labels[row], names[at]): runs.gradients[:, row, at] for row, at in known}


def read_slopes(
    table: Table, runs: Runs, columns: Columns, random: Mapping[str, Any]
) -> tuple[Runs, list[str]]:
    """`runs` with the slopes that `table` has; and a note for each output that has only some."""
    if not (headings := set(filter(is_slope, table.names))):
        return runs, []

    def cells(names: Sequence[str]) -> np.ndarray:
        found = np.full((*runs.flat.shape, len(names)), np.nan)
        for (row, at), _ in np.ndenumerate(found[0]):
            if (heading := _heading(labels[row], names[at])) in headings:
                found[:, row, at] = table.lenient_numbers(table.names.index(heading))
        return found

    labels = runs.layout.labels()
    received, stored = (
        with_slopes(runs, cells(names), columns).slopes
        for names in (_as_received(columns), columns)
    )
    slopes = np.where(np.isnan(stored), received, stored)
    needed = slopes[..., [columns.index(name) for name in random]]
    known = np.asarray(np.isfinite(needed).any(axis=0))
    notes = [
        f"{table.source} has no numbers under {_heading(label, list(random)[own.argmin()])!r}, so "
        f"the gradient of {label} cannot be used."
        for label, own in zip(labels, known, strict=True)
        if not own.all() and (own.any() or not known.any())
    ]
    return replace(runs, gradients=slopes) if known.any() else runs, notes[:3]


def holds_more_slopes(table: Table, runs: Runs) -> bool:
    """Whether more of its rows have slopes than `runs` do."""
    texts = [table.texts(name) for name in table.names if is_slope(name)]
    filled = sum(any(re.search(r"\d", cell) for cell in row) for row in zip(*texts, strict=True))
    return filled > np.isfinite(runs.slopes).any(axis=(1, 2)).sum() if filled else False
