"""What tells one model from another, so that a journal never mixes their runs.

A fingerprint maps each part of a model, named as a message would name it, to a digest.
"""

import dis
import hashlib
import inspect
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from numbers import Number
from pathlib import PurePath
from types import CodeType, FunctionType
from typing import Any

import numpy as np

Fingerprint = dict[str, str]


def digest(content: str | bytes) -> str:
    data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    return hashlib.sha256(data).hexdigest()[:16]


def fingerprint_of_callable(model: Any) -> Fingerprint:
    # Compiled code, unlike source, ignores comments and exists for a function typed at a prompt.
    parts = {"the Python version": "{}.{}".format(*sys.version_info)}
    for name, content in _parts("the model", model, set()):
        parts[name] = digest(parts.get(name, "") + content)
    return parts


def _parts(name: str, value: Any, seen: set[int]) -> Iterator[tuple[str, str]]:
    """Code, and the fixed values it reads. Lists and dicts are left out: they hold logs too."""
    if (fixed := _fixed_value(value)) is not None:
        yield f"the value of {name}", fixed
    elif id(value) not in seen:
        seen.add(id(value))
        if isinstance(value, FunctionType):
            yield from _function_parts(name, value, seen)
        elif isinstance(value, partial):
            arguments = {f"argument {i + 1}": each for i, each in enumerate(value.args)}
            for key, each in {name: value.func, **arguments, **value.keywords}.items():
                yield from _parts(key, each, seen)
        elif inspect.ismethod(value):
            yield from _parts(name, value.__func__, seen)
            yield from _object_parts(name, value.__self__, seen)
        elif callable(value) and not isinstance(value, type):
            yield from _object_parts(name, value, seen)


def _function_parts(name: str, function: FunctionType, seen: set[int]) -> Iterator[tuple[str, str]]:
    steps = list(_instructions(function.__code__))
    yield f"the code of {name}", repr([(step.opname, _operand(step)) for step in steps])
    read = _closure(function) | {
        step.argval: function.__globals__.get(step.argval)
        for step in steps
        if step.opname == "LOAD_GLOBAL"
    }
    for parameter in inspect.signature(function, follow_wrapped=False).parameters.values():
        read.setdefault(parameter.name, parameter.default)
    written = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    for key, each in read.items():
        if key not in written and each is not None and not _is_installed(each, function):
            yield from _parts(key, each, seen)


def _closure(function: FunctionType) -> dict[str, Any]:
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            found[name] = cell.cell_contents
    return found


def _object_parts(name: str, value: Any, seen: set[int]) -> Iterator[tuple[str, str]]:
    yield f"the type of {name}", str(getattr(value, "__name__", type(value).__name__))
    methods = {
        key: each
        for key, each in vars(type(value)).items()
        if isinstance(each, FunctionType) and (key == "__call__" or not key.startswith("__"))
    }
    steps = (step for each in methods.values() for step in _instructions(each.__code__))
    written = {step.argval for step in steps if step.opname == "STORE_ATTR"}
    for key, each in (methods | getattr(value, "__dict__", {})).items():
        if key not in written:
            yield from _parts(key, each, seen)


def _is_installed(value: Any, user: FunctionType) -> bool:
    """Another library's function: following it would tie the journal to that library's version."""
    if not isinstance(value, FunctionType) or value.__globals__ is user.__globals__:
        return False
    library = str(value.__module__).partition(".")[0]
    return library in sys.stdlib_module_names or "-packages" in value.__code__.co_filename


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    for step in dis.get_instructions(code):
        if isinstance(step.argval, CodeType):
            yield from _instructions(step.argval)
        elif step.opname != "NOP":
            yield step


def _operand(step: dis.Instruction) -> str:
    if step.opcode in dis.hasjrel:
        return ""  # offsets move with the layout of lines
    return _fixed_value(step.argval) or ""


def _fixed_value(value: Any) -> str | None:
    if value is None or isinstance(value, Number | str | bytes | PurePath):
        return repr(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        return f"{value.shape}{digest(value.tobytes())}"
    if isinstance(value, tuple | frozenset):
        items = [_fixed_value(item) or "" for item in value]
        return repr(items if isinstance(value, tuple) else sorted(items))
    return None
