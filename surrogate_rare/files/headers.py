"""Splitting a table's text into rows, and finding the ones that head it."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice

from surrogate_rare.errors import InputError
from surrogate_rare.files.numbers import readings
from surrogate_rare.files.units import is_familiar, split_unit

_DELIMITERS = "\t;|, "  # those that numbers and names can hold come last
_SAMPLED_ROWS = 200
NO_VALUE = re.compile(r"|-+|n/?a|null|none|crash(ed)?|fail(ed)?|error|#\S+", re.IGNORECASE)
SPOILT_VALUE = re.compile(rf"{NO_VALUE.pattern}|\*+|\W*\d.*|.*\d[.,]\d.*", re.IGNORECASE)

Row = tuple[int, list[str]]  # its line in the file, and its cells


def find_header(text: str, source: str, wanted: Sequence[str]) -> tuple[str, Row]:
    """The delimiter and the header. If there is none, it is "1", "2", ... on line 0."""
    samples = {}
    for delimiter in _DELIMITERS:
        try:
            samples[delimiter] = list(islice(split_rows(text, delimiter, source), _SAMPLED_ROWS))
        except InputError:
            # Under the wrong delimiter, a row of thousands of cells is one cell that is too long.
            if max(map(len, text.split("\n"))) < csv.field_size_limit():
                raise
    if not samples:
        raise InputError(f"{source} has a line that is too long.")
    if not samples.get(",", True):
        raise InputError(f"{source} is empty.")
    delimiter, header = _named_header(samples, wanted) or _guessed_header(samples, source)
    if header is None:
        width = max(len(cells) for _, cells in samples[delimiter])
        header = 0, [str(column + 1) for column in range(width)]
    return delimiter, header


def rows_of_units(rows: Sequence[Row]) -> Sequence[Row]:
    """Those between the header and the numbers: units, descriptions or a rule."""
    first = next((index for index, (_, cells) in enumerate(rows) if _has_numbers(cells)), 0)
    for index, (_, cells) in enumerate(rows[:first]):
        below = rows[first][1] + [""] * len(cells)
        texts = [
            text for text, under in zip(cells, below, strict=False) if text and readings(under)
        ]
        if all(SPOILT_VALUE.fullmatch(t) and t.strip("-") and not is_familiar(t) for t in texts):
            return rows[:index]  # a row of data, whose values are blank or spoilt
    return rows[:first]


def _has_numbers(cells: list[str]) -> bool:
    """Among units, 1 is a unit too."""
    return any(readings(cell) for cell in cells if cell != "1") or (
        "1" in cells and not any(map(is_familiar, cells))
    )


def key_of(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).lstrip("'# ").casefold().split())


def is_comment(cells: list[str]) -> bool:
    return cells[0].startswith(("#", "```")) and not re.fullmatch(r"#([A-Z/0]+[!?]?|#+)", cells[0])


def split_rows(text: str, delimiter: str, source: str) -> Iterator[Row]:
    """The rows that hold anything, less their trailing empty cells."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if delimiter == " ":
                cells = _with_units_attached(cells)
            if cells:
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{source}, line {line}: the line is too long, or a quotation mark is never closed."
        ) from None


def _with_units_attached(cells: list[str]) -> list[str]:
    """Where spaces separate the cells, `load [N]` is still one."""
    joined: list[str] = []
    for cell in cells:
        is_unit = cell[:1] in ("[", "(") and not readings(cell[1:-1])
        if is_unit and joined and joined[-1][:1].isalpha():
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return joined


def _named_header(samples: dict[str, list[Row]], wanted: Sequence[str]) -> tuple[str, Row] | None:
    def names(cells: list[str], with_units: bool) -> set[str]:
        return set(map(key_of, cells + [split_unit(cell)[0] for cell in cells if with_units]))

    keys = set(map(key_of, wanted))
    for delimiter, rows in samples.items() if keys else ():
        found = [
            (index, row) for index, row in enumerate(rows) if keys <= names(row[1], with_units=True)
        ]
        # A title such as "Stress (batch 2)" is narrower than the table, or has the header below.
        for index, row in found:
            is_title = index + 1 < len(rows) and len(row[1]) == 1 < len(rows[index + 1][1])
            if keys <= names(row[1], with_units=False) and not (is_title and len(found) > 1):
                return delimiter, row
        if found:
            return delimiter, max((row for _, row in found), key=lambda row: len(row[1]))
    return None


def _guessed_header(samples: dict[str, list[Row]], source: str) -> tuple[str, Row | None]:
    """The first delimiter that splits most rows of numbers, and the row of text above them."""
    for delimiter, rows in samples.items():
        numeric = [row for row in rows if any(map(readings, row[1])) and not is_comment(row[1])]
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
            fitting = [row for row in full if len(row[1]) == width and not is_comment(row[1])]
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
    while first and SPOILT_VALUE.fullmatch(text := rows[first - 1][1][0]) and text[:2] != "# ":
        first -= 1
    if first > 1 and is_familiar(rows[first - 1][1][0]):
        first -= rows[first - 2][0] + 1 == rows[first - 1][0]  # a unit, right under its name
    return delimiter, rows[first - 1] if first else None
