"""Finding a run's result in what the program printed or wrote."""

import json
import re
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from surrogate_rare.errors import InputError, require_count, unknown_name
from surrogate_rare.files.numbers import EXPONENT, readings, split_bound
from surrogate_rare.files.tables import parse_table
from surrogate_rare.files.text import MEGABYTE, UnreadError, decode, marked_encoding, read_bytes
from surrogate_rare.simulators.bounds import Bound
from surrogate_rare.simulators.layout import MAX_COMPONENTS
from surrogate_rare.simulators.models import CrashError
from surrogate_rare.simulators.processes import STDOUT

MAX_BYTES = 1024 * MEGABYTE

Rule = str | Mapping[str, Any]  # a file's name, or the fields of `Output`

_PLAIN = re.compile(r"[-+]?\d+(?:\.\d*)?(?:[eE][-+]?\d+)?", re.ASCII)
_SIGN_OF_A_BOUND = re.compile(r"(?<!\S)[<>]=?\Z")  # and not the end of an arrow or a tag
_COLOUR_CODE = re.compile(r"\x1b\[[\d;?]*[A-Za-z]")  # its digits would pass for the last number
# What a diverged run prints counts as a number, lest an earlier one pass for the result.
_NUMBER = re.compile(
    r"(?P<ignored>\^[-+]?\d+|\*{30,}|^[ \t]*\*+[ \t]*[A-Za-z][^*\d\n]*\*+)"  # units, banners
    r"|(?i:(?<![a-z])(?:nan|inf|infinity)(?![a-z]))|[-+]?\d\.#[A-Z]+\d*|\*{4,}"
    rf"|(?:[-+\u2212]|(?<![\w.]))(?>(?:\d+\.?\d*|\.\d+){EXPONENT}?)(?!\.\d)",
    re.MULTILINE,
)


@dataclass(frozen=True)
class Output:
    """Where a result is. With no `regex`, `json` or `column`, it is the last number.

    With `all` it is an array: of every match, the whole column, or every number. So is a JSON list.
    """

    file: str = STDOUT
    regex: str | None = None
    json: str | None = None
    column: str | None = None
    all: bool = False
    length: int | None = None
    otherwise: str | None = None  # the bound that holds if `regex` or `json` finds no number

    @classmethod
    def of(cls, given: Rule | None, field: str = "output") -> "Output":
        options: Any = {"file": given} if isinstance(given, str) else {} if given is None else given
        if not isinstance(options, Mapping):
            raise InputError(f"{field} must be a file's name or a mapping, not {given!r}.")
        for key, value in options.items():
            if key not in cls.__annotations__:
                raise unknown_name(f"key of {field}:", key, cls.__annotations__)
            if key == "length":
                if checked_length(field, value) > 1 and not (
                    options.get("all") or "json" in options
                ):
                    raise InputError(f"{field} has a length, and reads one number. Add all = true.")
            elif key == "all":
                if not isinstance(value, bool):
                    raise InputError(f"{field}: all must be true or false, not {value!r}.")
            elif not isinstance(value, str) or not value:
                raise InputError(f"{field}: {key} must be text, not {value!r}.")
        if len(options.keys() & {"regex", "json", "column"}) > 1:
            raise InputError(f"{field}: give only one of regex, json and column.")
        if "otherwise" in options:
            _check_otherwise(field, options)
        try:
            n_groups = re.compile(options.get("regex", "")).groups
        except (re.error, OverflowError, RecursionError) as error:
            raise InputError(f"{field}: regex is not a regular expression ({error}).") from None
        if n_groups > 1:
            raise InputError(
                f"{field}: regex has {n_groups} groups. Keep one, round the number, and write "
                "the others as (?:...)."
            )
        file = options.get("file", STDOUT).removeprefix("{run_dir}/")
        if PurePath(file).anchor or ".." in PurePath(file).parts or file.startswith("{study_dir}"):
            raise InputError(
                f"{field}: {file} lies outside the run's folder, so one run could read another's "
                "result. Have the program write into the folder in which it starts."
            )
        return cls(**{**options, "file": file})

    def read(self, folder: Path) -> float | str | np.ndarray:
        """Text is a bound."""
        try:
            found = self._find(folder)
        except CrashError:
            if not (self.otherwise and (folder / self.file).is_file()):
                raise
            return _as_number(self.otherwise, "otherwise")
        if self.length and np.size(found) != self.length:
            raise CrashError(f"there are {np.size(found)} values, not {self.length}")
        return found

    def place(self, folder: Path) -> tuple[str, bool]:
        """Where `read` has found it; and whether no rule chose it among several numbers."""
        source = "standard output" if self.file == STDOUT else self.file
        if self.column:
            return (
                f"{source}, {'all' if self.all else 'the last row'} of column {self.column}",
                False,
            )
        if self.json:
            return f"{source}, at the key {self.json}", False
        data = read_bytes(folder / self.file, MAX_BYTES)
        text = _COLOUR_CODE.sub("", decode(data, marked_encoding(data) or "utf-8"))
        if self.regex:
            found = [
                max(m.start(m.re.groups), m.start()) for m in re.finditer(self.regex, text, re.M)
            ]
        else:
            found = [each.start() for each in _NUMBER.finditer(text) if not each["ignored"]]
        if not found:
            return f"otherwise, since nothing in {source} matches", False
        at = found[0 if self.all else -1]
        line = text[text.rfind("\n", 0, at) + 1 :][:2000].partition("\n")[0]
        line = "".join(filter(str.isprintable, " ".join(line.split())))[:160]
        which = f" (the {'first' if self.all else 'last'} of {len(found):,})" * (len(found) > 1)
        is_guess = len(found) > 1 and not (self.regex or self.all)
        number = text.count("\n", 0, at) + 1
        return f"{source}, line {number}{which}: {line}", is_guess

    def _find(self, folder: Path) -> float | str | np.ndarray:
        source = "standard output" if self.file == STDOUT else self.file
        if not (folder / self.file).is_file():
            raise CrashError(f"the program wrote no file {self.file}")
        try:
            data = read_bytes(folder / self.file, MAX_BYTES)
            if self.column:
                return (_whole_column if self.all else _last_cell)(data, source, self.column)
        except UnreadError:
            raise
        except InputError as error:
            raise CrashError(str(error).rstrip(".")) from None
        text = _COLOUR_CODE.sub("", decode(data, marked_encoding(data) or "utf-8"))
        if self.json:
            value = _json_value(text, self.json, source)
            if isinstance(value, list):
                return _as_array([_json_text(each) for each in _leaves(value)], source)
            return _as_number(_json_text(value), source)
        if self.regex:
            each = (
                match[match.re.groups] or ""
                for match in re.finditer(self.regex, text, re.MULTILINE)
            )
            matches = list(deque(each, maxlen=None if self.all else 1))
            if not matches:
                raise CrashError(f"nothing in {source} matches {self.regex}")
            return _as_array(matches, source) if self.all else _as_number(matches[0], source)
        if self.all:
            return _as_array(
                [each[0] for each in _NUMBER.finditer(text) if not each["ignored"]], source
            )
        return _last_number(text[-MEGABYTE:], source)


def checked_length(field: str, length: Any) -> int:
    if require_count(f"{field}: length", length) > MAX_COMPONENTS:
        raise InputError(f"{field}: length is {length}. The limit is {MAX_COMPONENTS:,}.")
    return int(length)


def _as_array(texts: list[str], source: str) -> np.ndarray:
    """A value that cannot be read keeps its place, as NaN."""
    if not texts:
        raise CrashError(f"there is no number in {source}")
    values = np.full(len(texts), np.nan)
    for index, text in enumerate(texts):
        with suppress(CrashError):
            if not isinstance(value := _as_number(text, source), str):
                values[index] = value
    if np.isnan(values).all():
        _as_number(texts[0], source)  # for its reason
    return values


def _last_number(text: str, source: str) -> float | str:
    found = deque((each for each in _NUMBER.finditer(text) if not each["ignored"]), maxlen=2)
    if not found:
        raise CrashError(f"there is no number in {source}")
    both = text[found[0].start() : found[-1].end()]
    if len(found) == 2 and re.fullmatch(rf"[-+]?\d+,\d+{EXPONENT}?", both):
        raise CrashError(f"{both} in {source} could be one number or two; read it with a regex")
    start = found[-1].start()
    sign = _SIGN_OF_A_BOUND.search(text, max(start - 2, 0), start)
    return _as_number((sign[0] if sign else "") + found[-1][0], source)


def _check_otherwise(field: str, options: Mapping[str, Any]) -> None:
    side, number = split_bound(options["otherwise"])
    if not (side and _PLAIN.fullmatch(number)):
        raise InputError(f'{field}: otherwise must be a bound, such as ">25e-9" or "<0".')
    if options.get("all") or options.get("length", 1) > 1 or not options.keys() & {"regex", "json"}:
        raise InputError(f"{field}: otherwise goes with a regex or json that reads one number.")


def _as_number(text: str, source: str) -> float | str:
    side, number = split_bound(text)
    if side and readings(number):
        return str(Bound(side, float(_as_number(number, source))))
    if _PLAIN.fullmatch(text):  # spares an array of thousands the care below
        return float(text)
    found = readings(text)
    if not found:
        raise CrashError(f"the result in {source} is {text.strip()[:60]!r}, not a number")
    if "," in text and len(set(found.values())) > 1:
        raise CrashError(f"the comma of {text} in {source} could mark decimals or thousands")
    return next(iter(found.values()))


def _last_cell(data: bytes, source: str, column: str) -> float | str:
    table = parse_table(data, source, [column])
    if not len(table):
        raise CrashError(f"{source} has no rows")
    return table.number_or_bound(len(table) - 1, column)


def _whole_column(data: bytes, source: str, column: str) -> np.ndarray:
    # A row that only adds up by chance must stay, or the length would change from run to run.
    table = parse_table(data, source, [column]).without_footnotes()
    table = table.without_summaries(labelled_only=True)
    filled = np.flatnonzero(list(map(bool, table.texts(column))))
    if not len(filled):
        raise CrashError(f"{source} has no values under {column}")
    return table.lenient_numbers(table.index(column))[: filled[-1] + 1]


def _leaves(values: list[Any]) -> Iterator[Any]:
    for value in values:
        yield from _leaves(value) if isinstance(value, list) else [value]


def _json_text(value: Any) -> str:
    return str(int(value) if isinstance(value, bool) else value)


def _json_value(text: str, key: str, source: str) -> Any:
    """`key` is a path such as "tip.deflection" or "modes.0"."""
    value, end = None, 0
    for start in re.finditer(r"^[ \t]*(?=[{\[])", text, re.MULTILINE):  # logs may surround it
        if start.end() >= end:
            try:
                value, end = json.JSONDecoder().raw_decode(text, start.end())
            except ValueError:
                if re.match(r'\{\s*"', text[start.end() : start.end() + 100]):
                    value = None  # cut short: an earlier document is not the result
    if value is None:
        raise CrashError(f"there is no whole JSON document in {source}")
    for part in [key] if isinstance(value, dict) and key in value else key.split("."):
        try:
            value = value[int(part) if isinstance(value, list) else part]
        except (LookupError, TypeError, ValueError):
            if isinstance(value, dict):
                error = unknown_name(f"JSON key in {source}:", part, value)
                raise CrashError(str(error).rstrip(".")) from None
            raise CrashError(f"the JSON in {source} has nothing at {key}") from None
    return value
