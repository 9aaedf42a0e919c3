"""All the runs of a comparison, as a table for the screen or for a paper."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from surrogate_rare.comparison.records import Row, Run
from surrogate_rare.comparison.statistics import bootstrap, paired_ranks
from surrogate_rare.result import plain

FORMAT_VERSION = 1
_COLUMNS = (
    ("problem", "problem", ""),
    ("method", "method", ""),
    ("runs", "n_runs", "d"),
    ("calls", "mean_calls", ",.0f"),
    ("mean", "mean", ".3e"),
    ("bias", "relative_bias", "+.1%"),
    ("error", "relative_error", ".1%"),
    ("efficiency", "efficiency", ".3g"),
    ("coverage", "coverage", ".0%"),
    ("seconds", "seconds", ".2f"),
    ("rank", "rank", ".1f"),
)


@dataclass(frozen=True, repr=False)
class Comparison:
    """Every run, and a row of figures for each problem and method. It prints as a table."""

    runs: tuple[Run, ...]

    @cached_property
    def rows(self) -> tuple[Row, ...]:
        groups: dict[tuple[str, str], list[Run]] = {}
        for run in self.runs:
            groups.setdefault((run.problem, run.method), []).append(run)
        return tuple(
            replace(Row.of(runs), **_rank_figures([self._places.get(key, {})]))
            for key, runs in groups.items()
        )

    @property
    def ranking(self) -> tuple[dict[str, Any], ...]:
        """Each method's `rank` and `calls_rank` over all problems, as in a row. The best first."""
        found = []
        for method in dict.fromkeys(method for _, method in self._places):
            own = (each for (_, name), each in self._places.items() if name == method)
            found.append({"method": method, **_rank_figures(own)})
        return tuple(sorted(found, key=lambda each: each.get("rank", each["calls_rank"])))

    @cached_property
    def _places(self) -> dict[tuple[str, str], dict[str, np.ndarray]]:
        return paired_ranks(self.runs)

    def to_latex(self) -> str:
        """A `tabular` that needs no package. In brackets are 95 % bootstrap intervals."""
        table = [[title for title, _, _ in _PAPER_COLUMNS]]
        table += [[_with_interval(row, *each[1:]) for each in _PAPER_COLUMNS] for row in self.rows]
        head, *body = (" & ".join(map(_escaped, line)) + r" \\" for line in table)
        start = r"\begin{tabular}{ll" + "r" * (len(_PAPER_COLUMNS) - 2) + "}"
        return "\n".join(
            [start, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}", ""]
        )

    def to_dict(self) -> dict[str, Any]:
        parts = {"rows": self.rows, "ranking": self.ranking, "runs": self.runs}
        return plain({"format_version": FORMAT_VERSION, **parts})

    def __repr__(self) -> str:
        table = [[title for title, _, _ in _COLUMNS]]
        for row in self.rows:
            cells = ((getattr(row, name), style) for _, name, style in _COLUMNS)
            table.append(["-" if value is None else format(value, style) for value, style in cells])
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            "  ".join(
                cell.rjust(width) if style else cell.ljust(width)
                for cell, width, (_, _, style) in zip(line, widths, _COLUMNS, strict=True)
            )
            for line in table
        ]
        errors = (f"{run.method} on {run.problem}: {run.error}" for run in self.runs if run.error)
        return "\n".join([*lines, *dict.fromkeys(errors)])


_PAPER_COLUMNS = (
    ("Problem", "problem", ""),
    ("Method", "method", ""),
    ("Runs", "n_runs", "d"),
    ("Calls", "mean_calls", ",.0f"),
    ("Median error", "median_error", ".1%"),
    ("Bias", "relative_bias", "+.1%"),
    ("Coverage", "coverage", ".0%"),
    ("Rank by error", "rank", ".1f"),
    ("Rank by calls", "calls_rank", ".1f"),
)
_COMMANDS = {
    "\\": "textbackslash", "~": "textasciitilde", "^": "textasciicircum", "<": "textless",
    ">": "textgreater", "|": "textbar",
}  # fmt: skip


def _with_interval(row: Row, name: str, style: str) -> str:
    value, low, high = (getattr(row, name + end, None) for end in ("", "_low", "_high"))
    if value is None:
        return "-"
    return format(value, style) + ("" if low == high else f" ({low:{style}} to {high:{style}})")


def _escaped(text: str) -> str:
    def replacement(found: re.Match[str]) -> str:
        sign = found[0]
        if sign in _COMMANDS:
            return f"\\{_COMMANDS[sign]}{{}}"
        return f"{{{sign}}}" if sign in "[]*" else f"\\{sign}"  # after \\, these would be options

    return re.sub(r"[\\~^<>|&%$#_{}\[\]*]", replacement, " ".join(text.split()))


def _rank_figures(places: Iterable[dict[str, np.ndarray]]) -> dict[str, Any]:
    """From a method's places on each problem."""
    places = list(places)
    figures: dict[str, Any] = {}
    for name in ("rank", "calls_rank"):
        figures |= bootstrap(name, [each[name] for each in places if name in each], np.mean)
    return figures
