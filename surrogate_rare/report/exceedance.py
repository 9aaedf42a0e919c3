"""Plots of the output's tail."""

import numpy as np
from matplotlib.axes import Axes
from scipy import spatial
from torch import Tensor

from surrogate_rare.estimators.base import Z95, LimitState
from surrogate_rare.estimators.splitting.subset import descend
from surrogate_rare.randomness import Random
from surrogate_rare.report import style
from surrogate_rare.report.style import OUTPUT, PLAIN, NothingToPlotError, Units, label
from surrogate_rare.report.surface import Surface
from surrogate_rare.result import Result
from surrogate_rare.tensors import one_thread, to_numpy, to_tensor

PLAIN_SAMPLES = ("monte-carlo", "peaks-over-threshold", "block-maxima")
PARTICLES, LEVEL_SHARE = 16_000, 0.2  # the curve's own error is then about 15 % at 1e-6
CURVE_POINTS = 80
FEWEST_BEYOND = 10  # values, below which a point of a curve is noise
RAREST = 1e-15


def plot_exceedance(result: Result, *, ax: Axes | None = None, units: Units = None) -> Axes:
    """What the failure probability would be at other thresholds.

    It is read from the surrogate, with its band; or from a Monte Carlo sample; or, past the
    threshold only, from another sampling method's weighted failures.
    """
    style.require_result(result)
    band = None
    if result.surrogate is not None and (surface := Surface(result)).has_outputs:
        probabilities, (worse, thresholds, better) = _from_surrogate(result, surface)
        band, source = (worse, better), "surrogate"
    else:
        (probabilities, thresholds), source = _from_runs(result), "runs"
    assert result.problem is not None
    ax = style.open_axes(ax)
    ax.set_yscale("log")
    ax.plot(thresholds, probabilities, color=style.BLUE, label=f"from the {source}")
    threshold = style.threshold_of(result)
    assert threshold is not None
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
    if band is not None:
        ax.set_xlim(ax.get_xlim())
        edges = np.clip(band, *ax.get_xlim())
        ax.fill_betweenx(probabilities, *edges, color=style.SKY, alpha=0.4, lw=0)
    ax.set_xlabel(f"threshold of the {label(OUTPUT, units)}", **PLAIN)
    ax.set_ylabel(f"probability of an output {result.problem.side} it")
    style.add_legend(ax)
    return ax


def _from_surrogate(result: Result, surface: Surface) -> tuple[np.ndarray, np.ndarray]:
    assert result.problem is not None
    space = result.problem.space  # for bounds, the laws at the worst parameters
    # With crashes, the output's own probability is nearer the interval's low end.
    own = result.interval[0] if result.n_crashes and result.interval and result.value is None else 0
    rarest = max((own or result.probability) / 30, RAREST)
    probabilities = np.geomspace(0.99 if result.probability > 0.1 else 0.5, rarest, CURVE_POINTS)

    def latents(side: int) -> np.ndarray:
        def function(u: Tensor) -> Tensor:
            if space is surface.problem.space:
                return to_tensor(surface.band_at_standard(to_numpy(u))[side], u.device)
            return to_tensor(surface.band(to_numpy(space.to_physical(u)))[side], u.device)

        found = np.full(CURVE_POINTS, np.nan)
        for level in descend(
            LimitState(function, space.dimension),
            size=PARTICLES,
            share=LEVEL_SHARE,
            budget=30 * PARTICLES,
            random=Random(result.seed, surface.device).stream("exceedance"),
            target=rarest,
        ):
            shares = probabilities / level.mass
            within = (shares <= 1) & (shares * PARTICLES >= FEWEST_BEYOND)
            found[within] = np.quantile(to_numpy(level.values), shares[within])
        return found

    with one_thread():
        return probabilities, np.array([surface.outputs(latents(side)) for side in range(3)])


def _from_runs(result: Result) -> tuple[np.ndarray, np.ndarray]:
    if (outputs := _plain_sample(result)) is not None:
        weights = np.full(len(outputs), 1 / len(outputs))
    else:
        outputs, weights = _weighted_failures(result)
    assert result.problem is not None
    crashed = -np.inf if result.problem.crash_means != "safe" else np.inf
    values = np.where(np.isnan(outputs), crashed, result.problem.oriented(outputs))
    order = values.argsort()
    totals = weights[order].cumsum()
    wanted = np.geomspace(max(totals[0], 1e-6 * totals[-1]), totals[-1], 3 * CURVE_POINTS)
    rows = np.unique(totals.searchsorted(wanted).clip(max=len(order) - 1))
    rows = rows[np.isfinite(values[order][rows])]
    if len(rows) < 2:
        raise NothingToPlotError(result, "outputs to draw a curve from")
    return totals[rows], outputs[order][rows]


def _plain_sample(result: Result) -> np.ndarray | None:
    """The outputs, if their inputs were drawn from the inputs' own law."""
    finished = result.method in PLAIN_SAMPLES and np.isfinite(result.probability)
    return result.outputs if finished and len(result.outputs) > FEWEST_BEYOND else None


def _weighted_failures(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """A failure sample has no outputs, so each of its points is looked up among the runs."""
    sample = result.failure_sample
    if sample is not None and result.surrogate is None and len(result.outputs):
        runs, wanted = (np.column_stack([*x.values()][:4]) for x in (result.points, sample.points))
        scale = np.where(runs.std(0) > 0, runs.std(0), 1.0)
        if (runs != runs[0]).any():
            distances, rows = spatial.KDTree(runs / scale).query(
                wanted / scale, distance_upper_bound=1e-9
            )
            if np.isfinite(distances).all():
                return result.outputs[rows], sample.weights * result.probability
    raise NothingToPlotError(result, "surrogate of the output, and no weighted sample of it")


def plot_mean_excess(result: Result, *, ax: Axes | None = None, units: Units = None) -> Axes:
    """By how much the outputs past a threshold pass it: a straight line, for a Pareto tail."""
    style.require_result(result)
    details, spread = result.details, None
    if (outputs := _plain_sample(result)) is not None and result.problem is not None:
        sign = result.problem.oriented(1.0 if details.get("other_tail") else -1.0)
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
    if "diagnostics" in details and details["shape"] < 1:  # beyond which there is no mean
        ends = np.array([details["threshold"], thresholds[-1]])
        line = (details["scale"] + details["shape"] * abs(ends - ends[0])) / (1 - details["shape"])
        ax.plot(ends, line, color=style.VERMILION, ls="--", label="fitted tail")
    ax.set_ylim(0, 1.15 * ax.get_ylim()[1])
    ax.set_xlabel(f"threshold of the {label(OUTPUT, units)}", **PLAIN)
    ax.set_ylabel(label("mean excess", {"mean excess": (units or {}).get(OUTPUT, "")}), **PLAIN)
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
