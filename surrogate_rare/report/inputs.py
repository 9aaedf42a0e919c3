"""The page's tables on inputs that a law's name does not describe."""

from collections.abc import Iterator, Sequence

import numpy as np

from surrogate_rare.inputs.discrete import Discrete
from surrogate_rare.report.wording import chance, number
from surrogate_rare.result import Result
from surrogate_rare.sensitivity.families import alternatives, fitted_inputs, probability_by_family

MOST_STATES = 12

Section = tuple[str, str, Sequence[str], Sequence[Sequence[str]]]  # title, note, columns, rows


def sections(result: Result) -> Iterator[Section]:
    assert result.problem is not None
    if fields := result.problem.space.names.fields:
        note = "The variance that the terms leave out is missing from the probability too."
        laws = [(n, repr(field), f"{field.least_kept_variance:.1%}") for n, field in fields.items()]
        yield "Random fields", note, ("Input", "Law", "Least kept at a point"), laws
    if copulas := result.problem.space.dependence.copulas:
        note = (
            "A tail's figure is the chance that one input is extreme if another is, far out. It is "
            "that of the pair which is tied most closely."
        )
        rows = [(repr(each), *(f"{tail:.2g}" for tail in each.tail_dependence)) for each in copulas]
        yield "Copulas", note, ("Copula", "Lower tail", "Upper tail"), rows
    for name, law in result.problem.space.laws.items():
        if isinstance(law, Discrete):
            yield _states(result, name, law)
    yield from _families(result)


def _families(result: Result) -> Iterator[Section]:
    assert result.problem is not None
    fitted = fitted_inputs(result.problem.space)
    found = probability_by_family(result) if fitted and result.failure_sample else None
    for name, law in fitted.items():
        rows = []
        for each in alternatives(result.problem.space, name):
            rows.append(
                [each.family, f"{each.weight:.1%}", "yes" if each.family in law.weights else "no"]
            )
            if found:
                is_rough = each.family in found.details["rough"][name]
                rows[-1].append(chance(found[each.family][name]) + ", or far more" * is_rough)
        note = (
            f"The weight says how well a family explains the {len(law.data):,} measurements. The "
            "interval above is for the law in use, and leaves out the choice among these."
        )
        columns = ["Family", "Weight", "In use", *(["Probability with it alone"] if found else [])]
        yield f"The families for {name}", note, columns, rows


def _states(result: Result, name: str, law: Discrete) -> Section:
    assert result.problem is not None
    size, sample = len(law.values), result.failure_sample
    runs = np.bincount(law.states_of(result.points.get(name, np.empty(0))), minlength=size)
    shares: np.ndarray = np.zeros(size)
    if sample is not None:
        shares = np.bincount(law.states_of(sample.points[name]), sample.weights, size)
    shown = np.lexsort((-law.chances, -shares))[:MOST_STATES]
    labels = result.problem.space.names.read(name, law.values)
    rows = [
        (
            number(labels[state]),
            chance(law.chances[state]),
            f"{runs[state]:,}",
            *([] if sample is None else [f"{shares[state]:.1%}"]),
        )
        for state in shown[labels[shown].argsort()]
    ]
    note = f"These are the {len(shown)} that matter most." if len(shown) < size else ""
    columns = ("Value", "Chance", "Runs", *([] if sample is None else ["Share of the failures"]))
    return f"The values of {name}", note, columns, rows
