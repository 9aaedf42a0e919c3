"""How the error of compared methods falls with the simulator calls."""

from itertools import cycle, product

import numpy as np
from matplotlib.figure import Figure

from surrogate_rare.comparison import Comparison, Run
from surrogate_rare.report.style import SERIES

Curves = dict[tuple[str, str], np.ndarray]


def error_curves(comparison: Comparison) -> Curves:
    """By problem and method, rows of calls and the quartiles of the relative error over seeds.

    A run that has ended keeps its last estimate.
    """
    groups: dict[tuple[str, str], list[Run]] = {}
    for run in comparison.runs:
        if run.history and run.reference:
            groups.setdefault((run.problem, run.method), []).append(run)
    curves = {}
    for key, runs in groups.items():
        calls = np.unique([step.n_calls for run in runs for step in run.history])
        calls = calls[calls >= max(run.history[0].n_calls for run in runs)]
        errors = []
        for run in runs:
            made, estimates = np.array([(s.n_calls, s.probability) for s in run.history]).T
            errors.append(abs(estimates[made.searchsorted(calls, "right") - 1] / run.reference - 1))
        curves[key] = np.column_stack([calls, *np.quantile(errors, [0.25, 0.5, 0.75], axis=0)])
    return curves


def draw(curves: Curves) -> Figure:
    """With a panel for each problem."""
    problems, methods = (list(dict.fromkeys(names)) for names in zip(*curves, strict=True))
    styles = dict(zip(methods, cycle(product(("-", "--", ":"), SERIES)), strict=False))
    figure = Figure((8, 4 * len(problems)), layout="constrained")
    panels = dict(zip(problems, figure.subplots(len(problems), squeeze=False)[:, 0], strict=True))
    for (problem, method), curve in curves.items():
        axes, (line, colour) = panels[problem], styles[method]
        calls, low, median, high = curve.T.clip(1e-4)
        axes.plot(calls, median, line, color=colour, marker=".", label=method.replace("$", r"\$"))
        axes.fill_between(calls, low, high, color=colour, alpha=0.12, linewidth=0)
    for problem, axes in panels.items():
        axes.set(title=problem, xlabel="Simulator calls", yscale="log")
        axes.set_ylabel("Relative error (median and quartiles)")
        if axes.dataLim.x1 > 50 * axes.dataLim.x0:
            axes.set_xscale("log")
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure
