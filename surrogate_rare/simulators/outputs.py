"""Finding a run's result in what the program printed or wrote."""

import json
import re
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

from surrogate_rare.errors import InputError, unknown_name
from surrogate_rare.files.numbers import EXPONENT, readings
from surrogate_rare.files.tables import parse_table
from surrogate_rare.files.text import MEGABYTE, UnreadError, decode, marked_encoding, read_bytes
from surrogate_rare.simulators.models import CrashError
from surrogate_rare.simulators.processes import STDOUT

MAX_BYTES = 1024 * MEGABYTE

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
    """Where the result is. With no `regex`, `json` or `column`, it is the last number."""

    file: str = STDOUT
    regex: str | None = None
    json: str | None = None
    column: str | None = None

    @classmethod
    def of(cls, given: str | Mapping[str, str] | None) -> "Output":
        options = {"file": given} if isinstance(given, str) else {} if given is None else given
        if not isinstance(options, Mapping):
            raise InputError(f"output must be a file's name or a mapping, not {given!r}.")
        for key, value in options.items():
            if key not in cls.__annotations__:
                raise unknown_name("key of output:", key, cls.__annotations__)
            if not isinstance(value, str) or not value:
                raise InputError(f"output: {key} must be text, not {value!r}.")
        if len(options.keys() - {"file"}) > 1:
            raise InputError("output: give only one of regex, json and column.")
        try:
            n_groups = re.compile(options.get("regex", "")).groups
        except (re.error, OverflowError, RecursionError) as error:
            raise InputError(f"output: regex is not a regular expression ({error}).") from None
        if n_groups > 1:
            raise InputError(
                f"output: regex has {n_groups} groups. Keep one, round the number, and write "
                "the others as (?:...)."
            )
        file = options.get("file", STDOUT).removeprefix("{run_dir}/")
        if PurePath(file).anchor or ".." in PurePath(file).parts or file.startswith("{study_dir}"):
            raise InputError(
                f"output: {file} lies outside the run's folder, so one run could read another's "
                "result. Have the program write into the folder in which it starts."
            )
        return cls(**{**options, "file": file})

    def read(self, folder: Path) -> float:
        source = "standard output" if self.file == STDOUT else self.file
        if not (folder / self.file).is_file():
            raise CrashError(f"the program wrote no file {self.file}")
        try:
            data = read_bytes(folder / self.file, MAX_BYTES)
            if self.column:
                return _last_cell(data, source, self.column)
        except UnreadError:
            raise
        except InputError as error:
            raise CrashError(str(error).rstrip(".")) from None
        text = _COLOUR_CODE.sub("", decode(data, marked_encoding(data) or "utf-8"))
        if self.json:
            return _as_number(str(_json_value(text, self.json, source)), source)
        if self.regex:
            matches = deque(re.finditer(self.regex, text, re.MULTILINE), maxlen=1)
            if not matches:
                raise CrashError(f"nothing in {source} matches {self.regex}")
            return _as_number(matches[0][matches[0].re.groups] or "", source)
        return _last_number(text[-MEGABYTE:], source)


def _last_number(text: str, source: str) -> float:
    found = deque((each for each in _NUMBER.finditer(text) if not each["ignored"]), maxlen=2)
    if not found:
        raise CrashError(f"there is no number in {source}")
    both = text[found[0].start() : found[-1].end()]
    if len(found) == 2 and re.fullmatch(rf"[-+]?\d+,\d+{EXPONENT}?", both):
        raise CrashError(f"{both} in {source} could be one number or two; read it with a regex")
    return _as_number(found[-1][0], source)


def _as_number(text: str, source: str) -> float:
    found = readings(text)
    if not found:
        raise CrashError(f"the result in {source} is {text.strip()[:60]!r}, not a number")
    if "," in text and len(set(found.values())) > 1:
        raise CrashError(f"the comma of {text} in {source} could mark decimals or thousands")
    return next(iter(found.values()))


def _last_cell(data: bytes, source: str, column: str) -> float:
    table = parse_table(data, source, [column])
    if not len(table):
        raise CrashError(f"{source} has no rows")
    return table.number(len(table) - 1, column)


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
    return int(value) if isinstance(value, bool) else value
