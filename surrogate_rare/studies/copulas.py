"""From the tables [[copula]] to copulas."""

import inspect
from typing import Any

from surrogate_rare import copulas
from surrogate_rare.errors import InputError, unknown_name
from surrogate_rare.inputs.copulas.base import Copula

FAMILIES = {name.lower(): getattr(copulas, name) for name in copulas.__all__}


def build_copulas(entries: Any) -> list[Copula]:
    return [_copula(entry) for entry in (entries if isinstance(entries, list) else [entries])]


def _copula(entry: Any) -> Copula:
    if not isinstance(entry, dict) or "family" not in entry:
        raise InputError(f"family is missing. Choose from: {', '.join(FAMILIES)}.")
    given = dict(entry)
    if (family := str(given.pop("family")).lower()) not in FAMILIES:
        raise unknown_name("family", entry["family"], FAMILIES)
    parameters = inspect.signature(FAMILIES[family]).parameters
    keys = {"inputs" if name == "names" else name: each for name, each in parameters.items()}
    for key in given.keys() - keys.keys():
        raise unknown_name(f"key for {family}:", key, keys)
    for key, parameter in keys.items():
        if parameter.default is parameter.empty and key not in given:
            raise InputError(f"{key} is missing.")
    if "correlation" in given:
        rows = given["correlation"]
        if not isinstance(rows, dict) or not all(isinstance(row, dict) for row in rows.values()):
            raise InputError("write correlation by pairs, as correlation = { load.span = 0.4 }.")
        given["correlation"] = {(a, b): row[b] for a, row in rows.items() for b in row}
    return FAMILIES[family](**{keys[key].name: value for key, value in given.items()})
