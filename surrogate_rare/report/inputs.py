"""The page's tables on inputs that a law's name does not describe."""

from collections.abc import Iterator, Sequence

import numpy as np

from surrogate_rare.inputs.discrete import Discrete
from surrogate_rare.report.wording import chance, number
from surrogate_rare.result import Result

MOST_STATES = 12

Section = tuple[str, str, Sequence[str], Sequence[Sequence[str]]]  # title, note, columns, rows


def sections(result: Result) -> Iterator[Section]:
    assert result.problem is not None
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
