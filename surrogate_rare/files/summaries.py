"""Rows that sum up a table, such as its total or its average, and are no data."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from surrogate_rare.files.numbers import readings

if TYPE_CHECKING:
    from surrogate_rare.files.tables import Table

LAST_ROWS = 8  # searched for a summary that has no label
COINCIDENCE = 1e-3  # a row of data passes for such a summary at most this often
COINCIDENCE_IF_APART = 0.2  # for one that follows a gap, or is filled in unlike the others

# Nobody names a run like this ...
_SURE = (
    r"(?:sub|grand|overall)?[ -]?(?:totals?|sum)|totale|totaal|totalt|(?:zwischen|gesamt)?summe"
    r"|gesamt(?:ergebnis)?|somme|somma|suma|soma|summa|razem|итого|всего|сумма|合計|合计|总计|합계"
    r"|[σς∑]|count|anzahl|st(?:andar)?d?[. _]*dev(?:iation)?(?:\.[sp])?|std|sd|variance"
    r"|standardabweichung|[ée]cart[ -]type"
)
# ... but a specimen may be "average", and a run is often called "max".
_AVERAGE = (
    r"averages?|avg|mean|mittel(?:wert)?|durchschnitt|moyenne|m[ée]dia|promedio|gemiddelde?"
    r"|среднее|平均值?|평균"
)
_WORD = rf"(?P<sure>{_SURE})|(?P<average>{_AVERAGE})|median|min(?:imum)?|max(?:imum)?"
_LABEL = re.compile(rf"[\W_]*(?:{_WORD})[\W_]*", re.IGNORECASE)
_IN_LABEL = re.compile(rf"(?<![^\W_])(?:{_WORD})(?![^\W_])", re.IGNORECASE)
_LETTERS = re.compile(r"[a-df-zA-DF-Z\u00c0-\uffff]")


def summary_rows(table: "Table", *, labelled_only: bool = False) -> dict[int, str]:
    """By row, what it is. A label decides where it can, and otherwise the arithmetic."""
    labels = dict(_labels(table))
    uses = Counter(labels.values())
    labels = {row: text for row, text in labels.items() if uses[text] <= max(1, len(table) / 3)}
    data = [row for row in range(len(table)) if row not in labels]
    if not data:
        return {}
    sums = _Arithmetic(table)
    found: dict[int, str] = {}
    for row, text in labels.items():
        word, is_below = _LABEL.fullmatch(text), row > data[-1]
        cells, above = table.rows[row][1], table.rows[data[-1]][1]
        among_numbers = any(a == text and readings(b) for a, b in zip(cells, above, strict=False))
        group = list(range(max(found, default=-1) + 1, row))
        if (
            (word and (word["sure"] or (word["average"] and is_below)))
            or (is_below and (among_numbers or row - 1 in found))
            or (not labelled_only and (sums.sums_up(row, data) or sums.sums_up(row, group)))
        ):
            found[row] = repr(text)
    if not labelled_only:
        found |= _unlabelled(sums, [row for row in range(len(table)) if row not in found])
    return dict(sorted(found.items()))


def _labels(table: "Table") -> Iterator[tuple[int, str]]:
    for row, (_, cells) in enumerate(table.rows):
        if _LETTERS.search("".join(cells)):
            words = (cell for cell in cells if len(cell) < 60 and _IN_LABEL.search(cell))
            if label := next(words, None):
                yield row, label


def _unlabelled(sums: "_Arithmetic", rows: list[int]) -> dict[int, str]:
    for start in range(max(2, len(rows) - LAST_ROWS), len(rows)):
        data, (first, *others) = rows[:start], rows[start:]
        kind = sums.total_or_average(first, data)
        if kind and all(sums.sums_up(row, data) for row in others):
            return {first: f"the {kind} of those above"} | dict.fromkeys(others, "a summary")
    return {}


class _Arithmetic:
    """Compares a row with the statistics of some others, to the digits that it shows."""

    def __init__(self, table: "Table") -> None:
        self._table, self._column = table, cache(table.lenient_numbers)

    def sums_up(self, row: int, data: list[int]) -> bool:
        """Whether the row's numbers are all the least, the greatest, the median, or moments."""
        fits, has_numbers = np.ones(4, dtype=bool), False
        for value, step, others in self._cells(row, data):
            moments = [others.mean(), others.std(), others.std(ddof=1), len(others)]
            is_total = abs(value - others.sum()) <= step * math.sqrt(len(others))
            known = [others.min(), others.max(), np.median(others), *moments]
            close = np.isclose(value, known, rtol=0, atol=0.6 * step)
            fits &= [*close[:3], is_total or close[3:].any()]
            has_numbers = True
            if not fits.any():
                return False
        return has_numbers

    def total_or_average(self, row: int, data: list[int]) -> str | None:
        for kind in ("total", "average"):
            chance, is_centre = 1.0, kind == "average"
            for value, step, others in self._cells(row, data):
                low, high, n = others.min(), others.max(), len(others)
                expected = others.sum() if kind == "total" else others.mean()
                slack = step * (math.sqrt(n) if kind == "total" else 1)
                if abs(value - expected) > slack:
                    if value == n or low == value == high:  # a count, or a constant
                        continue
                    break
                if low < high:
                    rarity = 1 if low <= value <= high else n  # of a record
                    scale = max(others.std(), abs(value - others.mean()))
                    chance *= min(1, 2 * slack / scale / rarity)
                    is_centre &= abs(value - (low + high) / 2) <= step
            else:
                if chance < COINCIDENCE_IF_APART and self._stands_apart(row, data):
                    return kind
                if (
                    chance < COINCIDENCE and len(data) > 2 and not is_centre
                ):  # of a factorial design
                    return kind
        return None

    def _stands_apart(self, row: int, data: list[int]) -> bool:
        def kinds(row: int) -> list[tuple[bool, bool]]:
            return [(bool(cell), bool(readings(cell))) for cell in self._table.rows[row][1]]

        before, previous, line = (self._table.rows[each][0] for each in (*data[-2:], row))
        return line - previous > previous - before or kinds(row) not in map(kinds, data[-20:])

    def _cells(self, row: int, data: list[int]) -> Iterator[tuple[float, float, np.ndarray]]:
        """Each number of the row, the worth of its last digit, and the others of its column."""
        for index, text in enumerate(self._table.rows[row][1]):
            if not readings(text) or not math.isfinite(value := self._column(index)[row]):
                continue
            others = self._column(index)[data]
            others = others[np.abs(others) < 1e150]
            if len(others) > 1:
                digits = len(re.sub(r"[eEdD].*|\D", "", text).lstrip("0"))
                size = math.floor(math.log10(abs(value))) if value else -12
                yield value, 10.0 ** max(size + 1 - min(digits, 12), -300), others
