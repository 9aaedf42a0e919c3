"""The errors this package raises, and the checks that word them."""

import math
import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from importlib import import_module
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """Something the user gave is wrong. The message names the field and the fix."""


class SimulatorError(RuntimeError):
    """The simulator cannot be used as it stands. The message carries its own error."""


class MissingExtraError(ImportError):
    """An optional dependency is not installed. The message gives the command."""


class StudyWarning(UserWarning):
    """Something that the user should hear of now, and not only with the result."""


def warn(message: str) -> None:
    warnings.warn(message, StudyWarning, stacklevel=2)


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """An error for a misspelt name, which offers the nearest valid one."""
    choices = sorted(known)
    nearest = get_close_matches(str(name).lower(), choices, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(choices)}.")


def require_number(field: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{field} must be a finite number, not {value!r}.")
    return float(value)


def require_fraction(field: str, value: Any) -> float:
    if not 0 < require_number(field, value) < 1:
        raise InputError(f"{field} must lie strictly between 0 and 1, not {value!r}.")
    return float(value)


def require_count(field: str, value: Any, minimum: int = 1) -> int:
    """Accepts whole floats too, since people write a budget as 1e6."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < minimum:
        raise InputError(f"{field} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def require_extra(module: str, extra: str) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f'This needs {error.name}. Install it with: pip install "surrogate-rare[{extra}]"'
        ) from None
