"""Plots of a result. `result.report(path)` puts those that apply on one page.

Each takes a result, runs no simulator, and returns Matplotlib axes: `ax`, or new ones. `units`
maps the names of inputs and outputs, or "output", to a label such as "mm". A result that lacks what
a plot shows raises `InputError`.
"""

from surrogate_rare.report.exceedance import plot_exceedance, plot_mean_excess
from surrogate_rare.report.limit_state import plot_limit_state
from surrogate_rare.report.parts import plot_locations, plot_parts
from surrogate_rare.report.plots import (
    plot_drivers,
    plot_history,
    plot_leave_one_out,
    plot_paths,
    plot_posterior,
)

__all__ = [
    "plot_drivers",
    "plot_exceedance",
    "plot_history",
    "plot_leave_one_out",
    "plot_limit_state",
    "plot_locations",
    "plot_mean_excess",
    "plot_parts",
    "plot_paths",
    "plot_posterior",
]
