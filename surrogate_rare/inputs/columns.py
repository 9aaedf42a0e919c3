"""The columns of a point, and how they read outside: to a model, in a table, or in a result.

Inside, a point is a row of floats. A text is held as a code that depends on nothing but the text,
so a journal's runs keep their meaning when states are added or put in another order. A field is
held as the amplitudes of its terms, and its values are worked out when they are wanted.
"""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from surrogate_rare.errors import InputError, unknown_name

if TYPE_CHECKING:
    from surrogate_rare.inputs.field import RandomField


def code_of(text: str) -> float:
    return float(int.from_bytes(hashlib.sha256(text.encode(errors="replace")).digest()[:6]))


def require_text(field: str, text: str) -> str:
    """A text has to come back from a CSV file as it went in, and stay on one line of a deck."""
    if not text or text != text.strip() or not text.isprintable():
        raise InputError(
            f"{field} must be some text on one line, with no space at either end, not {text!r}."
        )
    return str(text)


def as_words(value: Any, digits: str = ".6g") -> str:
    """An input's value, in a message."""
    return str(value) if isinstance(value, str) else format(value, digits)


def term_names(field: str, count: int) -> list[str]:
    return [f"{field}.term{number}" for number in range(1, count + 1)]


class ByName(dict[str, Any]):
    """Inputs by name. It lists a field's terms, and gives its values if asked by its own name."""

    fields: Mapping[str, "RandomField"] = {}

    def __missing__(self, name: str) -> np.ndarray:
        field = self.fields[name]
        return field.values(np.stack([self[term] for term in term_names(name, field.terms)], -1))


class Columns(tuple[str, ...]):
    """The columns' names. `texts` lists what each column of text may hold."""

    texts: dict[str, tuple[str, ...]]
    fields: dict[str, "RandomField"]

    def __new__(
        cls,
        names: Iterable[str],
        texts: Mapping[str, Sequence[str]] | None = None,
        fields: Mapping[str, "RandomField"] | None = None,
    ) -> Self:
        self = super().__new__(cls, names)
        self.texts = {name: tuple(each) for name, each in (texts or {}).items() if name in self}
        self.fields = {
            name: field
            for name, field in (fields or {}).items()
            if set(term_names(name, field.terms)) <= set(self)
        }
        return self

    @classmethod
    def of(cls, names: Iterable[str]) -> "Columns":
        return names if isinstance(names, Columns) else cls(names)

    @cached_property
    def terms(self) -> dict[str, str]:
        """The field of each column that is one of its terms."""
        fields = self.fields.items()
        return {term: name for name, field in fields for term in term_names(name, field.terms)}

    @cached_property
    def inputs(self) -> dict[str, int]:
        """As the user named them, each with the number of values that a model receives."""
        names = (self.terms.get(name, name) for name in self)
        return {name: len(self.fields[name].points) if name in self.fields else 1 for name in names}

    def named(self, x: np.ndarray) -> dict[str, Any]:
        """(n, columns) -> each column by name, with its text."""
        return self._by_name(zip(self, map(self.read, self, x.T), strict=True))

    def point(self, row: Any) -> dict[str, Any]:
        """One point by name, in Python's own floats and text."""
        columns = self.named(np.array([row], dtype=float))
        return self._by_name((name, values[0].item()) for name, values in columns.items())

    def arguments(self, row: Any) -> dict[str, Any]:
        """One point, as a model that takes names receives it."""
        point = self.point(row)
        return self._by_name((name, point[name]) for name in self.inputs)

    def _by_name(self, items: Iterable[tuple[str, Any]]) -> ByName:
        found = ByName(items)
        found.fields = self.fields
        return found

    def shown(self, x: np.ndarray) -> np.ndarray:
        """As a function of arrays receives them. It is `x` itself if all are plain numbers."""
        if not (self.texts or self.fields):
            return x
        named, kind = self.named(x), object if self.texts else float
        table = np.column_stack([named[name].astype(kind) for name in self.inputs])
        return table.view(MixedTable) if self.texts else table

    def stored(self, name: str, values: Any) -> np.ndarray:
        """A column as a user gives it -> floats."""
        if name not in self.texts:
            return np.asarray(values, dtype=float)
        given = np.asarray(values, dtype=object)
        codes = {each: self.code(name, each) for each in set(given.flat)}
        return np.array([codes[each] for each in given.flat]).reshape(given.shape)

    def code(self, name: str, value: Any) -> float:
        """Of a text, though a spreadsheet may have changed its letter case, or guarded it."""
        texts = self.texts[name]
        if not isinstance(value, str) and value in map(code_of, texts):
            return float(value)
        word = as_words(value, ".15g") if isinstance(value, str | int | float) else str(value)
        for spell in (str, lambda text: text.replace("'", "").strip().casefold()):
            if len(found := [text for text in texts if spell(text) == spell(word)]) == 1:
                return code_of(found[0])
        raise unknown_name(f"value of {name}:", word, texts)

    def read(self, name: str, codes: np.ndarray) -> np.ndarray:
        """The inverse of `stored`."""
        if name not in self.texts:
            return codes
        known = {code_of(text): text for text in self.texts[name]}
        distinct, rows = np.unique(codes, return_inverse=True)
        return np.array([known.get(code, f"{code:g}") for code in distinct.tolist()], str)[rows]


class MixedTable(np.ndarray):
    """Numbers and text. A part that holds only one kind is a plain array of that kind.

    NumPy's functions refuse a column of objects, so `np.exp(x[:, 1])` would fail without this.
    """

    def __getitem__(self, key: Any) -> Any:
        part = super().__getitem__(key)
        if not isinstance(part, np.ndarray):
            return part
        plain = np.asarray(part)
        if plain.dtype != object:
            return plain
        kinds = {isinstance(each, str) for each in plain.flat}
        return part if len(kinds) != 1 else plain.astype(str if kinds.pop() else float)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)
