"""From an entry under [inputs] to a distribution."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from surrogate_rare.errors import (
    InputError,
    require_count,
    require_fraction,
    require_number,
    unknown_name,
)
from surrogate_rare.files.numbers import readings
from surrogate_rare.files.tables import read_table
from surrogate_rare.files.units import split_unit
from surrogate_rare.inputs import named
from surrogate_rare.inputs.discrete import Choice
from surrogate_rare.inputs.fitted import Fitted
from surrogate_rare.inputs.kernel_density import KernelDensity
from surrogate_rare.inputs.truncated import Truncated
from surrogate_rare.studies.fields import build_field

LAWS: dict[str, type[named.NamedLaw]] = {
    "beta": named.Beta,
    "exponential": named.Exponential,
    "gamma": named.Gamma,
    "gumbel": named.Gumbel,
    "lognormal": named.LogNormal,
    "normal": named.Normal,
    "uniform": named.Uniform,
    "weibull": named.Weibull,
}
# SciPy's law, and our name for each of its parameters, in order.
COUNTS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "bernoulli": (stats.bernoulli, ("chance",)),
    "binomial": (stats.binom, ("trials", "chance")),
    "geometric": (stats.geom, ("chance",)),
    "poisson": (stats.poisson, ("mean",)),
}
KERNEL_DENSITY = "kernel-density"


def build_input(entry: Any, folder: Path, unit: str | None, notes: list[str]) -> Any:
    """A distribution, or a constant. `notes` is told which lines of a data file are left out."""
    if not isinstance(entry, dict):
        if isinstance(entry, str):
            return _text(entry)
        if isinstance(entry, int | float):
            return _number("a constant", entry)
        raise InputError(
            'Give a number, or a law such as { distribution = "normal", mean = 0, std = 1 }, '
            f"not {entry!r}."
        )
    parameters = dict(entry)
    if "distribution" not in parameters:
        _refuse_unknown(parameters, [key for law in LAWS.values() for key in _keys(law)])
        raise InputError(f"distribution is missing. Choose from: {', '.join(LAWS)}.")
    given, limits = parameters.pop("distribution"), parameters.pop("truncate", None)
    field = parameters.pop("field", None)
    kind = re.sub(r"[-_ ]", "", str(given).lower())
    if kind == KERNEL_DENSITY.replace("-", ""):
        _refuse_unknown(parameters, ["data", "column", "bandwidth"])
        data = _data(parameters, folder, unit, notes)
        law: Any = KernelDensity(data, bandwidth=parameters.get("bandwidth"))
    elif kind == "fitted":
        _refuse_unknown(parameters, ["data", "column", "family"])
        law = Fitted(_data(parameters, folder, unit, notes), parameters.get("family"))
    elif kind == "choice":
        law = _choice(parameters)
    elif kind in COUNTS:
        law = _count(kind, parameters)
    elif kind in LAWS:
        _refuse_unknown(parameters, _keys(LAWS[kind]))
        read = _number if field is None else _by_point
        law = LAWS[kind](**{key: read(key, value) for key, value in parameters.items()})
    else:
        raise unknown_name(
            "distribution", given, [*LAWS, *COUNTS, "choice", "fitted", KERNEL_DENSITY]
        )
    law = _truncated(law, limits)
    return law if field is None else build_field(field, law, folder, notes)


def _by_point(field: str, value: Any) -> Any:
    if isinstance(value, list):
        return np.array([_number(field, each) for each in value], dtype=float)
    return _number(field, value)


def _truncated(law: Any, limits: Any) -> Any:
    if limits is None:
        return law
    if not isinstance(limits, dict) or not limits or limits.keys() - {"low", "high"}:
        raise InputError(f"truncate takes {{ low = ..., high = ... }}, or one, not {limits!r}.")
    return Truncated(law, **{key: _number(key, value) for key, value in limits.items()})


def _text(entry: str) -> str:
    """A number or a law in quotation marks is a slip, and would reach the deck unnoticed."""
    if readings(entry) or re.fullmatch(rf"(?i)({'|'.join([*LAWS, *COUNTS])})\s*\(.*", entry):
        raise InputError(
            'Give a number with no quotation marks, or a law such as { distribution = "normal", '
            f"mean = 0, std = 1 }}, not {entry!r}."
        )
    return entry


def _choice(parameters: dict[str, Any]) -> Choice:
    _refuse_unknown(parameters, ["values", "chances"])
    values, chances = parameters.get("values"), parameters.get("chances")
    if not isinstance(values, list):
        raise InputError('values must be a list, such as ["ss", "tt"] or [1, 2, 4].')
    equal = Choice(values)  # which also finds a value that is given twice
    if chances is None:
        return equal
    if not isinstance(chances, list) or len(chances) != len(values):
        raise InputError(f"chances must be a list of {len(values)} numbers, one for each value.")
    return Choice(dict(zip(values, chances, strict=True)))


def _count(kind: str, parameters: dict[str, Any]) -> Any:
    law, keys = COUNTS[kind]
    _refuse_unknown(parameters, list(keys))
    if missing := [key for key in keys if key not in parameters]:
        raise InputError(f"{missing[0]} is missing. Give {' and '.join(keys)}.")
    checks = {"chance": require_fraction, "trials": require_count, "mean": _positive}
    return law(*(checks[key](key, _number(key, parameters[key])) for key in keys))


def _positive(field: str, value: float) -> float:
    if value <= 0:
        raise InputError(f"{field} must be positive, not {value}.")
    return value


def _data(parameters: dict[str, Any], folder: Path, unit: str | None, notes: list[str]) -> Any:
    data, column = parameters.get("data"), parameters.get("column")
    if isinstance(data, str):
        table = read_table(folder / data, [] if column is None else [str(column)])
        names = table.columns_of_numbers() if column is None else [str(column)]
        if len(names) != 1:
            raise InputError(f"Say which column of {data} to use: {', '.join(names)}.")
        table.require_unit(names[0] if column else split_unit(names[0])[0], unit)
        table = table.without_blanks(names)
        notes += table.notes
        data = table.numbers(names[0])
    elif not isinstance(data, list) or column is not None:
        raise InputError("data must be a list of numbers, or a CSV file's name with its column.")
    return data


def _keys(law: type[named.NamedLaw]) -> list[str]:
    return ["mean", "std", "cov", *law.native, *law.optional]


def _refuse_unknown(parameters: dict[str, Any], keys: list[str]) -> None:
    known = {"distribution", "truncate", "field", *keys}
    for key in parameters:
        if key not in known:
            raise unknown_name("key", key, known)


def _number(field: str, value: Any) -> int | float:
    if isinstance(value, int) and abs(value) >= 2**63:
        raise InputError(f"{field} has too many digits. Write it with an exponent, as 1e20.")
    require_number(field, value)
    return value
