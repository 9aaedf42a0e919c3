"""The inputs' columns of a CSV file."""

from collections.abc import Sequence
from os import PathLike
from typing import Any

import numpy as np

from surrogate_rare.errors import InputError
from surrogate_rare.files.tables import Table, read_table
from surrogate_rare.inputs.columns import Columns


def input_columns(names: Sequence[str], x: np.ndarray) -> dict[str, Any]:
    return dict(Columns.of(names).named(x))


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
