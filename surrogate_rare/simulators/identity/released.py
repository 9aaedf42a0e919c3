"""The first version of a Python model's fingerprint, which older journals hold.

It serves only to check such a journal once. Do not mend it: its digests must stay as they were.
"""

import dis
import inspect
import sys
from collections.abc import Container, Iterable, Iterator
from contextlib import suppress
from dataclasses import is_dataclass
from functools import cached_property, partial
from numbers import Number
from pathlib import PurePath
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from surrogate_rare.simulators.identity.fingerprint import digest

_MUTATORS = {"add", "append", "clear", "extend", "insert", "pop", "remove", "setdefault", "update"}
_ATTRIBUTE_LOADS = ("LOAD_ATTR", "LOAD_METHOD")
_MAX_DEPTH = 8


def fingerprint_of_callable(model: Any) -> dict[str, str]:
    """From compiled code, which ignores comments and exists for a function typed at a prompt."""
    survey = _Survey()
    survey.visit("the model", _unwrapped(model))
    parts = {"the Python version": "{}.{}".format(*sys.version_info)}
    for name, content in survey.findings():
        parts[name] = digest(parts.get(name, "") + content)
    return parts


class _Survey:
    """Follows a model to the user's own code, and to the values that this code only reads.

    What it writes to is a counter, a log or a cache. Attributes are named with a leading dot.
    """

    def __init__(self) -> None:
        self._code: list[tuple[str, str]] = []
        self._values: list[tuple[str, str]] = []
        self._written: set[str] = set()
        self._homes: set[str] = set()  # the modules of the functions met so far
        self._seen: dict[int, Any] = {}

    def findings(self) -> list[tuple[str, str]]:
        return [(name.replace(" of .", " of "), content) for name, content in self._code] + [
            (f"the value of {name.lstrip('.')}", content)
            for name, content in self._values
            if name not in self._written
        ]

    def visit(self, name: str, value: Any) -> None:
        if spelt := _spelt(value):
            self._values.append((name, spelt))
        kind = value if isinstance(value, type) else type(value)
        is_code = self._is_own(kind.__module__) or (callable(value) and value is not kind)
        if is_code and id(value) not in self._seen:
            self._seen[id(value)] = value
            for key, each in self._reads(name, value).items():
                if each is not None:
                    self.visit(key, each)

    def _reads(self, name: str, value: Any) -> dict[str, Any]:
        if isinstance(value, FunctionType):
            return self._function_reads(name, value)
        if isinstance(value, partial):
            return {name: value.func, **_bound_arguments(value)}
        if inspect.ismethod(value):
            return {name: value.__func__, **self._object_reads(name, value.__self__)}
        return self._object_reads(name, value)

    def _function_reads(self, name: str, function: FunctionType) -> dict[str, Any]:
        steps = list(_instructions(function.__code__))
        # Jumps are left out, since their offsets move with the layout of lines.
        code = [(s.opname, "" if s.opcode in dis.hasjrel else _spelt(s.argval)) for s in steps]
        self._code.append((f"the code of {name}", repr(code)))
        self._homes.add(function.__module__)
        parameters = inspect.signature(function, follow_wrapped=False).parameters
        if function.__name__ not in ("__init__", "__post_init__"):
            self._written |= _written_to(steps, parameters)
        read = {key: function.__globals__.get(key) for key in sorted(_names(steps, "LOAD_GLOBAL"))}
        for key, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            with suppress(ValueError):  # not assigned yet
                read[key] = cell.cell_contents
        for parameter in parameters.values():
            read.setdefault(parameter.name, parameter.default)
        assigned = _names(steps, "STORE_GLOBAL", "STORE_DEREF")
        read = {key: each for key, each in read.items() if key not in assigned}
        read |= self._module_reads(read.values(), sorted(_names(steps, *_ATTRIBUTE_LOADS)))
        read = {key: _unwrapped(each) for key, each in read.items()}
        return {key: each for key, each in read.items() if not self._is_installed(each)}

    def _module_reads(self, values: Iterable[Any], attributes: list[str]) -> dict[str, Any]:
        """What `beam.stiffness` may stand for, where `beam` is a module of the user's."""
        found: dict[str, Any] = {}
        modules = [each for each in values if isinstance(each, ModuleType)]
        for module in modules:
            for key in attributes if self._is_own(module.__name__) else ():
                each = vars(module).get(key)
                if isinstance(each, ModuleType) and each not in modules:
                    modules.append(each)
                elif each is not None:
                    found[f".{key}"] = each
        return found

    def _object_reads(self, name: str, value: Any) -> dict[str, Any]:
        kind = value if isinstance(value, type) else type(value)
        self._code.append((f"the type of {name}", str(getattr(value, "__name__", kind.__name__))))
        members: dict[str, Any] = {} if value is kind else dict(getattr(value, "__dict__", {}))
        for base in kind.__mro__:
            if base is kind or self._is_own(base.__module__):
                for key, each in vars(base).items():
                    if isinstance(each, cached_property):
                        members[key] = each.func
                    elif key == "__call__" or not key.startswith("__") or value is kind:
                        members.setdefault(key, _unwrapped(each))
        return {
            f".{key}": each
            for key, each in members.items()
            if callable(each) or not key.startswith("__")
        }

    def _is_own(self, module: str) -> bool:
        """Following another library's code would tie the journal to that library's version."""
        file = getattr(sys.modules.get(module), "__file__", None) or ""
        package = str(module).partition(".")[0]
        is_library = package in sys.stdlib_module_names or package == "surrogate_rare"
        return module in self._homes or not (is_library or "-packages" in file)

    def _is_installed(self, value: Any) -> bool:
        home = getattr(value, "__module__", None) if callable(value) else None
        is_wrapper = home in ("builtins", "functools")
        return isinstance(home, str) and not is_wrapper and not self._is_own(home)


def _written_to(steps: list[dis.Instruction], parameters: Container[str]) -> set[str]:
    """The names in `log.append(y)`, `self.cache[x] = y` and `counter.calls += 1`."""

    def start(step: dis.Instruction) -> tuple[Any, Any]:
        return (step.positions.lineno, step.positions.col_offset) if step.positions else (0, 0)

    writes = {
        start(step)
        for step in steps
        if step.opname in ("STORE_SUBSCR", "STORE_SLICE", "STORE_ATTR")
        or (step.opname in _ATTRIBUTE_LOADS and step.argval in _MUTATORS)
    }
    targets = [step for step in steps if start(step) in writes]
    names = _names(targets, "LOAD_GLOBAL", "LOAD_DEREF")
    names |= {s.argval for s in targets if s.opname.startswith("LOAD_") and s.argval in parameters}
    return names | {f".{name}" for name in _names(targets, "STORE_ATTR", *_ATTRIBUTE_LOADS)}


def _bound_arguments(call: partial) -> dict[str, Any]:
    try:
        return inspect.signature(call.func).bind_partial(*call.args, **call.keywords).arguments
    except (TypeError, ValueError):
        return {f"argument {i + 1}": each for i, each in enumerate(call.args)} | call.keywords


def _unwrapped(member: Any) -> Any:
    if isinstance(member, staticmethod | classmethod):
        return member.__func__
    if isinstance(member, np.vectorize):
        return member.pyfunc
    return member.fget if isinstance(member, property) else member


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
