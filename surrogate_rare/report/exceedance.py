"""Plots of the output's tail."""

import numpy as np
from matplotlib.axes import Axes
from scipy import spatial
from torch import Tensor

from surrogate_rare.estimators.base import Z95, LimitState
from surrogate_rare.estimators.splitting.subset import descend
from surrogate_rare.randomness import Random
from surrogate_rare.report import style
from surrogate_rare.report.scale import Scale
from surrogate_rare.report.style import PLAIN, NothingToPlotError, Units, label
from surrogate_rare.report.surface import BETTER, GUESS, WORSE, Surface
from surrogate_rare.result import Result
from surrogate_rare.tensors import one_thread, to_numpy, to_tensor

PLAIN_SAMPLES = ("monte-carlo", "peaks-over-threshold", "block-maxima")
PARTICLES, LEVEL_SHARE = 16_000, 0.2  # the curve's own error is then about 15 % at 1e-6
FEWEST_PARTICLES, MOST_VALUES = 1500, 1_500_000  # a long array makes do with fewer
CURVE_POINTS = 80
FEWEST_BEYOND = 10  # values, below which a point of a curve is noise
RAREST = 1e-15


def plot_exceedance(result: Result, *, ax: Axes | None = None, units: Units = None) -> Axes:
    """What the failure probability would be at other thresholds.

    It is read from the surrogate, with its band; or from a Monte Carlo sample; or, past the
    threshold only, from another sampling method's weighted failures. Several thresholds are all
    relaxed together, each by the same share of itself; or if one is 0, of its output's spread.
    A study that was given `thresholds` shows its answers for those, joined by a band.
    """
    style.require_result(result)
    if result.problem is None:
        raise NothingToPlotError(result, "surrogate of the output, and no weighted sample of it")
    if result.curve:
        return _plot_curve(result, ax, units)
    scale, band = Scale.of(result), None
    if (surface := Surface.of(result, scale)) is not None and surface.has_outputs:
        probabilities, (worse, thresholds, better) = _from_surrogate(result, surface)
        band, source = (worse, better), "surrogate"
    else:
        (probabilities, thresholds), source = _from_runs(result, scale), "runs"
    ax = style.open_axes(ax)
    ax.set_yscale("log")
    ax.plot(thresholds, probabilities, color=style.BLUE, label=f"from the {source}")
    threshold = scale.threshold
    ax.axvline(threshold, color=style.VERMILION, ls="--", lw=1, label="threshold")
    if result.probability > 0:
        error = style.error_bar(
            result.probability if result.value is None else threshold, result.interval
        )
        bar = {"yerr" if result.value is None else "xerr": error}
        ax.errorbar(
            [threshold], [result.probability], fmt="o", color=style.INK, capsize=3, label="answer",
            **bar,  # type: ignore[arg-type]
        )  # fmt: skip
    _draw_target(ax, result)
    if band is not None:
        ax.set_xlim(ax.get_xlim())
        edges = np.clip(band, *ax.get_xlim())
        ax.fill_betweenx(probabilities, *edges, color=style.SKY, alpha=0.4, lw=0)
    ax.set_xlabel(scale.threshold_label(units), **PLAIN)
    is_one = not scale.is_relative and len(scale.limits or [0]) == 1
    ax.set_ylabel(f"probability of an output {scale.side} it" if is_one else "failure probability")
    style.add_legend(ax)
    return ax


def _plot_curve(result: Result, ax: Axes | None, units: Units) -> Axes:
    points = [at for at in result.curve if at.interval and at.interval[1] < 1 + at.probability]
    if not any(at.probability for at in points):
        raise NothingToPlotError(result, "estimate at any threshold")
    thresholds, probabilities = np.transpose([(at.threshold, at.probability) for at in points])
    lows, highs = np.transpose([at.interval or () for at in points])
    floor = min(probabilities[probabilities > 0].min(), highs.min()) / 30
    ax = style.open_axes(ax)
    ax.set_yscale("log")
    shown = np.where(probabilities > 0, probabilities, np.nan)
    ax.plot(thresholds, shown, "o-", color=style.BLUE, markersize=4, label="answers")
    band = {"color": style.SKY, "alpha": 0.4, "lw": 0, "label": "95 % interval"}
    ax.fill_between(thresholds, lows.clip(floor), highs, **band)  # type: ignore[arg-type]
    _draw_target(ax, result)
    name = points[0].output
    axis = f"threshold of {label(name, units)}" if name else Scale.of(result).threshold_label(units)
    ax.set_xlabel(axis, **PLAIN)
    ax.set_ylabel("failure probability")
    style.add_legend(ax)
    return ax


def _draw_target(ax: Axes, result: Result) -> None:
    if result.target is not None:
        ax.axhline(result.target, color=style.INK, ls=":", lw=1.2, label="target")


def _from_surrogate(result: Result, surface: Surface) -> tuple[np.ndarray, np.ndarray]:
    assert result.problem is not None
    # With crashes, the output's own probability is nearer the interval's low end.
    own = result.interval[0] if result.n_crashes and result.interval and result.value is None else 0
    rarest = max((own or result.probability) / 30, RAREST)
    probabilities = np.geomspace(0.99 if result.probability > 0.1 else 0.5, rarest, CURVE_POINTS)
    with one_thread():
        samples = [_descent(result, surface, edge, rarest) for edge in (WORSE, GUESS, BETTER)]
        samples[1] = _with_own_failures(*samples[1], result, surface)
    worse, guess, better = (_quantiles(*each, probabilities) for each in samples)
    latents = np.minimum(worse, guess), guess, np.maximum(better, guess)
    return probabilities, np.array([surface.outputs(each) for each in latents])


def _particles(surface: Surface) -> int:
    return int(np.clip(MOST_VALUES // surface.size, FEWEST_PARTICLES, PARTICLES))


def _descent(
    result: Result, surface: Surface, edge: int, rarest: float
) -> tuple[np.ndarray, np.ndarray]:
    """A weighted sample of the latent values, from the usual ones down to the `rarest`."""
    assert result.problem is not None
    space = result.problem.space  # for bounds, the laws at the worst parameters

    def function(u: Tensor) -> Tensor:
        if space is not surface.problem.space:
            u = surface.standard(to_numpy(space.to_physical(u)))
        return to_tensor(surface.latents(u, edge), u.device)

    size = _particles(surface)
    values, weights = np.empty(0), np.empty(0)
    for level in descend(
        LimitState(function, space.dimension),
        size=size,
        share=LEVEL_SHARE,
        budget=30 * size,
        random=Random(result.seed, surface.device).stream("exceedance"),
        target=rarest,
    ):
        deeper = to_numpy(level.values)
        kept = values > deeper.max()
        values = np.append(values[kept], deeper)
        weights = np.append(weights[kept], np.full(len(deeper), level.mass / len(deeper)))
    return values, weights


def _with_own_failures(
    values: np.ndarray, weights: np.ndarray, result: Result, surface: Surface
) -> tuple[np.ndarray, np.ndarray]:
    """Past the threshold the study's own sample serves, so the curve goes through the answer."""
    if (sample := result.failure_sample) is None or result.probability > 0.1:
        return values, weights
    rows = slice(None, None, 1 + len(sample.weights) // (4 * _particles(surface)))
    x, shares = surface.problem.space.as_points(sample.points)[rows], sample.weights[rows]
    own = surface.latents(surface.standard(x), GUESS)
    safe, failed = values >= surface.level, own < surface.level
    if failed.sum() < 50 * FEWEST_BEYOND:
        return values, weights
    own_weights = result.probability * shares[failed] / shares.sum()
    return np.append(values[safe], own[failed]), np.append(weights[safe], own_weights)


def _quantiles(values: np.ndarray, weights: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    order = values.argsort()
    rows = weights[order].cumsum().searchsorted(probabilities)
    return np.where(rows >= FEWEST_BEYOND, values[order][rows.clip(max=len(values) - 1)], np.nan)


def _from_runs(result: Result, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
    outputs = scale.values
    if _is_plain_sample(result, scale):
        weights = np.full(len(outputs), 1 / len(outputs))
    else:
        rows, weights = _weighted_failures(result, scale)
        outputs = outputs[rows]
    assert result.problem is not None
    crashed = -np.inf if result.problem.crash_means != "safe" else np.inf
    values = np.where(np.isnan(outputs), crashed, scale.oriented(outputs))
    order = values.argsort()
    totals = weights[order].cumsum()
    wanted = np.geomspace(max(totals[0], 1e-6 * totals[-1]), totals[-1], 3 * CURVE_POINTS)
    rows = np.unique(totals.searchsorted(wanted).clip(max=len(order) - 1))
    rows = rows[np.isfinite(values[order][rows])]
    if len(rows) < 2:
        raise NothingToPlotError(result, "outputs to draw a curve from")
    return totals[rows], outputs[order][rows]


def _is_plain_sample(result: Result, scale: Scale) -> bool:
    """Whether the runs' inputs were drawn from the inputs' own law."""
    finished = result.method in PLAIN_SAMPLES and bool(np.isfinite(result.probability))
    return finished and scale.n_runs > FEWEST_BEYOND


def _weighted_failures(result: Result, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
    """A failure sample has no outputs, so each of its points is looked up among the runs."""
    sample = result.failure_sample
    if sample is not None and result.problem and result.surrogate is None and scale.n_runs:
        space = result.problem.space
        columns = [space.random_columns[axis] for axis in space.states.continuous[:4]] or slice(
            None
        )
        runs, wanted = (space.as_points(x)[:, columns] for x in (result.points, sample.points))
        sizes = np.where(runs.std(0) > 0, runs.std(0), 1.0)
        if (runs != runs[0]).any():
            distances, rows = spatial.KDTree(runs / sizes).query(
                wanted / sizes, distance_upper_bound=1e-9
            )
            if np.isfinite(distances).all():
                return rows, sample.weights * result.probability
    raise NothingToPlotError(result, "surrogate of the output, and no weighted sample of it")


def plot_mean_excess(result: Result, *, ax: Axes | None = None, units: Units = None) -> Axes:
    """By how much the outputs past a threshold pass it: a straight line, for a Pareto tail."""
    style.require_result(result)
    details, spread = result.details, None
    scale = Scale.of(result) if result.problem else Scale("above", np.nan)
    if _is_plain_sample(result, scale):
        outputs, sign = scale.values, scale.oriented(1.0 if details.get("other_tail") else -1.0)
        thresholds, means, spread = _mean_excesses(sign * outputs[np.isfinite(outputs)])
        thresholds = sign * thresholds
    else:
        rows = details.get("diagnostics", ())
        thresholds, means = (
            np.array([r[key] for r in rows]) for key in ("threshold", "mean_excess")
        )
    if len(thresholds) < 2:
        raise NothingToPlotError(result, "plain sample of outputs, and no peaks over a threshold")
    ax = style.open_axes(ax)
    ax.plot(thresholds, means, ".-", color=style.BLUE, markersize=4, label="sample")
    if spread is not None:
        low, high = means - Z95 * spread, means + Z95 * spread
        ax.fill_between(thresholds, low, high, color=style.SKY, alpha=0.4, lw=0)
    is_on_this_scale = "diagnostics" in details and len(scale.limits or [0]) == 1
    if is_on_this_scale and details["shape"] < 1:  # beyond which there is no mean
        ends = np.array([details["threshold"], thresholds[-1]])
        line = (details["scale"] + details["shape"] * abs(ends - ends[0])) / (1 - details["shape"])
        ax.plot(ends, line, color=style.VERMILION, ls="--", label="fitted tail")
    ax.set_ylim(0, 1.15 * ax.get_ylim()[1])
    ax.set_xlabel(scale.threshold_label(units), **PLAIN)
    ax.set_ylabel(label("mean excess", {"mean excess": scale.unit(units)}), **PLAIN)
    style.add_legend(ax)
    return ax


def _mean_excesses(values: np.ndarray) -> np.ndarray:
    """Rows of rising thresholds, mean excesses above them, and the standard errors of those."""
    found = []
    if len(values) > 2 * FEWEST_BEYOND:
        shares = np.geomspace(0.5, FEWEST_BEYOND / len(values), CURVE_POINTS // 2)
        for threshold in np.unique(np.quantile(values, 1 - shares)):
            if len(over := values[values > threshold] - threshold) > 1:
                found.append((threshold, over.mean(), over.std(ddof=1) / np.sqrt(len(over))))
    return np.reshape(found, (-1, 3)).T
