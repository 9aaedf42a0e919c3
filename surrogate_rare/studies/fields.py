"""From the key `field` of an entry under [inputs] to a random field."""

from pathlib import Path
from typing import Any

import numpy as np

from surrogate_rare.errors import InputError, unknown_name
from surrogate_rare.files.tables import read_table
from surrogate_rare.inputs.field import RandomField

KEYS = ("points", "columns", "numbers", "length", "kernel", "variance", "terms")


def build_field(entry: Any, marginal: Any, folder: Path, notes: list[str]) -> RandomField:
    if not isinstance(entry, dict):
        raise InputError(f"field takes {{ points = ..., length = ... }}, not {entry!r:.80}.")
    given = dict(entry)
    for key in given.keys() - set(KEYS):
        raise unknown_name("key of field:", key, KEYS)
    if missing := [key for key in ("points", "length") if key not in given]:
        raise InputError(f"field: {missing[0]} is missing.")
    columns = given.pop("columns", None)
    if isinstance(given["points"], str):
        if not (isinstance(columns, list) and columns and all(isinstance(c, str) for c in columns)):
            raise InputError('field: name the coordinates\' columns, as columns = ["x", "y"].')
        table = read_table(folder / given["points"], columns)
        notes += table.notes
        given["points"] = np.column_stack([*map(table.numbers, columns)])
        if isinstance(given.get("numbers"), str):
            given["numbers"] = table.numbers(given["numbers"])
    elif columns is not None:
        raise InputError("field: columns needs a CSV file's name as points.")
    return RandomField(marginal=marginal, **given)
