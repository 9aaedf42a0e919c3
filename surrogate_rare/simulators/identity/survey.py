"""Following a Python model to the user's own code, and to the values that this code only reads.

What it writes to is a counter, a log, a cache or scratch, and differs from one moment to the next.
Such a value, like an object that we cannot see into, is known by the statements that define it.
"""

import inspect
import sys
from argparse import Namespace
from collections import ChainMap, deque
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from ctypes import CDLL
from dataclasses import dataclass, is_dataclass, replace
from enum import Enum
from functools import partial
from pathlib import Path, PurePath
from types import FunctionType, MappingProxyType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from surrogate_rare.simulators.identity import members, released
from surrogate_rare.simulators.identity.code import digests_of_code
from surrogate_rare.simulators.identity.fingerprint import IF_SEEN, Fingerprint, digest
from surrogate_rare.simulators.identity.libraries import (
    contents,
    package_of,
    spelt_array,
    spelt_plain,
)
from surrogate_rare.simulators.identity.scope import Scope
from surrogate_rare.simulators.identity.usage import MUTATORS, usage_of

_MAPPINGS = dict | MappingProxyType | ChainMap
_COLLECTIONS = list | tuple | deque | set | frozenset
_INERT = ("logging", "threading", "_thread", "typing", "abc", "_abc")
_MAX_DEPTH = 40


def fingerprint_of_callable(model: Any) -> Fingerprint:
    scope, size = Scope(model), -1
    while scope.size > size:  # what one pass learns of the code decides what the next looks at
        size, survey = scope.size, _Survey(scope)
        survey.explore(model)
    files = scope.files()
    return Fingerprint(
        survey.parts | scope.definitions(survey.hidden) | files,
        [*survey.unwatched, *files.unwatched, *scope.libraries()],
        partial(released.fingerprint_of_callable, model),
    )


@dataclass(frozen=True)
class _Place:
    """Where a value was met."""

    name: str  # for messages
    holder: str  # the variable or attribute, as `usage` writes it
    origin: tuple[str, str, int] | None = None  # a global variable's file, name and value's id
    inside: tuple[int, ...] = ()  # the containers on the way here


class _Survey:
    def __init__(self, scope: Scope) -> None:
        self.parts: dict[str, str] = {}
        self.unwatched: list[str] = []
        self.hidden: set[tuple[str, str, int]] = set()  # the origins of what went unwatched
        self._scope = scope
        self._seen: dict[Any, tuple[str, Any]] = {}
        self._queue: deque[Callable[[], Any]] = deque()
        self._imports: list[Callable[[], Any]] = []
        self._certain: set[str] | None = None

    def explore(self, model: Any) -> None:
        self._queue.append(partial(self._variable, _Place("the model", ""), model))
        while self._queue or self._imports:
            if not self._queue:  # last, since they may succeed one time and not the next
                self._certain = self._certain or set(self.parts)
                self._queue.append(self._imports.pop(0))
            self._queue.popleft()()

    def _note(self, part: str, digests: str) -> None:
        if self._certain is not None:
            part += ", imported" * (part in self._certain)
        if part in self.parts:  # the same attribute of many objects is one part
            digests = digest(self.parts[part] + digests)
        self.parts[part] = IF_SEEN * (self._certain is not None) + digests

    def _hide(self, place: _Place, reason: str) -> None:
        self.unwatched.append(f"{place.name}, {reason}")
        self.hidden |= {place.origin} if place.origin else set()

    def _variable(self, place: _Place, value: Any) -> None:
        if self._is_written(place.holder, value):
            self._hide(place, "which the model writes to")
        elif (spelt := self._spelt(place, value)) != f"the code of {place.name}":
            self._note(f"the value of {place.name}", digest(spelt))

    def _is_written(self, place: str, value: Any) -> bool:
        if place in self._scope.replaced:
            return True
        return place in self._scope.altered and not (
            callable(value) or isinstance(value, ModuleType) or self._is_record(value)
        )

    def _is_record(self, value: Any) -> bool:
        if isinstance(value, _MAPPINGS | _COLLECTIONS):
            return False
        is_plain = is_dataclass(value) or isinstance(value, SimpleNamespace | Namespace)
        return is_plain or self._scope.owns(type(value))

    def _once(self, value: Any, label: str, look: Callable[[], Any]) -> str:
        """Through a queue, since a mesh of linked objects is deeper than the stack."""
        if id(value) not in self._seen:
            self._seen[id(value)] = (label, value)
            self._queue.append(look)
        return self._seen[id(value)][0]

    def _spelt(self, place: _Place, value: Any) -> str:
        if isinstance(value, Enum):
            return self._spelt(place, (value.name, value.value)) + self._class(place, type(value))
        if (plain := spelt_plain(value)) is not None:
            if isinstance(value, str | PurePath):
                self._scope.note_text(str(value))
            return plain
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return self._scope.remembered(value, spelt_array)
        if id(value) in place.inside or len(place.inside) > _MAX_DEPTH:
            if id(value) not in place.inside:
                self._hide(place, "where it is nested very deeply")
            return "..."
        if isinstance(value, FunctionType):
            return self._function(place, value)
        if isinstance(value, type):
            return self._class(place, value)
        if isinstance(value, ModuleType):
            return self._module(place, value)
        if isinstance(value, partial):
            for key, each in members.bound_arguments(value).items():
                self._variable(replace(place, name=key, holder=key), each)
            return self._spelt(place, value.func)
        inner = replace(place, inside=(*place.inside, id(value)))
        if inspect.ismethod(value):
            function = self._spelt(place, value.__func__)
            return function + self._spelt(inner, value.__self__)
        if isinstance(value, _MAPPINGS | _COLLECTIONS | np.ndarray):
            is_own = self._scope.owns(type(value))
            return self._items(inner, value) + (self._object(place, value) if is_own else "")
        if package_of(type(value).__module__) == "surrogate_rare":
            if own := getattr(value, "fingerprint", None):  # a command that a function runs
                for part, digests in self._scope.remembered(value, lambda _: own()).items():
                    self._note(f"{part}, in {place.name}", digests)
                return "a model"
            if hasattr(value, "model") and hasattr(value, "space"):  # a problem
                return self._spelt(inner, value.model)
        if self._is_record(value):
            return self._object(place, value)
        return self._foreign(inner, value)

    def _items(self, place: _Place, value: Any) -> str:
        if isinstance(value, _MAPPINGS):
            items = []
            for key, each in list(value.items()):
                if self._is_written(f"{place.holder}[{key}]", each):
                    self._hide(replace(place, name=f"{place.name}[{key!r}]"), "which it writes to")
                else:
                    items.append(f"{self._spelt(place, key)}:{self._spelt(place, each)}")
            factory = getattr(value, "default_factory", None)
            return f"{{{','.join(items)}}}{self._spelt(place, factory)}"
        if isinstance(value, np.ndarray):
            value = [value.tolist()]
        if isinstance(value, set | frozenset):
            value = sorted(value, key=members.sort_key)
        return f"({','.join(self._spelt(place, each) for each in list(value))})"

    def _function(self, place: _Place, function: FunctionType, *, is_called: bool = True) -> str:
        if not self._scope.owns(function):
            inner = replace(place, inside=(*place.inside, id(function)))
            if wrapped := getattr(function, "__wrapped__", None):
                return self._spelt(inner, wrapped)
            held = members.held_by_library(function, self._scope.owns)
            return self._scope.library_name(function) + self._spelt(inner, held)
        self._scope.learn(function, is_called=is_called)
        name = f"{function.__name__} in {place.name}" if place.inside else place.name
        label = next(
            label
            for number in range(1, len(self._seen) + 2)
            if (label := f"the code of {name}" + f" ({number})" * (number > 1)) not in self._seen
        )
        if id(function) not in self._seen:
            self._seen[label] = (label, None)
        return self._once(function, label, partial(self._read_function, label, place, function))

    def _read_function(self, label: str, place: _Place, function: FunctionType) -> None:
        code, scope = function.__code__, self._scope
        self._note(label, scope.remembered(code, digests_of_code))
        usage = usage_of(code)
        names = set(usage.variables)
        if names & {"globals", "eval", "exec"}:
            self.unwatched.append(f"what {label} looks up or runs from text")
            names |= scope.words
        if {"environ", "getenv"} & (usage.attributes | names):
            self.unwatched.append("environment variables")
        self._globals(function.__globals__, code.co_filename, names)
        for key, each in members.carried_by(function).items():
            self._variable(_Place(key.lstrip("."), key, place.origin), each)
        self._imports += [
            partial(self._import, function, *each) for each in scope.imports_of(function)
        ]

    def _globals(
        self, space: Mapping[str, Any], file: str, names: Iterable[str], is_module: bool = False
    ) -> None:
        for key in sorted(set(names) & space.keys()):
            if not key.startswith("__") and (id(space), key) not in self._seen:
                self._seen[id(space), key] = ("", space)
                is_set_from_outside = is_module and self._is_written(f".{key}", space[key])
                holder = f".{key}" if is_set_from_outside else key
                self._variable(_Place(key, holder, (file, key, id(space[key]))), space[key])

    def _import(self, function: FunctionType, name: str, taken: tuple[str, ...]) -> None:
        for module in self._scope.imported(function, name, taken):
            if module is None:
                self.unwatched.append(f"the module {name}, which could not be imported here")
            else:
                self._module(_Place(name, name), module)

    def _module(self, place: _Place, module: ModuleType) -> str:
        if not self._scope.owns(module):
            return self._scope.library_name(module)
        file = getattr(module, "__file__", None) or ""
        if file.endswith((".so", ".pyd")):
            return self._scope.compiled(file)
        space, names = vars(module), self._scope.words
        if "getattr" in self._scope.variables:
            names = names | {key for key, each in space.items() if inspect.isfunction(each)}
        return self._once(module, module.__name__, partial(self._globals, space, file, names, True))

    def _class(self, place: _Place, kind: type) -> str:
        if not self._scope.owns(kind):
            return self._scope.library_name(kind)
        return self._once(kind, kind.__name__, partial(self._read_class, place, kind))

    def _read_class(self, place: _Place, kind: type) -> None:
        outline = [self._class(place, base) for base in kind.__bases__], members.field_names(kind)
        self._note(f"the class {kind.__name__}", digest(repr(outline)))
        file = getattr(sys.modules.get(kind.__module__), "__file__", None) or ""
        origin = (file, kind.__name__, id(kind))
        has_callers = not all(map(self._scope.owns, kind.__mro__[:-1]))  # in a library's base
        self.hidden |= {origin} if has_callers else set()
        for key, each in members.of_class(kind, self._scope.owns):
            member = _Place(f"{kind.__name__}.{key}", f".{key}", origin)
            if isinstance(each, FunctionType):
                is_called = has_callers or key in self._scope.called or key.startswith("__")
                label = self._function(member, each, is_called=is_called)
                self._note(f"the class {kind.__name__}", digest(key + label))
            else:
                self._variable(member, each)

    def _object(self, place: _Place, value: Any) -> str:
        label = f"{self._class(place, type(value))} {len(self._seen)}"

        def read() -> None:
            for key, each in members.of_object(value).items():
                # A script's options hold the budget too, which is no part of the model.
                if not isinstance(value, Namespace) or key in self._scope.words:
                    member = _Place(key, f".{key}", place.origin)
                    if self._is_written(member.holder, each):
                        self._hide(member, "which the model writes to")
                    else:
                        self._note(f"the value of {key}", digest(label + self._spelt(member, each)))

        return self._once(value, label, read)

    def _foreign(self, place: _Place, value: Any) -> str:
        kind = type(value)
        if (data := self._scope.remembered(value, contents)) is not None:
            return kind.__name__ + self._spelt(place, data)
        if isinstance(value, CDLL) and Path(value._name or "").is_file():
            return self._scope.compiled(value._name)
        if callable(value):
            if wrapped := members.wrapped_by(value, self._scope.owns):
                return self._spelt(place, wrapped)
            with suppress(AttributeError):
                owner = getattr(value, "__self__", None) if inspect.isbuiltin(value) else None
                if value.__name__ not in MUTATORS or owner is None:
                    return self._scope.library_name(value) + self._spelt(place, owner)
        if package_of(kind.__module__) not in _INERT:
            self._hide(place, f"which holds another library's {kind.__name__}")
        if place.name == "the model" and package_of(kind.__module__) not in sys.stdlib_module_names:
            held = members.of_object(value).items()  # there is nothing else to know it by
            plain = {key: each for key, each in held if members.is_plain(each)}
            return kind.__name__ + self._spelt(place, plain)
        return kind.__name__
