"""CSV files: read in whatever form they were saved, and written so that text stays text."""

import csv
import io
import math
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np

from surrogate_rare.errors import InputError, unknown_name
from surrogate_rare.files.headers import (
    NO_VALUE,
    SPOILT_VALUE,
    Row,
    find_header,
    is_comment,
    key_of,
    rows_of_units,
    split_rows,
)
from surrogate_rare.files.numbers import readings, split_bound
from surrogate_rare.files.summaries import summary_rows
from surrogate_rare.files.text import MEGABYTE, decode, possible_encodings, read_bytes
from surrogate_rare.files.units import contradict, is_familiar, split_unit

MAX_BYTES = 100 * MEGABYTE
MAX_COLUMNS = 110_000  # room for the most inputs and outputs

# A spreadsheet set to another separator starts a new cell at a semicolon, tab or line break.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[-=+@])")


@dataclass(frozen=True)
class Table:
    """Columns are found by name, in any letter case, with or without the unit that follows it.
    Without a header they are "1", "2", ... `notes` says which lines were left out."""

    source: str
    names: tuple[str, ...]
    rows: Sequence[Row]
    delimiter: str
    unit_rows: Sequence[Row] = ()
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, name: str) -> bool:
        return bool(self._matches(name))

    def where(self, row: int) -> str:
        return f"{self.source}, line {self.rows[row][0]}"

    def index(self, name: str) -> int:
        matches = self._matches(name)
        if not matches:
            raise unknown_name(f"column of {self.source}:", name, filter(None, self.names[:200]))
        if len(matches) > 1:
            raise InputError(f"{self.source} has {len(matches)} columns named {name!r}. Keep one.")
        return matches[0]

    def texts(self, name: str) -> list[str]:
        return _column(self.rows, self.index(name))

    def numbers(self, name: str, *, allow_missing: bool = False) -> np.ndarray:
        """Finite numbers. With `allow_missing`, NaN for cells such as "", "NaN" and "#N/A"."""
        texts = self.texts(name)
        if (values := self._plain_numbers(texts)) is not None:
            return values
        return np.array([self._number(i, name, t, allow_missing) for i, t in enumerate(texts)])

    def lenient_numbers(self, index: int) -> np.ndarray:
        """A column by its place, with NaN for whatever is not clearly a number."""
        texts = _column(self.rows, index)
        if (values := self._plain_numbers(texts)) is None:
            values = np.full(len(texts), np.nan)
            for row, text in enumerate(texts):
                with suppress(InputError):
                    values[row] = self._number(row, "", text, allow_missing=True)
        return values

    def number(self, row: int, name: str) -> float:
        """One cell, whatever the rest of its column holds. NaN if it has no value."""
        return self._number(row, name, self.texts(name)[row], allow_missing=True)

    def number_or_bound(self, row: int, name: str) -> float | str:
        """Likewise, but a bound such as ">2,5" comes back as ">2.5"."""
        return self._number_or_bound(row, name, self.texts(name)[row])

    def numbers_or_bounds(self, name: str) -> np.ndarray:
        """An array of objects if there is any bound, with NaN for cells that have no value."""
        texts = self.texts(name)
        if not any(split_bound(text)[0] for text in texts):
            return self.numbers(name, allow_missing=True)
        return np.array([self._number_or_bound(i, name, t) for i, t in enumerate(texts)], object)

    def _number_or_bound(self, row: int, name: str, text: str) -> float | str:
        side, number = split_bound(text)
        if not (side and readings(number)):
            return self._number(row, name, text, allow_missing=True)
        return f"{'>' if side > 0 else '<'}{self._number(row, name, number, allow_missing=False)!r}"

    def columns_of_numbers(self) -> list[str]:
        named = [(index, name) for index, name in enumerate(self.names) if name]
        found = [name for i, name in named if any(map(readings, _column(self.rows[:200], i)))]
        return found or [name for _, name in named]

    def require_unit(self, name: str, unit: str | None) -> None:
        """Refuse a column whose heading gives another unit."""
        index = self.index(name)
        below = [text for text in _column(self.unit_rows, index) if text]
        stated = [text for text in below if is_familiar(text)] or below[:1]
        # In v(out) the brackets are part of the name, if that is what the study calls it.
        if key_of(heading := self.names[index]) != key_of(name) or is_familiar(split_unit(name)[1]):
            stated.append(split_unit(heading)[1])
        for other in stated:
            if unit and contradict(unit, other):
                raise InputError(
                    f"{self.source} gives {name} in {other}, but the study's unit is {unit}. "
                    "Nothing is converted: convert the column, or mend the unit's name."
                )

    def take(self, rows: Iterable[int]) -> "Table":
        """Some rows, whose numbers are still read as the whole file suggests."""
        part = replace(self, rows=[self.rows[row] for row in rows])
        vars(part).update(_has_commas=self._has_commas, _decimal_mark=self._decimal_mark)
        return part

    def without_blanks(self, names: Sequence[str]) -> "Table":
        """Less the rows in which any of these columns is blank."""
        filled = [all(cells) for cells in zip(*map(self.texts, names), strict=True)]
        blank = [row for row, is_filled in enumerate(filled) if not is_filled]
        return self._without(dict.fromkeys(blank, f"with a blank for {' or '.join(names)}"))

    def without_summaries(
        self, *, labelled_only: bool = False, words: Iterable[str] = ()
    ) -> "Table":
        found = summary_rows(self, labelled_only=labelled_only)
        known = {word.casefold() for word in words}
        found = {
            row: what
            for row, what in found.items()
            if known.isdisjoint(cell.casefold() for cell in self.rows[row][1])
        }
        return self._without({row: f"{what}, taken for no data" for row, what in found.items()})

    def without_footnotes(self) -> "Table":
        """Less the remarks below the last number. A lone word may be a run's verdict, and stays."""
        found = {}
        for row in reversed(range(len(self))):
            text, *others = filter(None, self.rows[row][1])
            is_value = len(self.names) == 1 and (SPOILT_VALUE.fullmatch(text) or " " not in text)
            if others or is_value or readings(text) or NO_VALUE.fullmatch(text):
                break
            found[row] = "with no number"
        return self._without(found)

    def _without(self, reasons: Mapping[int, str]) -> "Table":
        if not reasons:
            return self
        lines: dict[str, list[str]] = {}
        for row, reason in sorted(reasons.items()):
            lines.setdefault(reason, []).append(str(self.rows[row][0]))
        notes = tuple(
            f"{self.source}: left out line{'s' * (len(each) > 1)} {', '.join(each[:10])}"
            f"{f' and {len(each) - 10} more' * (len(each) > 10)} ({reason})."
            for reason, each in lines.items()
        )
        kept = self.take(row for row in range(len(self)) if row not in reasons)
        vars(kept)["notes"] = self.notes + notes
        return kept

    def _matches(self, name: str) -> list[int]:
        spellings = (name, name, key_of(name), key_of(name))
        found = (places.get(each) for places, each in zip(self._places, spellings, strict=True))
        return next(filter(None, found), [])

    @cached_property
    def _places(self) -> list[dict[str, list[int]]]:
        """The columns by name: as written, less the unit, and then both in any letter case."""
        places: list[dict[str, list[int]]] = [{}, {}, {}, {}]
        for index, name in enumerate(self.names):
            bare = split_unit(name)[0]
            for each, key in zip(places, (name, bare, key_of(name), key_of(bare)), strict=True):
                each.setdefault(key, []).append(index)
        return places

    def _plain_numbers(self, texts: list[str]) -> np.ndarray | None:
        """Most files need no more care than this."""
        with suppress(ValueError):
            values = np.array(list(map(float, texts)))
            plain = self.delimiter != ";" and not self._has_commas and "_" not in "".join(texts)
            if plain and np.isfinite(values).all():
                return values
        return None

    def _number(self, row: int, name: str, text: str, allow_missing: bool) -> float:
        found = readings(text)
        values = {value for value in found.values() if math.isfinite(value)}
        if len(values) == 1:
            return values.pop()
        if values and self._decimal_mark:
            return found[self._decimal_mark]
        if values:
            raise InputError(
                f"{self.where(row)}: {name} is {text!r}, which could be {min(values, key=abs):g} "
                f"or {max(values, key=abs):g}. Write it with no thousands separator, or with "
                "one more decimal."
            )
        if allow_missing and (found or NO_VALUE.fullmatch(text)):
            return math.nan
        fault = f"{text!r}, which is not a finite number" if text else "empty"
        raise InputError(f"{self.where(row)}: {name} is {fault}.")

    @cached_property
    def _has_commas(self) -> bool:
        return any("," in cell and readings(cell) for _, cells in self.rows for cell in cells)

    @cached_property
    def _decimal_mark(self) -> str | None:
        """The mark used by the numbers that can be read only one way, if they agree."""
        if self.delimiter != ";" and not self._has_commas:
            return "."
        each = (readings(cell) for _, cells in self.rows for cell in cells)
        marks = {mark for found in each if len(found) == 1 for mark in found}
        return marks.pop() if len(marks) == 1 else None


def read_table(
    path: str | PathLike[str], wanted: Sequence[str] = (), words: Iterable[str] = ()
) -> Table:
    """A table that a person keeps, less its totals and footnotes. Show its `notes`.

    Name the `wanted` columns if you know them: they settle the header and the code page.
    `words` are values that a row of data may hold, so they label no total, even if one is "max".
    """
    table = parse_table(read_bytes(path, MAX_BYTES), str(path), wanted)
    return table.without_footnotes().without_summaries(words=words)


def parse_table(data: bytes, source: str, wanted: Sequence[str] = ()) -> Table:
    texts = (decode(data, encoding) for encoding in possible_encodings(data, source))
    text = next(texts)
    if not _mentions(text, wanted):
        text = next((other for other in texts if _mentions(other, wanted)), text)
    text = re.sub(r'\A"?sep=.*', "", text)  # Excel's hint; the rows say the same
    delimiter, (start, names) = find_header(text, source, wanted)
    if (width := len(names)) > MAX_COLUMNS:
        raise InputError(f"{source} has {width} columns. The limit is {MAX_COLUMNS}.")
    rows = [
        (line, cells)
        for line, cells in split_rows(text, delimiter, source)
        if line > start and (cells != names or not start) and not is_comment(cells)
    ]
    for line, cells in rows:
        if len(cells) > width:
            raise InputError(
                f"{source}, line {line}: {len(cells)} cells under {width} column names. If the "
                "numbers have decimal commas, separate the columns with semicolons."
            )
    unit_rows = rows_of_units(rows)
    headings = [cells for _, cells in unit_rows]  # files that were joined repeat them
    rows = [row for row in rows if row[1] not in headings]
    notes = tuple(
        f"{source}: left out line {line} (taken for units)."
        for line, cells in unit_rows
        if not any(map(is_familiar, cells))
    )
    columns = tuple(name.removeprefix("# ") for name in names)
    table = Table(source, columns, rows, delimiter, unit_rows, notes)
    for name in wanted:
        table.index(name)
    return table


def write_table(path: str | PathLike[str] | None, columns: Mapping[str, Iterable[Any]]) -> None:
    """UTF-8 with commas and every digit; to standard output if `path` is `None`."""
    if path is None and isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # redirected, it would take the system's code page
    try:
        with (
            nullcontext(sys.stdout)
            if path is None
            else open(path, "w", encoding="utf-8", newline="")
        ) as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(map(_cell, columns))
            writer.writerows(map(_cell, row) for row in zip(*columns.values(), strict=True))
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return _FORMULA.sub(r"\1'", value.replace("\r", "\n"))
    value = value.item() if isinstance(value, np.generic) else value
    return "'-inf" if value == -math.inf else value


def _column(rows: Sequence[Row], index: int) -> list[str]:
    return [cells[index] if index < len(cells) else "" for _, cells in rows]


def _mentions(text: str, names: Sequence[str]) -> bool:
    start = key_of(text[:MEGABYTE]) if names else ""
    return all(key_of(name) in start for name in names)
