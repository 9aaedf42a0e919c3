"""CSV files: read in whatever form they were saved, and written so that text stays text."""

import csv
import io
import math
import re
import sys
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from os import PathLike
from typing import Any

import numpy as np

from surrogate_rare.errors import InputError, unknown_name
from surrogate_rare.files.numbers import readings
from surrogate_rare.files.text import MEGABYTE, decode, possible_encodings, read_bytes

MAX_BYTES = 100 * MEGABYTE
MAX_COLUMNS = 10_000

_DELIMITERS = "\t;|, "  # those that numbers and names can hold come last
_SAMPLED_ROWS = 200
_NO_VALUE = re.compile(r"|-+|n/?a|null|none|crash(ed)?|fail(ed)?|error|#\S+", re.IGNORECASE)
_SPOILT_VALUE = re.compile(rf"{_NO_VALUE.pattern}|\W*\d.*|.*\d[.,]\d.*", re.IGNORECASE)
# A spreadsheet set to another separator starts a new cell at a semicolon, tab or line break.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[-=+@])")

Row = tuple[int, list[str]]  # its line in the file, and its cells


@dataclass(frozen=True)
class Table:
    """Columns are found by name, in any letter case. Without a header they are "1", "2", ..."""

    source: str
    names: tuple[str, ...]
    rows: Sequence[Row]
    delimiter: str

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, name: str) -> bool:
        return _key(name) in map(_key, self.names)

    def where(self, row: int) -> str:
        return f"{self.source}, line {self.rows[row][0]}"

    def texts(self, name: str) -> list[str]:
        matches = [i for i, each in enumerate(self.names) if each == name] or [
            i for i, each in enumerate(self.names) if _key(each) == _key(name)
        ]
        if not matches:
            raise unknown_name(f"column of {self.source}:", name, filter(None, self.names))
        if len(matches) > 1:
            raise InputError(f"{self.source} has {len(matches)} columns named {name!r}. Keep one.")
        return [cells[matches[0]] if matches[0] < len(cells) else "" for _, cells in self.rows]

    def numbers(self, name: str, *, allow_missing: bool = False) -> np.ndarray:
        """Finite numbers. With `allow_missing`, NaN for cells such as "", "NaN" and "#N/A"."""
        texts = self.texts(name)
        with suppress(ValueError):  # most files need none of the care below
            values = np.array(list(map(float, texts)))
            plain = self.delimiter != ";" and not self._has_commas and "_" not in "".join(texts)
            if plain and np.isfinite(values).all():
                return values
        return np.array([self._number(i, name, t, allow_missing) for i, t in enumerate(texts)])

    def number(self, row: int, name: str) -> float:
        """One cell, whatever the rest of its column holds. NaN if it has no value."""
        return self._number(row, name, self.texts(name)[row], allow_missing=True)

    def without_units(self) -> "Table":
        """Less a row below the header that holds no number."""
        has_units = len(self) > 1 and not any(map(readings, self.rows[0][1]))
        return replace(self, rows=self.rows[1:]) if has_units else self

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
        if allow_missing and (found or _NO_VALUE.fullmatch(text)):
            return math.nan
        fault = f"{text!r}, which is not a finite number" if text else "empty"
        raise InputError(f"{self.where(row)}: {name} is {fault}.")

    @cached_property
    def _has_commas(self) -> bool:
        return any("," in cell and readings(cell) for _, cells in self.rows for cell in cells)

    @cached_property
    def _decimal_mark(self) -> str | None:
        """The mark used by the numbers that can be read only one way, if they agree."""
        each = (readings(cell) for _, cells in self.rows for cell in cells)
        marks = {mark for found in each if len(found) == 1 for mark in found}
        if not marks and self.delimiter != ";" and not self._has_commas:
            return "."
        return marks.pop() if len(marks) == 1 else None


def read_table(path: str | PathLike[str], wanted: Sequence[str] = ()) -> Table:
    """Name the `wanted` columns if you know them: they settle the header and the code page."""
    return parse_table(read_bytes(path, MAX_BYTES), str(path), wanted)


def parse_table(data: bytes, source: str, wanted: Sequence[str] = ()) -> Table:
    texts = (decode(data, encoding) for encoding in possible_encodings(data, source))
    text = next(texts)
    if not _mentions(text, wanted):
        text = next((other for other in texts if _mentions(other, wanted)), text)
    text = re.sub(r'\A"?sep=.*', "", text)  # Excel's hint; the rows say the same
    samples = {d: list(islice(_rows(text, d, source), _SAMPLED_ROWS)) for d in _DELIMITERS}
    if not samples[","]:
        raise InputError(f"{source} is empty.")
    delimiter, header = _named_header(samples, wanted) or _guessed_header(samples, source)
    width = len(header[1]) if header else max(len(cells) for _, cells in samples[delimiter])
    if width > MAX_COLUMNS:
        raise InputError(f"{source} has {width} columns. The limit is {MAX_COLUMNS}.")
    start, names = header or (0, [str(column + 1) for column in range(width)])
    rows = [
        (line, cells)
        for line, cells in _rows(text, delimiter, source)
        if line > start and cells != names and not _is_comment(cells)
    ]
    for line, cells in rows:
        if len(cells) > width:
            raise InputError(
                f"{source}, line {line}: {len(cells)} cells under {width} column names. If the "
                "numbers have decimal commas, separate the columns with semicolons."
            )
    table = Table(source, tuple(name.removeprefix("# ") for name in names), rows, delimiter)
    for name in wanted:
        table.texts(name)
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


def _key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).lstrip("'# ").casefold().split())


def _mentions(text: str, names: Sequence[str]) -> bool:
    start = _key(text[:MEGABYTE]) if names else ""
    return all(_key(name) in start for name in names)


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not re.fullmatch(r"#([A-Z/0]+[!?]?|#+)", cells[0])


def _rows(text: str, delimiter: str, source: str) -> Iterator[Row]:
    """The rows that hold anything, less their trailing empty cells."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{source}, line {line}: the line is too long, or a quotation mark is never closed."
        ) from None


def _named_header(samples: dict[str, list[Row]], wanted: Sequence[str]) -> tuple[str, Row] | None:
    keys = set(map(_key, wanted))
    for delimiter, rows in samples.items():
        for row in rows:
            if keys and keys <= set(map(_key, row[1])):
                return delimiter, row
    return None


def _guessed_header(samples: dict[str, list[Row]], source: str) -> tuple[str, Row | None]:
    """The first delimiter that splits most rows of numbers, and the row of text above them."""
    for delimiter, rows in samples.items():
        numeric = [row for row in rows if any(map(readings, row[1])) and not _is_comment(row[1])]
        widths = Counter(len(cells) for _, cells in reversed(numeric))
        width = widths.most_common(1)[0][0] if numeric else 0
        if width < 2:
            continue
        first = next(line for line, cells in numeric if len(cells) >= width)
        above = [row for row in rows if row[0] < first and row not in numeric]
        full = [row for row in above if len(row[1]) >= width]
        whole_lines = all(readings(delimiter.join(cells)) for _, cells in numeric)
        if whole_lines and not above:
            raise InputError(
                f"{source}, line {first}: this could be one number or {width}. Add a header line."
            )
        if full or not whole_lines:
            fitting = [row for row in full if len(row[1]) == width and not _is_comment(row[1])]
            return delimiter, next(iter(fitting or full[::-1] or above[::-1]), None)
    return _single_column(samples, source)


def _single_column(samples: dict[str, list[Row]], source: str) -> tuple[str, Row | None]:
    def count_numbers(delimiter: str) -> int:
        return sum(len(cells) == 1 and bool(readings(cells[0])) for _, cells in samples[delimiter])

    delimiter = max(samples, key=count_numbers)  # the lines may end in one
    rows = samples[delimiter]
    first = next((i for i, (_, cells) in enumerate(rows) if readings(cells[0])), None)
    if first is None:
        raise InputError(f"{source} has no rows of numbers.")
    # A spoilt first value must not pass for the header, and the header for a title.
    while first and _SPOILT_VALUE.fullmatch(text := rows[first - 1][1][0]) and text[:2] != "# ":
        first -= 1
    return delimiter, rows[first - 1] if first else None
