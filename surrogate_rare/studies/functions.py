"""Loading the model named by `function = "solver.py:deflection"`."""

import inspect
import sys
import traceback
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from surrogate_rare.errors import InputError, unknown_name
from surrogate_rare.files.text import MEGABYTE, read_bytes
from surrogate_rare.simulators.models import PointModel, pointwise
from surrogate_rare.simulators.seeds import SEED


def load_function(reference: str, folder: Path, names: Sequence[str]) -> Any:
    """A function of one point if its arguments are the inputs; else one of an (n, d) array."""
    model = load_callable(reference, folder)
    if isinstance(model, PointModel):
        return model
    try:
        arguments = inspect.signature(model).parameters.values()
    except ValueError:  # compiled
        return model
    required = [each for each in arguments if each.default is each.empty]
    required = required[:1] + [each for each in required[1:] if each.name != SEED or SEED in names]
    takes_one = len(required) == 1 and required[0].kind is not required[0].VAR_KEYWORD
    names_them = {each.name for each in arguments} >= set(names)
    return model if takes_one and not names_them else pointwise(model)


def load_callable(reference: str, folder: Path, field: str = "function") -> Any:
    source, _, name = reference.rpartition(":")
    if not source or not name.isidentifier():
        raise InputError(f'{field} must look like "solver.py:deflection", not {reference!r}.')
    module = _load_module(source, folder)
    if not hasattr(module, name):
        known = [key for key, value in vars(module).items() if callable(value)]
        raise unknown_name(f"function in {source}:", name, known)
    found = getattr(module, name)
    if not (callable(found) or isinstance(found, PointModel)):
        raise InputError(f"{reference} is not a function.")
    return found


def _load_module(source: str, folder: Path) -> ModuleType:
    path = folder / source
    home = str(path.parent if source.endswith(".py") else folder)
    if home not in sys.path:
        sys.path.insert(0, home)  # as Python does for a script, so that it finds its neighbours
    code = read_bytes(path, 64 * MEGABYTE) if source.endswith(".py") else None
    try:
        if code is None:
            return import_module(source)
        module = ModuleType(f"_study_{path.stem}")
        module.__file__ = str(path)
        sys.modules[module.__name__] = module
        exec(compile(code, path, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(path)]
        place = source + "".join(lines[-1:])
        raise InputError(f"Loading {place} raised {type(error).__name__}: {error}") from None
    cloudpickle.register_pickle_by_value(module)  # workers need not have the file
    return module
