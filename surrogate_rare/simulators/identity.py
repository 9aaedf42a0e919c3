"""What tells one model from another, so that a journal never mixes their runs.

A fingerprint maps each part of a model, named as a message would name it, to a digest.
"""

import dis
import hashlib
import inspect
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import is_dataclass
from functools import partial
from numbers import Number
from pathlib import PurePath
from types import CodeType, FunctionType, SimpleNamespace
from typing import Any

import numpy as np

Fingerprint = dict[str, str]

_MUTATORS = {"add", "append", "clear", "extend", "insert", "pop", "remove", "setdefault", "update"}
_MAX_DEPTH = 8


def digest(content: str | bytes) -> str:
    data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    return hashlib.sha256(data).hexdigest()[:16]


def fingerprint_of_callable(model: Any) -> Fingerprint:
    """From compiled code, which ignores comments and exists for a function typed at a prompt."""
    survey = _Survey()
    survey.visit("the model", model)
    # If the model writes into a list or dict, any of them may be a log or a cache.
    found = survey.parts + ([] if survey.mutates else survey.containers)
    parts = {"the Python version": "{}.{}".format(*sys.version_info)}
    for name, content in found:
        parts[name] = digest(parts.get(name, "") + content)
    return parts


class _Survey:
    """Follows a model to its code and to the values that it reads, but never those it assigns."""

    def __init__(self) -> None:
        self.parts: list[tuple[str, str]] = []
        self.containers: list[tuple[str, str]] = []
        self.mutates = False
        self._seen: set[int] = set()

    def visit(self, name: str, value: Any) -> None:
        if isinstance(value, list | dict | SimpleNamespace) or _is_record(value):
            self.containers.append((f"the value of {name}", _spelt(value)))
        elif not callable(value):
            if spelt := _spelt(value):
                self.parts.append((f"the value of {name}", spelt))
        elif not isinstance(value, type) and id(value) not in self._seen:
            self._seen.add(id(value))
            for key, each in self._reads(name, value).items():
                if each is not None:
                    self.visit(key, each)

    def _reads(self, name: str, value: Any) -> dict[str, Any]:
        if isinstance(value, FunctionType):
            return self._function_reads(name, value)
        if isinstance(value, partial):
            arguments = {f"argument {i + 1}": each for i, each in enumerate(value.args)}
            return {name: value.func, **arguments, **value.keywords}
        if inspect.ismethod(value):
            return {name: value.__func__, **self._object_reads(name, value.__self__)}
        return self._object_reads(name, value)

    def _function_reads(self, name: str, function: FunctionType) -> dict[str, Any]:
        steps = list(_instructions(function.__code__))
        # Jumps are left out, since their offsets move with the layout of lines.
        code = [(s.opname, "" if s.opcode in dis.hasjrel else _spelt(s.argval)) for s in steps]
        self.parts.append((f"the code of {name}", repr(code)))
        self.mutates |= any(step.opname in ("STORE_SUBSCR", "STORE_ATTR") for step in steps)
        self.mutates |= bool(_MUTATORS & _names(steps, "LOAD_METHOD", "LOAD_ATTR"))
        read = {key: function.__globals__.get(key) for key in sorted(_names(steps, "LOAD_GLOBAL"))}
        for key, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            with suppress(ValueError):  # not assigned yet
                read[key] = cell.cell_contents
        for parameter in inspect.signature(function, follow_wrapped=False).parameters.values():
            read.setdefault(parameter.name, parameter.default)
        written = _names(steps, "STORE_GLOBAL", "STORE_DEREF")
        return {
            key: each
            for key, each in read.items()
            if key not in written and not _is_installed(each, function)
        }

    def _object_reads(self, name: str, value: Any) -> dict[str, Any]:
        kind = getattr(value, "__name__", type(value).__name__)
        self.parts.append((f"the type of {name}", str(kind)))
        methods = {
            key: each
            for key, each in vars(type(value)).items()
            if isinstance(each, FunctionType) and (key == "__call__" or not key.startswith("__"))
        }
        steps = [step for each in methods.values() for step in _instructions(each.__code__)]
        written, members = _names(steps, "STORE_ATTR"), methods | getattr(value, "__dict__", {})
        return {key: each for key, each in members.items() if key not in written}


def _is_installed(value: Any, user: FunctionType) -> bool:
    """Another library's code: following it would tie the journal to that library's version."""
    home = getattr(value, "__module__", None) if callable(value) else None
    if not isinstance(home, str) or home in (user.__module__, "builtins", "functools"):
        return False
    file = getattr(sys.modules.get(home), "__file__", None) or ""
    return home.partition(".")[0] in sys.stdlib_module_names or "-packages" in file


def _is_record(value: Any) -> bool:
    return is_dataclass(value) and not callable(value)


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    for step in dis.get_instructions(code):
        if isinstance(step.argval, CodeType):
            yield from _instructions(step.argval)
        elif step.opname != "NOP":
            yield step


def _names(steps: list[dis.Instruction], *operations: str) -> set[str]:
    return {step.argval for step in steps if step.opname in operations}


def _spelt(value: Any, depth: int = 0) -> str:
    """Plain data as text that is the same in every process. Empty for anything else."""
    if value is None or isinstance(value, Number | str | bytes | PurePath):
        return repr(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        return f"{value.shape}{digest(value.tobytes())}"
    if isinstance(value, SimpleNamespace) or _is_record(value):
        value = getattr(value, "__dict__", {})
    if depth > _MAX_DEPTH or not isinstance(value, tuple | list | frozenset | dict):
        return ""
    items = [
        _spelt(each, depth + 1) for each in (value.items() if isinstance(value, dict) else value)
    ]
    return f"({','.join(items if isinstance(value, tuple | list) else sorted(items))})"
