"""The page's tables: what was asked, and the runs that went wrong."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from surrogate_rare.epistemic.bounding import Bounds
from surrogate_rare.epistemic.posterior import Posterior
from surrogate_rare.report.inputs import sections
from surrogate_rare.report.limit_state import scores_of
from surrogate_rare.report.scale import Scale
from surrogate_rare.report.style import OUTPUT, Units
from surrogate_rare.report.wording import chance, number, span
from surrogate_rare.result import Result

MOST_RUNS = 10
MOST_INPUTS = 20  # of each run
MOST_MODES = 4


@dataclass(frozen=True)
class Table:
    title: str
    note: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]


def describe(result: Result, units: Units) -> Iterator[Table]:
    units = units or {}
    if isinstance(result, Bounds):
        yield from _bounds(result, units)
    if isinstance(result, Posterior):
        yield _posterior(result, units)
    if result.problem is None:
        return
    if result.coarse:
        yield _costs(result)
    yield _inputs(result, units)
    if correlation := result.problem.space.correlation:
        pairs = [(*pair, f"{value:g}") for pair, value in correlation.items()]
        yield Table(
            "Correlations", "Pearson's, in physical units.", ("Input", "With", "Value"), pairs
        )
    yield from (Table(*section) for section in sections(result))
    if (scale := Scale.of(result)).n_runs:
        yield _crashes(result, units)
        yield _failures(result, scale, units)


def settings(result: Result) -> list[tuple[str, object]]:
    rows = {name: getattr(result, name) for name in ("method", "seed", "budget", "rtol", "target")}
    model = result.problem and _model_name(result.problem.model)
    rows |= {"model": model, "surrogate": result.details.get("surrogate")}
    return [(name, value) for name, value in rows.items() if value is not None]


def _costs(result: Result) -> Table:
    assert result.problem is not None
    calls = f"{result.n_calls:,}"
    rows = [("Full", _model_name(result.problem.model) or "", calls, "1", "1", calls, "")]
    for each, (model, _) in zip(result.coarse, result.problem.coarse, strict=True):
        outcome = "In use." if each.in_use else "Not in use."
        outcome += f" {each.n_crashes:,} crashed: {each.crash}" * bool(each.n_crashes)
        timed = "" if each.measured_cost is None else f"{each.measured_cost:.2g}"
        figures = (f"{each.n_calls:,}", f"{each.unit_cost:g}", timed, f"{each.cost:.4g}")
        rows.append((f"Coarse {each.level}", _model_name(model) or "", *figures, outcome))
    note = (
        "In runs of the full model. The answer and its checks are those of the full model, and so "
        "are the runs shown elsewhere on this page."
    )
    columns = ("Level", "Model", "Calls", "Cost a run", "As timed", "Cost", "Outcome")
    return Table("Where the cost went", note, columns, rows)


def _model_name(model: Any) -> str | None:
    if model is None:
        return None
    for wrapper in ("function", "func"):  # of sr.pointwise, and of a partial
        model = getattr(model, wrapper, model)
    return getattr(model, "__qualname__", None) or repr(model)


def _bounds(result: Bounds, units: Mapping[str, str]) -> Iterator[Table]:
    ends = {"Highest": result.upper, "Lowest": result.lower}
    rows: list[Sequence[str]] = [
        (name, chance(end.probability), span(end.interval)) for name, end in ends.items()
    ]
    yield Table("Bounds", "", ("Bound", "Probability", "95\u00a0% interval"), rows)
    rows = [
        (
            with_unit(name, units),
            " to ".join(map(number, interval)),
            *(number(end.parameters[name]) for end in ends.values()),
        )
        for name, interval in result.details["intervals"].items()
    ]
    yield Table("Uncertain parameters", "", ("Parameter", "Interval", "Worst", "Best"), rows)


def _posterior(result: Posterior, units: Mapping[str, str]) -> Table:
    rows = [
        (
            with_unit(name, units),
            result.details["prior_laws"][name],
            *(f"{figure:.4g}" for figure in (draws.mean(), draws.std())),
        )
        for name, draws in result.parameters.items()
        if len(draws)
    ]
    note = "The mean and standard deviation are those given failure."
    return Table("Uncertain parameters", note, ("Parameter", "Prior", "Mean", "Std"), rows)


def _inputs(result: Result, units: Mapping[str, str]) -> Table:
    assert result.problem is not None
    space, modes = result.problem.space, result.design_points[:MOST_MODES]
    texts = space.names.texts
    scores = [scores_of(space, space.as_points(mode.inputs)) for mode in modes]
    rows = [
        (
            with_unit(name, units),
            repr(space.laws[name])
            if name in space.laws
            else f"constant {number(space.constant(name))}",
            *(
                number(mode.inputs[name])
                + (f" ({z[name][0]:+z.1f}\u00a0\u03c3)" if name in z and name not in texts else "")
                for mode, z in zip(modes, scores, strict=True)
            ),
        )
        for name in space.names
        if name not in space.names.terms
    ]
    titles = [
        f"Mode {rank} ({mode.share:.0%}, {mode.beta:.1f}\u00a0\u03c3)"
        for rank, mode in enumerate(modes, 1)
    ]
    note = "The laws are those at the worst parameters." if isinstance(result, Bounds) else ""
    if modes:
        note = (
            "A mode is one way of failing, given by its likeliest point and its share. "
            "\u03c3 counts standard deviations from the median, on the normal scale of each law."
        )
    if (found := len(result.design_points)) > len(modes):
        note += f" These are the largest of {found}."
    return Table("Inputs", note, ("Input", "Law", *titles), rows)


def _failures(result: Result, scale: Scale, units: Mapping[str, str]) -> Table:
    margins = scale.margins
    failed = np.flatnonzero(margins < 0)
    worst = failed[margins[failed].argsort(kind="stable")[:MOST_RUNS]]
    rows = [(str(row + 1), _failed(scale, row, units), _run(result, row, units)) for row in worst]
    note = f"{len(failed):,} of {len(margins):,} runs ended in failure."
    if result.surrogate is not None:
        note += " Runs were aimed at the boundary, so their share is not the probability."
    if len(failed) > len(worst):
        note += f" These are the worst {len(worst)}."
    is_one = len(scale.limits or [0]) == 1
    heading = with_unit(scale.output, {scale.output: scale.unit(units)}) if is_one else "Failed"
    return Table("Failed runs", note, ("Run", heading, "Inputs"), rows)


def _failed(scale: Scale, row: int, units: Mapping[str, str]) -> str:
    """The output of a failed run. Of many, the worst component of each that failed."""
    limits, table = scale.limits, scale.table
    assert limits is not None and table is not None
    values = limits.signs * table[row]
    if len(limits) == 1:
        return number(values[0])
    if scale.steps is None:
        margins = table[row] - scale.oriented(scale.threshold)
    else:
        margins = (table[row] - limits.levels) / scale.steps
    margins, found, labelled = np.nan_to_num(margins), {}, {}
    worst = {name: int(own[margins[own].argmin()]) for name, own in limits.by_output.items()}
    for name, limit in sorted(worst.items(), key=lambda item: margins[item[1]])[:MOST_MODES]:
        if margins[limit] < 0:
            label = limits.label(limit)
            found[label], labelled[label] = values[limit], units.get(name or OUTPUT, "")
    return _at(found, labelled)


def _crashes(result: Result, units: Mapping[str, str]) -> Table:
    shown = list(result.crashes.items())[:MOST_RUNS]
    rows = [(str(row + 1), reason, _run(result, row, units)) for row, reason in shown]
    note = f"{result.n_crashes:,} gave no output." if result.n_crashes else "None."
    if result.n_crashes > len(rows):
        note += f" These are the first {len(rows)}."
    return Table("Crashed runs", note, ("Run", "Reason", "Inputs"), rows)


def _run(result: Result, row: int, units: Mapping[str, str]) -> str:
    assert result.problem is not None
    constants = () if isinstance(result, Bounds) else result.problem.space.constants
    names = [name for name in result.points if name not in constants]
    shown = _at({name: result.points[name][row] for name in names[:MOST_INPUTS]}, units)
    return shown + "; …" * (len(names) > MOST_INPUTS)


def _at(values: Mapping[str, float], units: Mapping[str, str]) -> str:
    return "; ".join(
        "\u00a0".join(filter(None, (name, "=", number(value), units.get(name))))
        for name, value in values.items()
    )


def with_unit(name: str, units: Mapping[str, str]) -> str:
    return f"{name} [{units[name]}]" if units.get(name) else name
