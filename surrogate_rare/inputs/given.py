"""Points as a user gives them, which is as a model receives them, to rows of floats."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from surrogate_rare.errors import InputError
from surrogate_rare.inputs.columns import Columns, term_names


def as_points(x: Any, names: Columns, constants: Mapping[str, float]) -> np.ndarray:
    try:
        if hasattr(x, "keys"):
            given = {**constants, **{name: x[name] for name in x.keys()}}  # noqa: SIM118
        else:
            given = _by_name(x, names)
        for name in names.fields.keys() & given.keys():
            given |= _terms(name, names, given)
        if missing := dict.fromkeys(names.terms.get(n, n) for n in names if n not in given):
            raise InputError(f"x lacks the inputs {', '.join(missing)}.")
        columns = np.broadcast_arrays(*(names.stored(name, given[name]) for name in names))
        return _shaped(np.column_stack(columns), dict.fromkeys(names, 1))
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"x must hold numbers ({error}).") from None


def _by_name(x: Any, names: Columns) -> dict[str, Any]:
    points = np.array(x, dtype=object if names.texts else float, ndmin=2)
    if sum(names.inputs.values()) == 1 and np.ndim(x) == 1:
        points = points.T
    parts = np.hsplit(_shaped(points, names.inputs), np.cumsum([*names.inputs.values()])[:-1])
    named = zip(names.inputs, parts, strict=True)
    return {name: part if name in names.fields else part[:, 0] for name, part in named}


def _shaped(points: np.ndarray, widths: Mapping[str, int]) -> np.ndarray:
    if points.ndim != 2 or points.shape[1] != sum(widths.values()):
        words = (name if width == 1 else f"{width} of {name}" for name, width in widths.items())
        raise InputError(
            f"x has shape {points.shape}. Give one row a point, with the "
            f"{sum(widths.values())} columns {', '.join(words)}."
        )
    return points


def _terms(name: str, names: Columns, given: Mapping[str, Any]) -> dict[str, np.ndarray]:
    field = names.fields[name]
    terms, stated = term_names(name, field.terms), None
    if given.keys() >= set(terms):
        stated = np.column_stack([given[term] for term in terms])
    amplitudes = field.amplitudes_of(name, np.array(given[name], dtype=float, ndmin=2), stated)
    return dict(zip(terms, amplitudes.T, strict=True))
