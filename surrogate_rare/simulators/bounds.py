"""Outputs that are known only as a bound, written ">25" or "<3".

A bound never passes for a value. It is missing from a run's outputs, and rides on the reason why.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from surrogate_rare.files.numbers import split_bound
from surrogate_rare.simulators.layout import Layout

Cell = tuple[str, int]  # an output's name, and the place in it


class Bound(NamedTuple):
    """The truth lies above `value` if `side` is 1, and below if -1."""

    side: int
    value: float

    def __str__(self) -> str:
        return f"{'>' if self.side > 0 else '<'}{float(self.value)!r}"


class Bounded(str):
    """Why a run lacks values, if it has `bounds` for some of them."""

    bounds: Mapping[Cell, Bound]

    def __new__(cls, text: str, bounds: Mapping[Cell, Bound] | None = None) -> Self:
        reason = super().__new__(cls, text)
        reason.bounds = bounds or {}
        return reason

    @classmethod
    def of(cls, bounds: Mapping[Cell, Bound], besides: str = "") -> Self:
        (name, _), first = next(iter(bounds.items()))
        text = f"{name or 'the output'} is known only as {first}"
        return cls(f"{besides}; {text}" if besides else text, bounds)


def bounds_of(reason: str | None) -> Mapping[Cell, Bound]:
    return reason.bounds if isinstance(reason, Bounded) else {}


def reworded(reason: str | None, text: str) -> str:
    return Bounded(text, bounds) if (bounds := bounds_of(reason)) else text


def without_bounds(values: Any) -> tuple[Any, dict[int, Bound]]:
    """`values` with NaN for each bound, and the bounds by their place, counted row by row."""
    if isinstance(values, np.ndarray) and values.dtype.kind not in "OUT":
        return values, {}
    try:
        np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        pass
    else:
        return values, {}
    cells, found = np.array(values, dtype=object), {}
    for place, cell in enumerate(cells.flat):
        side, number = split_bound(cell) if isinstance(cell, str) else (0, "")
        if side:
            cells.flat[place] = math.nan
            if math.isfinite(value := float(number)):
                found[place] = Bound(side, value)
    return cells, found


def places_of(reason: str | None, layout: Layout) -> dict[int, Bound]:
    """A run's bounds by column, for the outputs that `layout` has."""
    spans = layout.columns if isinstance(reason, Bounded) else {}
    return {
        spans[name].start + index: bound
        for (name, index), bound in bounds_of(reason).items()
        if name in spans and index < spans[name].stop - spans[name].start
    }


def cells_of(layout: Layout) -> list[Cell]:
    pairs = zip(layout.names, layout.lengths, strict=True)
    return [(name, index) for name, length in pairs for index in range(length)]
