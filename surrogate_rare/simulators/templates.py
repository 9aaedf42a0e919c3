"""Filling `{name}` and `{name:format}` in an input deck or a command line."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from surrogate_rare.errors import InputError, unknown_name
from surrogate_rare.simulators.models import SetupError

_FORMAT = re.compile(r"(?:[ 0]?[<>^=])?[-+ ]?#?0?(?P<width>\d{0,3})(?:\.\d{1,2})?[eEfFgGdD]?")


@dataclass(frozen=True)
class Template:
    """Braces round anything but a name are the deck's own. `{{name}}` gives a literal `{name}`."""

    text: str
    source: str
    is_deck: bool = True

    def check(self, names: Collection[str]) -> set[str]:
        """The names that it uses."""
        used = set()
        for match in self._placeholders(names):
            name, where = match["name"], self._where(match)
            if match["escape"]:
                continue
            if name not in names:
                raise InputError(
                    f"{where}: {unknown_name('placeholder', name, names)} "
                    f"If the braces belong to the text, double them: {{{match[0]}}}."
                )
            try:
                _format(1.0, match["format"] or "")
            except ValueError:
                raise InputError(
                    f"{where}: {match[0]} has no valid number format. Write, for instance, "
                    f"{{{name}:12.5e}}, {{{name}:10.3f}} or {{{name}:.8g}}."
                ) from None
            used.add(name)
        return used

    def asks_for(self, name: str) -> bool:
        """Whether it has that placeholder. A shell's `${name}` does not count."""
        return any(each["name"] == name and not each["escape"] for each in self._placeholders(()))

    def refuse_near_miss(self, unused: str) -> None:
        """An input that never reaches the solver would pass for one that does not matter."""
        pattern = rf"\{{+\s*{re.escape(unused)}\s*(:[^{{}}]*)?\}}+"
        if match := re.search(pattern, self.text, re.IGNORECASE):
            raise InputError(
                f"{self._where(match)}: {match[0]} is not a placeholder, and nothing else uses "
                f"the input {unused!r}. Write {{{unused}}}."
            )

    def fill(self, values: Mapping[str, Any]) -> str:
        """A line that names an array is written once for each of its entries."""
        pieces, end = [], 0
        for (start, stop), group in groupby(self._placeholders(values), self._line_of):
            matches = list(group)
            own = {each["name"]: values[each["name"]] for each in matches if not each["escape"]}
            arrays = {name: value.tolist() for name, value in own.items() if np.ndim(value)}
            if len(lengths := {*map(len, arrays.values())}) > 1:
                raise SetupError(
                    f"{self._where(matches[0])}: {', '.join(arrays)} are on different points, so "
                    "they cannot share a line."
                )
            rows = range(max(lengths, default=1))
            entries = (own | {name: each[row] for name, each in arrays.items()} for row in rows)
            lines = (self._line(start, stop, matches, each) for each in entries)
            pieces += [self.text[end:start], "\n".join(lines)]
            end = stop
        return "".join([*pieces, self.text[end:]])

    def _line_of(self, match: re.Match[str]) -> tuple[int, int]:
        stop = self.text.find("\n", match.end())
        return self.text.rfind("\n", 0, match.start()) + 1, len(self.text) if stop < 0 else stop

    def _line(
        self, start: int, stop: int, matches: list[re.Match[str]], values: Mapping[str, Any]
    ) -> str:
        pieces = []
        for match in matches:
            filled = match[0][1:-1] if match["escape"] else self._field(match, values)
            pieces += [self.text[start : match.start()], filled]
            start = match.end()
        return "".join([*pieces, self.text[start:stop]])

    def rounded(self, point: Mapping[str, float]) -> Iterator[tuple[str, float]]:
        """Each placeholder's input, and the number that it leaves in the text."""
        for match in self._placeholders(point):
            if isinstance(point.get(match["name"]), float | int) and not match["escape"]:
                text = self._field(match, point).replace(" ", "").replace("D", "E")
                yield match["name"], float(re.sub(r"^0+(?=[-+])", "", text))

    def _field(self, match: re.Match[str], values: Mapping[str, float | str]) -> str:
        value, spec = values[match["name"]], match["format"] or ""
        if isinstance(value, str):
            return format(value, _padding(spec))
        try:
            text = _format(value, spec)
        except ValueError:
            raise SetupError(
                f"{self._where(match)}: {match[0]} needs a whole number, not {value}. "
                f"To round it, write {{{match['name']}:.0f}}."
            ) from None
        parsed = _FORMAT.fullmatch(spec)
        width = int(parsed["width"] or 0) if parsed else 0
        # A width too small for any number, as in C's habitual %1.3f, is not meant as a field.
        if self.is_deck and len(text) > width >= len(_format(0.0, spec)) and width > 1:
            raise SetupError(
                f"{self._where(match)}: {text} does not fit the {width} columns of {match[0]}, "
                "and would shift the fields after it. Ask for fewer digits, or a wider field."
            )
        return text

    def _placeholders(self, names: Collection[str]) -> Iterator[re.Match[str]]:
        choices = "|".join([*map(re.escape, names), r"[^\W\d]\w*"])
        pattern = (
            rf"(?P<escape>\{{)?\{{(?P<name>{choices})(?::(?P<format>[^{{}}\n]*))?\}}(?(escape)\}})"
        )
        for match in re.finditer(pattern, self.text):
            is_shell_variable = self.text[match.start() - 1 : match.start()] == "$"
            could_be_ours = _FORMAT.fullmatch(match["format"] or "") and not is_shell_variable
            if match["name"] in names or could_be_ours:
                yield match

    def _where(self, match: re.Match[str]) -> str:
        line = self.text.count("\n", 0, match.start()) + 1
        return f"{self.source}, line {line}" if self.is_deck else self.source


def with_places(point: Mapping[str, Any]) -> dict[str, Any]:
    """`point`, with the number and the coordinates of each point of its fields."""
    places: dict[str, Any] = {}
    for name, field in getattr(point, "fields", {}).items():
        coordinates = np.pad(field.points, [(0, 0), (0, 3 - field.points.shape[1])]).T
        places |= {f"{name}.{axis}": each for axis, each in zip("xyz", coordinates, strict=True)}
        places[f"{name}.number"] = field.numbers.astype(np.int64)
    return {**places, **point}


def _padding(spec: str) -> str:
    """What a format says of the width and the side, which is all that applies to a text."""
    parsed = re.match(r" ?([<>^]?)[-+ ]?#?0?(\d{0,3})", spec)
    return "".join(parsed.groups()) if parsed else ""


def _format(value: float, spec: str) -> str:
    if not _FORMAT.fullmatch(spec):
        raise ValueError(spec)
    if spec.endswith("D"):
        return format(value, spec[:-1] + "E").replace("E", "D")
    return format(int(value) if spec.endswith("d") and float(value).is_integer() else value, spec)
