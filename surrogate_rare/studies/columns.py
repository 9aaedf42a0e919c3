"""Which columns of a table of runs hold which outputs: `gain`, `stress[0]`, `stress[1]`."""

import re
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any

import numpy as np

from surrogate_rare.errors import InputError
from surrogate_rare.files.headers import key_of
from surrogate_rare.files.tables import Table
from surrogate_rare.files.units import split_unit
from surrogate_rare.inputs.columns import Columns
from surrogate_rare.simulators.layout import UNNAMED, Layout
from surrogate_rare.studies.gradient_columns import is_slope

if TYPE_CHECKING:
    from surrogate_rare.problem import Problem

_COMPONENT = re.compile(r"(.*\S)\s*\[(\d{1,9})\]")


def expected_outputs(
    problem: "Problem", declared: Mapping[str, int] | None = None
) -> dict[str, int]:
    """The outputs that are named before any run, with a length of 1 where it is not known."""
    lengths: dict[str, int] = {}
    if problem.response is None:  # or the thresholds are for what that returns
        sides: list[Any] = [problem.fails_above, problem.fails_below]
        for side in sides:
            limits = {UNNAMED: side} if np.ndim(side) else side
            for name, limit in limits.items() if isinstance(limits, Mapping) else ():
                lengths[name] = max(lengths.get(name, 1), np.size(limit))
    listed = {**getattr(problem.model, "output_lengths", {}), **(declared or {})}
    return {name: max(listed.get(name, 1), lengths.get(name, 1)) for name in listed | lengths}


def headings(inputs: Sequence[str], layout: Layout) -> list[str]:
    """Of the outputs' columns."""
    names = tuple(free_name(name or "output", inputs) for name in layout.names)
    return Layout(names, layout.lengths).labels()


def crash_heading(inputs: Sequence[str], outputs: Sequence[str]) -> str:
    return free_name("crash", [*inputs, *outputs])


def free_name(name: str, taken: Sequence[str]) -> str:
    taken = [*taken, *Columns.of(taken).fields]
    while name.casefold() in map(str.casefold, taken):
        name += "_"
    return name


class OutputColumns:
    """The columns of a table, other than its inputs', as numbers and arrays."""

    def __init__(self, table: Table, inputs: Sequence[str], *also: str) -> None:
        self._table, self._inputs = table, inputs
        fields = Columns.of(inputs).fields.items()
        values = (f"{name}[{at}]" for name, field in fields for at in range(len(field.points)))
        taken = {table.index(name) for name in (*inputs, *values, *also) if name in table}
        taken |= {index for index, name in enumerate(table.names) if is_slope(name)}
        self._others = [name for i, name in enumerate(table.names) if name and i not in taken]
        self._arrays: dict[str, dict[int, str]] = {}
        for heading in self._others:
            if found := _COMPONENT.fullmatch(heading) or _COMPONENT.fullmatch(
                split_unit(heading)[0]
            ):
                self._arrays.setdefault(found[1].lstrip("'"), {})[int(found[2])] = found[0]

    def names(self) -> list[str]:
        """Of all that could be outputs."""
        found = ((_COMPONENT.fullmatch(heading), heading) for heading in self._others)
        return list(dict.fromkeys((each[1] if each else name).lstrip("'") for each, name in found))

    def of(self, name: str) -> list[str]:
        """The headings of one output, in order. There are none if the table lacks it."""
        if name in self._table.names and name not in self._arrays:
            return [name]
        alike = (each for key, each in self._arrays.items() if key_of(key) == key_of(name))
        places = self._arrays.get(name) or next(alike, {})
        if not places or (set(places) == {1} and name in self._table):  # "ratio [1]" has a unit
            return [name] if name in self._table else []
        if absent := set(range(len(places))) - set(places):
            raise InputError(
                f"{self._table.source} has no column {name}[{min(absent)}]. Number an array's "
                "columns from 0, with no gap."
            )
        return [places[index] for index in range(len(places))]

    def find(self, outputs: Sequence[str], column: str | None) -> dict[str, list[str]]:
        """The headings of each output. `column` stands for the only one."""
        if column and len(outputs) > 1:
            raise InputError(
                f"--column names one output, and the study has {', '.join(outputs)}. Give their "
                "columns those names."
            )
        wanted = {name: column or free_name(name or "output", self._inputs) for name in outputs}
        found = {name: self.of(heading) for name, heading in wanted.items()}
        source, used = self._table.source, {key_of(each) for each in wanted.values()}
        others = [name for name in self.names() if key_of(split_unit(name)[0]) not in used][:30]
        for name in (wanted[name] for name in outputs if not found[name]):
            if column:
                self._table.index(column)
            if len(outputs) == 1:
                hint = f", or choose one with --column: {', '.join(others)}" if others else ""
                raise InputError(
                    f"{source} has no column {name!r}. Give the outputs that name{hint}."
                )
            nearest = get_close_matches(name, others, n=1, cutoff=0.75)
            if nearest or not any(found.values()):
                raise InputError(
                    f"{source} has no column {name!r}. The outputs are {', '.join(outputs)}."
                    + "".join(f" Is {each!r} meant?" for each in nearest)
                )
        return found
