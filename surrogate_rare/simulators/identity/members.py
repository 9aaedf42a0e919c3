"""What Python's functions, classes and objects hold."""

import dataclasses
import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from enum import EnumType
from functools import cached_property, partial, partialmethod, singledispatchmethod
from types import FunctionType, MemberDescriptorType
from typing import Any

import numpy as np

from surrogate_rare.simulators.identity.libraries import package_of, spelt_plain
from surrogate_rare.simulators.identity.usage import usage_of

Owns = Callable[[Any], bool]


def carried_by(function: FunctionType) -> dict[str, Any]:
    """Its closure, defaults and attributes, by place."""
    code, defaults = function.__code__, function.__defaults__ or ()
    found = _closure(function)
    found.pop("__class__", None)
    found |= dict(zip(code.co_varnames[: code.co_argcount][::-1], defaults[::-1], strict=False))
    found |= function.__kwdefaults__ or {}
    return found | {f".{key}": each for key, each in vars(function).items() if key[:2] != "__"}


def held_by_library(function: FunctionType, owns: Owns) -> list[Any]:
    """What a library's closure was given, without what it keeps for itself."""
    if package_of(function.__module__) == "surrogate_rare":
        return list(_closure(function).values())
    written = {write.place for write in usage_of(function.__code__).writes}
    return [
        each
        for key, each in _closure(function).items()
        if key not in written and (owns(each) or is_plain(each))
    ]


def is_plain(value: Any) -> bool:
    return isinstance(value, np.ndarray) or spelt_plain(value) is not None


def _closure(function: FunctionType) -> dict[str, Any]:
    found = {}
    for key, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            found[key] = cell.cell_contents
    return found


def wrapped_by(wrapper: Any, owns: Owns) -> list[Any]:
    """The user's functions inside a cache, a compiler's dispatcher or `np.vectorize`."""
    held = sorted(getattr(wrapper, "__dict__", {}).items())
    found = {id(each): each for _, each in held if callable(each) and owns(each)}
    return list(found.values())


def bound_arguments(call: partial) -> dict[str, Any]:
    try:
        return inspect.signature(call.func).bind_partial(*call.args, **call.keywords).arguments
    except (TypeError, ValueError):
        return {f"argument {i + 1}": each for i, each in enumerate(call.args)} | call.keywords


def field_names(kind: type) -> list[str]:
    """Their order says which argument is which."""
    if dataclasses.is_dataclass(kind):
        return [each.name for each in dataclasses.fields(kind)]
    return list(getattr(kind, "_fields", ())) if issubclass(kind, tuple) else []


def of_class(kind: type, owns: Owns) -> Iterator[tuple[str, Any]]:
    """Its own methods and values, without those that Python makes for it."""
    if isinstance(kind, EnumType):
        yield from ((key, each.value) for key, each in vars(kind)["_member_map_"].items())
    for each in dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ():
        for default in (each.default, each.default_factory):
            if default is not dataclasses.MISSING:
                yield each.name, default
    for key, member in sorted(vars(kind).items()):
        if isinstance(kind, EnumType) and (key[0] == "_" or key in kind.__members__):
            continue
        for each in _unwrapped(member):
            if isinstance(each, FunctionType):
                inner = inspect.unwrap(each)
                is_made = "__create_fn__" in getattr(inner, "__code__", each.__code__).co_qualname
                is_made |= package_of(each.__module__).startswith("namedtuple_")
                if not is_made and (key[0] != "_" or owns(inner)):
                    yield key, each
            elif not key.startswith(("__", "_abc_")) and (
                owns(each) or not inspect.isdatadescriptor(each)
            ):
                yield key, each


def _unwrapped(member: Any) -> list[Any]:
    if isinstance(member, staticmethod | classmethod):
        return [member.__func__]
    if isinstance(member, property):
        return [each for each in (member.fget, member.fset) if each]
    if isinstance(member, partialmethod):
        return [member.func, member.args, member.keywords]
    if isinstance(member, singledispatchmethod):
        return list(member.dispatcher.registry.values())
    return [member.func] if isinstance(member, cached_property) else [member]


def of_object(value: Any) -> dict[str, Any]:
    """Its attributes and slots, without cached properties."""
    found = dict(getattr(value, "__dict__", {}))
    for base in type(value).__mro__:
        for key, member in vars(base).items():
            if isinstance(member, cached_property):
                found.pop(key, None)
            elif isinstance(member, MemberDescriptorType):
                with suppress(AttributeError):  # not assigned yet
                    found[key] = member.__get__(value)
    return {key: found[key] for key in sorted(found, key=str) if not str(key).startswith("__")}


def sort_key(value: Any) -> str:
    """An order for a set that does not depend on hashes or addresses."""
    if (plain := spelt_plain(value)) is not None:
        return plain
    if isinstance(value, tuple | frozenset):
        keys = list(map(sort_key, value))
        return repr(keys if isinstance(value, tuple) else sorted(keys))
    if isinstance(value, FunctionType):
        return repr((value.__qualname__, value.__code__.co_firstlineno))
    name = getattr(value, "__qualname__", type(value).__name__)
    return repr((name, [spelt_plain(each) for each in of_object(value).values()]))
