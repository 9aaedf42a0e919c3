"""The inputs' columns of a CSV file."""

from collections.abc import Iterable, Sequence
from os import PathLike
from typing import Any

import numpy as np

from surrogate_rare.errors import InputError
from surrogate_rare.files.tables import Table, read_table
from surrogate_rare.inputs.columns import Columns, term_names


def input_columns(names: Sequence[str], x: np.ndarray) -> dict[str, Any]:
    """A field has its terms, which say the point exactly, and then its values."""
    named = Columns.of(names).named(x)
    fields = ((name, named[name].T) for name in Columns.of(names).fields)
    return {**named, **{f"{n}[{at}]": each for n, rows in fields for at, each in enumerate(rows)}}


def read_points(path: str | PathLike[str], wanted: Sequence[str], names: Sequence[str]) -> Table:
    words = (text for texts in Columns.of(names).texts.values() for text in texts)
    return read_table(path, wanted, words)


def read_input(table: Table, names: Sequence[str], name: str) -> np.ndarray:
    """As floats, which for a text is its code."""
    columns = Columns.of(names)
    if name not in columns.texts:
        return table.numbers(name)
    codes = []
    for row, text in enumerate(table.texts(name)):
        try:
            codes.append(columns.code(name, text))
        except InputError as error:
            raise InputError(f"{table.where(row)}: {error}") from None
    return np.array(codes)


def needed(names: Columns, laws: Iterable[str]) -> list[str]:
    """The columns that every file must have. A field may come by its values or by its terms."""
    return [name for name in laws if name not in names.terms]


def read_laws(table: Table, names: Columns, laws: Iterable[str]) -> dict[str, np.ndarray]:
    """The uncertain inputs, for `InputSpace.as_points`."""
    found = {name: read_input(table, names, name) for name in needed(names, laws)}
    for name, field in names.fields.items():
        terms = term_names(name, field.terms)
        if has_terms := all(term in table for term in terms):
            found |= {term: table.numbers(term) for term in terms}
        if not has_terms or f"{name}[0]" in table.names:
            places = range(len(field.points))
            found[name] = np.column_stack([table.numbers(f"{name}[{at}]") for at in places])
    return found
