"""The boundary between safe and failed, among the runs."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from surrogate_rare.errors import InputError, unknown_name
from surrogate_rare.inputs.conditional import Conditional
from surrogate_rare.inputs.space import InputSpace
from surrogate_rare.report import style
from surrogate_rare.report.scale import Scale
from surrogate_rare.report.style import PLAIN, NothingToPlotError, Units, label
from surrogate_rare.report.surface import Surface
from surrogate_rare.result import Result
from surrogate_rare.tensors import CPU, to_numpy, to_tensor

GRID, COARSEST_GRID, MOST_VALUES = 140, 40, 20_000_000  # a long array makes do with fewer lines
FARTHEST = 7.5  # standard deviations, past which a bounded input cannot be told from its bound
FAILING, IN_DOUBT = "#fbe3d1", "#c9c9c9"


def plot_limit_state(
    result: Result,
    inputs: Sequence[str] | None = None,
    *,
    ax: Axes | None = None,
    units: Units = None,
) -> Axes:
    """Where the surrogate says the system fails, where it is in doubt, and the runs.

    With more than two inputs it is a slice through the most likely failure point, onto which the
    runs are projected. `inputs` names its two axes; by default, those farthest from their medians
    at that point. With one input, it is the output against that input.
    """
    style.require_result(result)
    if result.problem is None or not (scale := Scale.of(result)).n_runs:
        raise NothingToPlotError(result, "runs")
    surface = Surface.of(result, scale)
    space = (surface or result).problem.space  # type: ignore[union-attr]
    centre = _centre(result, space, scale)
    if not (names := _axes(space, centre, inputs)):
        raise NothingToPlotError(result, "uncertain input that is a number")
    threshold = scale.threshold
    ax = style.open_axes(ax)
    columns = [result.points[name] for name in names]
    if len(names) == 1:
        columns.append(scale.values)
        ax.axhline(threshold, color=style.VERMILION, ls="--", lw=1, label="threshold")
    _draw_runs(ax, *columns, margins=scale.margins)
    if len(names) == 2:
        shown = result.design_points[: None if space.dimension == 2 else 1]
        if modes := [[point.inputs[name] for name in names] for point in shown]:
            ax.plot(
                *np.transpose(modes), "*", markersize=13, color=style.ORANGE, mec=style.INK,
                label="likeliest", zorder=4,
            )  # fmt: skip
        medians = space.columns(_physical(space, np.zeros((1, space.dimension))))
        ax.plot(*(medians[name] for name in names), "+", ms=11, color=style.INK, label="medians")
    if surface is not None and np.isfinite(threshold):
        count = int(np.clip(math.isqrt(MOST_VALUES // surface.size), COARSEST_GRID, GRID))
        x = _grid(result, space, centre, names, count)
        along = [space.columns(x)[name] for name in names]
        if len(names) == 2:
            _draw_regions(ax, along, surface.band(x) - surface.level)
        elif surface.has_outputs:
            worse, guess, better = surface.outputs(surface.band(x))
            ax.plot(along[0], guess, color=style.INK, lw=1.2, label="surrogate")
            ax.set_ylim(ax.get_ylim())
            ax.fill_between(along[0], worse, better, color=IN_DOUBT, lw=0, label="in doubt")
    for set_scale, values in zip(
        (ax.set_xscale, ax.set_yscale), columns[: len(names)], strict=False
    ):
        if 0 < 100 * values.min() < 10 * np.median(values) < values.max():  # as a wide lognormal
            set_scale("log")
    ax.set_xlabel(label(names[0], units), **PLAIN)
    ax.set_ylabel(label(names[1], units) if len(names) == 2 else scale.label(units), **PLAIN)
    style.add_legend(ax)
    return ax


def _centre(result: Result, space: InputSpace, scale: Scale) -> np.ndarray:
    """The point that the slice goes through: the likeliest failure, or else the worst run."""
    assert result.problem is not None
    if result.design_points:
        return space.as_points(result.design_points[0].inputs)[0]
    if result.failure_sample is not None:
        x = space.as_points(result.failure_sample.points)
        return x[np.square([*scores_of(result.problem.space, x).values()]).sum(0).argmin()]
    worst = np.nan_to_num(scale.oriented(scale.values), nan=np.inf).argmin()
    return space.as_points(result.points)[worst]


def scores_of(space: InputSpace, x: np.ndarray) -> dict[str, np.ndarray]:
    """Each input's values on the standard normal scale of its own law."""
    columns = space.columns(x)
    return {
        name: (law.given(name, columns) if isinstance(law, Conditional) else law).to_standard(
            columns[name]
        )
        for name, law in space.laws.items()
    }


def _axes(space: InputSpace, centre: np.ndarray, inputs: Sequence[str] | None) -> list[str]:
    numbers = [name for name in space.laws if name not in space.names.texts]
    if inputs is None:
        scores = scores_of(space, centre[None])
        farthest = sorted(numbers, key=lambda name: -abs(scores[name][0]))[:2]
        return [name for name in space.laws if name in farthest]
    count = min(len(numbers), 2)
    if not isinstance(inputs, list | tuple) or not len(inputs) == len(set(inputs)) == count:
        raise InputError(f"inputs must be a list of {count} different names, not {inputs!r}.")
    for name in inputs:
        if name not in numbers:
            raise unknown_name("uncertain input", name, numbers)
    return list(inputs)


def _grid(
    result: Result, space: InputSpace, centre: np.ndarray, names: list[str], count: int
) -> np.ndarray:
    """Physical points that cover the runs, evenly spaced in each input's normal score."""
    scores = scores_of(space, np.vstack([space.as_points(result.points), centre]))
    ends = [(min(scores[name].min(), -3) - 0.4, max(scores[name].max(), 3) + 0.4) for name in names]
    lines = [np.linspace(low, high, count) for low, high in np.clip(ends, -FARTHEST, FARTHEST)]
    meshes = dict(zip(names, (mesh.ravel() for mesh in np.meshgrid(*lines)), strict=True))
    size = count ** len(names)
    if any(isinstance(law, Conditional) for law in space.laws.values()):
        # One input's range may depend on another, so a rectangle could hold impossible points.
        u = np.tile(space.to_standard(centre[None]), (size, 1))
        for name, mesh in meshes.items():
            u[:, list(space.laws).index(name)] = mesh
        return _physical(space, u)
    x = np.tile(centre, (size, 1))
    for name, mesh in meshes.items():
        line, places = np.unique(mesh, return_inverse=True)
        law = space.laws[name]
        assert not isinstance(law, Conditional)
        low, high = law.support()
        inside = law.from_standard(line).clip(np.nextafter(low, high), np.nextafter(high, low))
        x[:, space.names.index(name)] = np.sort(inside)[places]
    return x


def _physical(space: InputSpace, u: np.ndarray) -> np.ndarray:
    return to_numpy(space.to_physical(to_tensor(u, CPU)))


def _draw_regions(ax: Axes, along: list[np.ndarray], margins: np.ndarray) -> None:
    count = math.isqrt(len(along[0]))
    x, y = (values.reshape(count, count) for values in along)
    worse, guess, better = margins.reshape(3, count, count)
    for values, colour, name in ((worse, IN_DOUBT, "in doubt"), (better, FAILING, "fails")):
        if values.min() < 0:
            ax.contourf(x, y, values, [values.min() - 1, 0], colors=[colour], zorder=0)
            ax.fill([], [], color=colour, label=name)
    if guess.min() < 0 < guess.max():
        ax.contour(x, y, guess, [0], colors=[style.INK], linewidths=1.2, zorder=1)
        ax.plot([], [], color=style.INK, lw=1.2, label="limit state")


def _draw_runs(ax: Axes, x: np.ndarray, y: np.ndarray, *, margins: np.ndarray) -> None:
    kinds = (
        ("safe run", margins >= 0, "o", style.BLUE),
        ("failed run", margins < 0, "^", style.VERMILION),
        ("crashed run", np.isnan(margins), "x", style.INK),
    )
    size = 4.5 if len(x) < style.MOST_MARKERS else 2.5
    for name, chosen, marker, colour in kinds:
        if len(rows := style.thinned(np.flatnonzero(chosen))):
            heights, place = y[rows], ax.transData
            if np.isnan(heights).all():  # crashes have no output, so they sit on the axis
                heights, place = np.full(len(rows), 0.02), ax.get_xaxis_transform()
            ax.plot(
                x[rows], heights, marker, color=colour, ms=size, label=name, transform=place,
                zorder=3,
            )  # fmt: skip
