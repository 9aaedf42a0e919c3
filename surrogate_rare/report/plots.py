"""The plots that only draw what a result already holds."""

from contextlib import suppress

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from surrogate_rare.active_learning.belief.system.fitted import FittedSystem
from surrogate_rare.active_learning.belief.system.groups import Own
from surrogate_rare.errors import InputError, unknown_name
from surrogate_rare.estimators.base import Z95
from surrogate_rare.inputs.discrete import Discrete
from surrogate_rare.report import style
from surrogate_rare.report.parts import ranked
from surrogate_rare.report.scale import Scale, threshold_of
from surrogate_rare.report.style import OUTPUT, PLAIN, NothingToPlotError, Units, label
from surrogate_rare.result import Result
from surrogate_rare.sensitivity.failure import failure_drivers
from surrogate_rare.surrogates.diagnostics import LeaveOneOut, leave_one_out

MOST_BARS = 12
FEWEST_FAILURES = 20  # with fewer, an idle input can seem to matter
DECADES = 3  # shown on either side of the answer: early estimates can be off by twenty


def plot_history(result: Result, *, ax: Axes | None = None, units: Units = None) -> Axes:
    """The estimate and its 95 % interval against simulator calls; for a quantile, the threshold."""
    style.require_result(result)
    is_quantile = result.value is not None
    answer = result.probability if result.value is None else result.value
    calls = np.array([step.n_calls for step in result.history])
    values = np.array([s.value if is_quantile else s.probability for s in result.history], float)
    ends = np.array([step.interval or (np.nan, np.nan) for step in result.history])
    if not np.isfinite(values).any():
        raise NothingToPlotError(result, "history of its estimate")
    ax = style.open_axes(ax)
    if not is_quantile:
        known = np.append(values, [*ends.flat, result.target or np.nan])
        known = known[known > 0] if (known > 0).any() else np.ones(1)
        centre = answer or known[-1]
        low = max(known.min(), centre / 10**DECADES) / 1.5
        high = min(known.max(), max(centre * 10**DECADES, np.nan_to_num(ends[-1, 1]))) * 1.5
        ax.set(yscale="log", ylim=(low, high))
        if result.target is not None:
            ax.set_ylim(min(low, result.target / 1.5), max(high, 1.5 * result.target))
        values, ends = values.clip(low / 10), ends.clip(low / 10)
        if np.isfinite(ends).any():
            ax.fill_between(calls, *ends.T, color=style.SKY, alpha=0.4, lw=0, label="95 % interval")
    ax.plot(calls, values, ".-", color=style.BLUE, markersize=4, label="estimate")
    error = style.error_bar(answer, result.interval)
    ax.errorbar(calls[-1:], [answer], error, fmt="o", color=style.INK, capsize=3, label="answer")
    if result.target is not None:
        ax.axhline(result.target, color=style.INK, ls=":", lw=1.2, label="target")
    ax.locator_params("x", integer=True)
    ax.set_xlabel("calls of the full model" if result.coarse else "simulator calls")
    scale = Scale.of(result) if is_quantile and result.problem else Scale("above", answer)
    ax.set_ylabel(scale.threshold_label(units) if is_quantile else "failure probability", **PLAIN)
    style.add_legend(ax)
    return ax


def plot_drivers(result: Result, *, ax: Axes | None = None) -> Axes:
    """Each input's share in failure: `failure_drivers`, or else FORM's importance factors."""
    style.require_result(result)
    sample = result.failure_sample
    size = 0 if sample is None else 1 / float(sample.weights @ sample.weights)
    if size >= FEWEST_FAILURES and result.problem is not None:
        found = failure_drivers(result)
        shares = dict(found["share"])
        notes = {
            name: _side(shift, found["distance"][name]) for name, shift in found["shift"].items()
        }
        for name, law in result.problem.space.laws.items():
            if isinstance(law, Discrete) and not law.is_ordered:  # so it has no high or low
                notes[name] = ""
    elif factors := result.details.get("importance_factors"):
        shares, notes = dict(factors), {}
    else:
        raise NothingToPlotError(result, f"sample of {FEWEST_FAILURES} failures or more")
    order = sorted(shares, key=lambda name: -shares[name])
    shown = order if len(order) <= MOST_BARS else order[: MOST_BARS - 1]
    bars = [(label(name, longest=22), shares[name], notes.get(name, "")) for name in shown]
    if rest := order[len(shown) :]:
        bars.append((f"{len(rest)} others", sum(shares[name] for name in rest), ""))
    names, widths, sides = zip(*bars, strict=True)
    ax = style.open_axes(ax)
    drawn = ax.barh(range(len(bars)), widths, height=0.6, color=style.BLUE)
    texts = [
        f"{width:.0%}{side * (width >= 0.01)}" for width, side in zip(widths, sides, strict=True)
    ]
    ax.bar_label(drawn, texts, padding=4, fontsize="small")
    ax.set_yticks(range(len(bars)), names, **PLAIN)
    margin = 0.5 + max(5 - len(bars), 0) / 2  # so that two bars do not fill the height
    ax.set(xlim=(0, 1.4 * max(widths)), ylim=(len(bars) - 1 + margin, -margin))
    ax.set_xticks([tick for tick in ax.get_xticks() if tick <= min(1, ax.get_xlim()[1])])
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.set_xlabel("share in failure")
    return ax


def _side(shift: float, distance: float) -> str:
    """Named only where a plain shift explains most of the input's part."""
    if abs(shift) < max(0.25, 0.8 * distance):
        return ""
    return ", when high" if shift > 0 else ", when low"


def plot_leave_one_out(
    result: Result, output: str | None = None, *, ax: Axes | None = None, units: Units = None
) -> Axes:
    """Each run's output against the surrogate's prediction from the other runs.

    Of many, `output` is a name or a component, such as "stress[3]". By default, the one that fails
    most among those with a surrogate of their own.
    """
    style.require_result(result)
    found, name, threshold = None, label(OUTPUT, units), None
    if isinstance(result.surrogate, FittedSystem):
        found, name, threshold = _left_out_of_a_system(result, output, units)
    elif output not in (None, OUTPUT):
        raise unknown_name("output", output, [OUTPUT])
    elif result.surrogate is not None:
        threshold = Scale.of(result).threshold
        with suppress(InputError):
            found = result.surrogate.leave_one_out()
    if not found:
        raise NothingToPlotError(result, "surrogate that can leave a run out")
    ax = style.open_axes(ax)
    rows = style.thinned(np.arange(len(found.observed)))
    observed, predicted = found.observed[rows], found.predicted[rows]
    ax.plot(*[[observed.min(), observed.max()]] * 2, color=style.GREY, lw=1, label="exact")
    ax.plot(observed, predicted, "o", color=style.BLUE, markersize=4, label="runs")
    if threshold is not None and np.isfinite(threshold):
        ax.axhline(threshold, color=style.VERMILION, ls="--", lw=1, label="threshold")
        ax.axvline(threshold, color=style.VERMILION, ls="--", lw=1)
    if found.std is not None:
        ax.set_ylim(ax.get_ylim())  # one wild error bar must not squash the rest
        reach = Z95 * found.std[rows]
        ax.vlines(observed, predicted - reach, predicted + reach, color=style.SKY, lw=1, zorder=1)
    figures = (
        ("Q² = {:.4f}", found.q2),
        ("{:.0%} within their bars", found.coverage),
        ("{:.0%} on the wrong side", found.misclassified if found.std is None else None),
    )
    text = "; ".join(words.format(value) for words, value in figures if value is not None)
    ax.set_xlabel(f"simulated {name}", **PLAIN)
    ax.set_ylabel(f"predicted {name}", **PLAIN)
    style.add_legend(ax, text)
    return ax


def _left_out_of_a_system(
    result: Result, output: str | None, units: Units
) -> tuple[LeaveOneOut, str, float]:
    fit = result.surrogate.fit
    limits, shares = fit.runs.limits, dict(ranked(result))
    own = {int(each.columns[0]): each for each in fit.groups if isinstance(each, Own)}
    spans, choices = limits.layout.columns, []
    for name, each in limits.by_output.items():
        for limit in own.keys() & set(each.tolist()):
            part, place = shares[name or OUTPUT], limits.columns[limit] - spans[name].start
            share = part.share if part.locations is None else part.locations[place]
            if output in (None, name or OUTPUT, limits.label(limit)):
                choices.append((-share, limit, name or OUTPUT))
    for _, limit, name in sorted(choices):
        with suppress(InputError):
            sign, shown = float(limits.signs[limit]), limits.label(limit)
            threshold = sign * limits.levels[limit] if result.value is None else result.value
            text = label(shown, {shown: (units or {}).get(name, "")})
            return leave_one_out(own[limit].fit.predictor, sign), text, threshold
    raise NothingToPlotError(result, f"surrogate of {output or 'one output'} alone")


def plot_posterior(
    result: Result, parameter: str | None = None, *, ax: Axes | None = None, units: Units = None
) -> Axes:
    """An uncertain parameter's law given failure, beside its prior. By default, the first."""
    style.require_result(result)
    draws = result.details.get("parameters", {})
    if not any(map(len, draws.values())):
        raise NothingToPlotError(result, "draws of parameters. sr.epistemic.island_mcmc gives them")
    parameter = next(iter(draws)) if parameter is None else parameter
    if parameter not in draws:
        raise unknown_name("parameter", parameter, draws)
    prior, given = result.details["prior"][parameter], draws[parameter]
    edges = np.histogram_bin_edges(np.append(prior, given), 32).tolist()
    ax = style.open_axes(ax)
    ax.hist(prior, edges, density=True, histtype="step", color=style.BLUE, lw=1.5, label="prior")
    filled = {"color": style.VERMILION, "alpha": 0.6, "label": "given failure"}
    ax.hist(given, edges, density=True, histtype="stepfilled", **filled)  # type: ignore[arg-type]
    ax.set_xlabel(label(parameter, units), **PLAIN)
    ax.set_ylabel("density")
    style.add_legend(ax)
    return ax


def plot_paths(result: Result, *, ax: Axes | None = None, units: Units = None) -> Axes:
    """Some paths of a time-variant system, failing ones if any. `units` also takes "time"."""
    style.require_result(result)
    if not (paths := result.details.get("sample_paths")):
        raise NothingToPlotError(result, "paths. sr.estimators.paths.estimate gives them")
    ax = style.open_axes(ax)
    for failed, colour, name in ((False, style.BLUE, "safe"), (True, style.VERMILION, "failed")):
        for number, path in enumerate(each for each in paths if each["failed"] == failed):
            title = None if number else f"{name} paths"
            line = "-" if failed else ":"
            ax.plot(path["time"], path["output"], line, color=colour, lw=1, alpha=0.7, label=title)
    if (threshold := threshold_of(result)) is not None:
        ax.axhline(threshold, color=style.INK, ls="--", lw=1, label="threshold")
    ax.set_xlabel(label("time", units), **PLAIN)
    ax.set_ylabel(label(OUTPUT, units), **PLAIN)
    style.add_legend(ax)
    return ax
