"""The page's tables about the outputs: their thresholds and odds, and what to change."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from surrogate_rare.errors import InputError
from surrogate_rare.event import SIGNS, Limits
from surrogate_rare.report.parts import ranked
from surrogate_rare.report.scale import Scale
from surrogate_rare.report.style import OUTPUT, Units
from surrogate_rare.report.tables import Table, with_unit
from surrogate_rare.report.wording import chance, number, span
from surrogate_rare.result import Part, Result
from surrogate_rare.sensitivity.changes import changes_to_meet
from surrogate_rare.sensitivity.failure import failure_drivers
from surrogate_rare.sensitivity.other_laws import moments_of
from surrogate_rare.tensors import CPU, to_numpy, to_tensor

MOST_PARTS = 40
MOST_CHANGED = 4  # inputs; each takes a second or so


def overview(result: Result, units: Units) -> Table | None:
    """Each output with a threshold, its value at the inputs' medians, and how it fares."""
    if result.problem is None or (scale := Scale.of(result)).limits is None:
        return None
    limits, known, nominal = scale.limits, dict(ranked(result)), _nominal(result, scale)
    names, rows = {name or OUTPUT: name for name in limits.by_output}, []
    for name in list(dict.fromkeys([*known, *names]))[:MOST_PARTS]:
        own = limits.by_output[names[name]]
        row = [with_unit(name, units or {}), _thresholds(limits, own, result.value)]
        row += [] if nominal is None else [_range(nominal[own])]
        rows.append(row + (_odds(known.get(name)) if len(limits) > 1 else []))
    columns = ["Output", "Fails", *([] if nominal is None else ["At the medians"])]
    if len(limits) == 1:
        return Table("Outputs", "", columns, rows)
    note = f"The system fails when {_logic(result.problem.event.system)}."
    if len(names) > len(rows):
        note += f" These are the {len(rows)} of {len(names):,} outputs with the largest shares."
    columns += ["Probability", "95\u00a0% interval", "Share of failures"]
    return Table("Outputs", note, columns, rows)


def answers(result: Result, units: Units) -> Iterator[Table]:
    """What else was asked, or has to be."""
    if result.curve:
        name = result.curve[0].output or Scale.of(result).output
        rows = [
            (
                number(at.threshold),
                chance(at.probability),
                span(at.interval),
                at.status.replace("_", " "),
            )
            for at in result.curve
        ]
        columns = (
            f"Threshold of {with_unit(name, units or {})}",
            "Probability",
            "95\u00a0% interval",
        )
        yield Table("Thresholds", "Runs were made for each.", (*columns, "Status"), rows)
    if result.meets_target is False:
        with suppress(InputError):  # it has no surrogate
            yield _changes(result, units or {})


def _changes(result: Result, units: Mapping[str, str]) -> Table:
    assert result.problem is not None
    laws, shares = result.problem.space.laws, failure_drivers(result)["share"]
    names = sorted((name for name in laws if moments_of(laws[name])), key=lambda n: -shares[n])
    rows = []
    for change in changes_to_meet(result, inputs=names[:MOST_CHANGED]):
        ((key, value),) = change.values.items()
        name, _, moment = key.rpartition(".")
        now = (moments_of(laws[name]) or {})[moment]
        ground = "yes" if change.is_covered else "no"
        odds = chance(change.probability), span(change.interval)
        rows.append((with_unit(name, units), moment, number(now), number(value), *odds, ground))
    note = (
        "Each change alone would bring the estimate to about half the target. These figures are "
        "the surrogate's: confirm one with runs before relying on it."
        if rows
        else "No change to the mean or spread of one leading input would meet the target."
    )
    columns = ("Input", "Its", "From", "To", "Probability", "95\u00a0% interval", "Runs cover it")
    return Table("What to change", note, columns, rows)


def _nominal(result: Result, scale: Scale) -> np.ndarray | None:
    """Each limit's output in the run at the medians, with which a study usually begins."""
    assert result.problem is not None and scale.limits is not None and scale.table is not None
    space = result.problem.space
    median = to_numpy(space.to_physical(to_tensor(np.zeros((1, space.dimension)), CPU)))
    x = space.as_points({name: values[:1000] for name, values in result.points.items()})
    rows = np.flatnonzero(np.isclose(x, median, rtol=1e-5, atol=1e-5 * x.std(axis=0)).all(axis=1))
    return scale.limits.signs * scale.table[rows[0]] if len(rows) else None


def _range(values: Any) -> str:
    if not len(values := np.extract(~np.isnan(values), values)):
        return ""
    return " to ".join(dict.fromkeys(map(number, (values.min(), values.max()))))


def _odds(part: Part | None) -> list[str]:
    if part is None:
        return ["", "", ""]
    share = f"{part.share:.0%}"
    if part.locations is not None and part.share:
        share += f", most at [{part.locations.argmax()}]"
    return [
        "" if part.probability is None else chance(part.probability),
        span(part.interval),
        share,
    ]


def _thresholds(limits: Limits, own: np.ndarray, quantile: float | None) -> str:
    words = []
    for side, sign in SIGNS.items():
        if len(levels := sign * limits.levels[own][limits.signs[own] == sign]):
            words.append(f"{side} {_range(levels if quantile is None else np.array([quantile]))}")
    size = len(np.unique(limits.columns[own]))
    return " or ".join(words) + (f", in {size:,} components" if size > 1 else "")


def _logic(system: Any) -> str:
    if isinstance(system, list):
        sets = "; ".join(" and ".join(map(str, each)) for each in system)
        return f"all in one of these sets fail: {sets}"
    words = {"any": "any output or component does", "all": "every output and component does"}
    return words.get(system, f"{system} or more outputs or components do")
