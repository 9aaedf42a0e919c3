"""What the plots share: colours, axes, and labels that stay text."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import Formatter, MaxNLocator

from surrogate_rare.errors import InputError
from surrogate_rare.result import Result

# Okabe and Ito's colours, which stay apart with every common kind of colour blindness.
BLUE, SKY, VERMILION, ORANGE = "#0072b2", "#56b4e9", "#d55e00", "#e69f00"
INK, GREY = "#1a1a1a", "#8c8c8c"
SERIES = (BLUE, VERMILION, "#009e73", "#cc79a7", ORANGE, SKY, INK)

SIZE = (4.8, 3.7)  # inches: its text is still legible when shrunk to a phone's width
LONGEST_LABEL = 40
MOST_MARKERS = 600  # of one kind

OUTPUT = "output"
Units = Mapping[str, str] | None

# For users' own words, in which Matplotlib would take `$` for the start of a formula.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


class NothingToPlotError(InputError):
    def __init__(self, result: Result, what: str) -> None:
        super().__init__(f"This result of {result.method!r} has no {what}.")


def require_result(result: Any) -> None:
    if not isinstance(result, Result):
        raise InputError(f"result must come from sr.estimate or its like, not {result!r}.")


class _InFull(Formatter):
    """Every tick shows its whole number. A common multiplier would sit under the legend."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.format_ticks([x])[0]

    def format_ticks(self, values: Any) -> list[str]:
        step = np.abs(np.diff(values)).min() if len(values) > 1 else 0.0
        largest = np.abs(values).max(initial=0.0)
        digits = 5 if not step else int(np.log10(largest / step)) + 3
        rounded = [
            float(f"{each:.{digits}g}") if abs(each) > 1e-6 * step else 0.0 for each in values
        ]
        if 1e-3 <= largest < 1e6:
            return [self.fix_minus(f"{each:.15g}") for each in rounded]
        texts = (np.format_float_scientific(each, trim="-", exp_digits=1) for each in rounded)
        return [self.fix_minus(text.replace("e+", "e").replace("0e0", "0")) for text in texts]


def open_axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # it chooses a window system, which the page does not need

        ax = pyplot.subplots(figsize=SIZE, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))  # room for six digits
    for axis in (ax.xaxis, ax.yaxis):
        if axis.get_scale() == "linear":
            axis.set_major_formatter(_InFull())
    return ax


def add_legend(ax: Axes, title: str | None = None) -> None:
    """Above the axes, where it can hide no run."""
    ax.legend(
        title=title,
        title_fontsize="small",
        alignment="left",
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=4,
        frameon=False,
        fontsize="small",
        borderpad=0,
        columnspacing=0.9,
        handlelength=1.2,
        handletextpad=0.4,
    )


def label(name: str, units: Units = None, longest: int = LONGEST_LABEL) -> str:
    unit = (units or {}).get(name)
    text = _fitted(name, longest)
    return f"{text} [{_fitted(unit, longest // 2)}]" if unit else text


def _fitted(text: str, longest: int) -> str:
    text = "".join(each if each.isprintable() else " " for each in text)
    return text if len(text) <= longest else f"{text[: longest - 1]}…"


def thinned(rows: np.ndarray) -> np.ndarray:
    return rows[:: 1 + len(rows) // MOST_MARKERS]


def error_bar(value: float, interval: tuple[float, float] | None) -> np.ndarray | None:
    if interval is None or not np.isfinite([value, *interval]).all():
        return None
    return np.abs(np.subtract(interval, value))[:, None]
