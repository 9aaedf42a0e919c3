"""Plots of the inputs themselves."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from surrogate_rare.report import style
from surrogate_rare.report.style import PLAIN, Units, label
from surrogate_rare.result import Result
from surrogate_rare.sensitivity.families import fitted_inputs

MOST_PLOTS = 8  # of one kind
MOST_PLACES = 3000


def figures(result: Result, units: Units) -> Iterator[tuple[str, str, Callable[..., Any]]]:
    if result.problem is None:
        return
    for name, field in list(result.problem.space.names.fields.items())[:MOST_PLOTS]:
        depth = " It is seen along its shortest side, with the most unusual values in front."
        yield (
            f"The likeliest failing {name}",
            "The field at the likeliest point of the largest mode of failure."
            + depth * (field.points.shape[1] == 3),
            partial(plot_field, name=name, units=units),
        )
    for name in list(fitted_inputs(result.problem.space))[:MOST_PLOTS]:
        yield (
            f"The fit of {name}",
            "The measurements on normal paper, and the law of one more under each plausible "
            "family. They agree where there are data, and part in the tails.",
            partial(plot_fit, name=name, units=units),
        )


def plot_fit(result: Result, name: str, *, ax: Axes, units: Units) -> None:
    assert result.problem is not None
    law, ax = fitted_inputs(result.problem.space)[name], style.open_axes(ax)
    ends = [law.data.min(), law.data.max(), *law.from_standard(np.array([-2.5, 2.5]))]
    if result.design_points:
        ends.append(result.design_points[0].inputs[name])
        ax.axvline(ends[-1], color=style.GREY, ls="--", lw=1, label="likeliest failure")
    x = min(ends) + np.ptp(ends) * np.linspace(-0.1, 1.1, 200)
    for (family, (_, alone)), colour in zip(law.alternatives().items(), cycle(style.SERIES)):
        ax.plot(x, alone.to_standard(x), color=colour, lw=1.2, label=family)
    rows = style.thinned(np.arange(len(law.data)))
    scores = special.ndtri((rows + 1) / (len(law.data) + 1))
    ax.plot(np.sort(law.data)[rows], scores, "o", color=style.INK, ms=3.5, label="measured")
    ax.set_ylim(np.clip(ax.get_ylim(), -7, 7).tolist())
    ax.set_xlabel(label(name, units), **PLAIN)
    ax.set_ylabel("standard normal score")
    style.add_legend(ax)


def plot_field(result: Result, name: str, *, ax: Axes, units: Units) -> None:
    assert result.problem is not None
    if not result.design_points:
        raise style.NothingToPlotError(result, "likeliest failure")
    field, ax = result.problem.space.names.fields[name], style.open_axes(ax)
    values, median = result.design_points[0].inputs[name], field.values(np.zeros(field.terms))
    widest = np.sort(np.argsort(-np.ptp(field.points, axis=0), kind="stable")[:2])
    ax.set_xlabel("xyz"[widest[0]])
    rows = np.arange(len(values))[:: 1 + len(values) // MOST_PLACES]
    if len(widest) == 2:
        rows = rows[np.abs(values - median)[rows].argsort()]
        size = np.clip(20_000 / len(rows), 6, 60)
        across, up = field.points[rows][:, widest].T
        dots = ax.scatter(across, up, s=size, c=values[rows], cmap="cividis", lw=0)
        ax.figure.colorbar(dots, ax=ax).set_label(label(name, units), **PLAIN)
        ax.set_ylabel("xyz"[widest[1]])
        return
    rows = rows[field.points[rows, 0].argsort()]
    along = field.points[rows, 0]
    usual = (field.marginal.from_standard(np.full(len(values), z))[rows] for z in (-1.645, 1.645))
    ax.fill_between(along, *usual, color=style.SKY, alpha=0.3, lw=0, label="5 to 95 %")
    ax.plot(along, median[rows], color=style.BLUE, lw=1.2, label="median")
    ax.plot(along, values[rows], color=style.VERMILION, lw=1.6, label="likeliest failure")
    ax.set_ylabel(label(name, units), **PLAIN)
    style.add_legend(ax)
