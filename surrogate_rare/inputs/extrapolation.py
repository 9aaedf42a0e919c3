"""Whether an answer rests on values of an input beyond those that were measured."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from surrogate_rare.inputs.conditional import Conditional
from surrogate_rare.inputs.marginal import Marginal
from surrogate_rare.inputs.space import InputSpace

LARGEST_SHARE = 1 / 3  # of the outcomes that may lie beyond the data, over an idle input's share
_REMEDY = (
    "There the law is only the tail of its kernel, which is light, so the answer may be wrong by "
    "orders of magnitude. Fit a parametric law with sr.Fitted, or measure more."
)


@dataclass(frozen=True)
class _Measured:
    name: str
    low: float
    high: float
    beyond: float  # the law's own probability outside that range

    def __str__(self) -> str:
        return f"{self.name!r} outside its measured range, {self.low:.6g} to {self.high:.6g}"


def extrapolations(
    space: InputSpace, points: Mapping[str, np.ndarray], weights: np.ndarray, what: str
) -> list[str]:
    """A warning for each input whose data do not cover `points`, a weighted sample of `what`."""
    warnings = []
    for each in _measured(space, points):
        values = points[each.name]
        share = weights[(values < each.low) | (values > each.high)].sum() / weights.sum()
        if share - each.beyond > LARGEST_SHARE * (1 - each.beyond):
            warnings.append(f"{share:.0%} of the {what} have {each}. {_REMEDY}")
    return warnings


def unsupported_bounds(space: InputSpace, bound: float) -> list[str]:
    """With no failure found: a warning for each input whose data are too few for that `bound`."""
    return [
        f"So low a bound rests on values of {each}. {_REMEDY}"
        for each in _measured(space, None)
        if bound < each.beyond
    ]


def _measured(space: InputSpace, points: Mapping[str, np.ndarray] | None) -> Iterator[_Measured]:
    for name, law in space.laws.items():
        if isinstance(law, Conditional) and points is not None:
            law = law.given(name, points)
        if isinstance(law, Marginal) and (ends := law.measured_range()):
            beyond = law.cdf(np.array(ends[:1])) + law.sf(np.array(ends[1:]))
            yield _Measured(name, *ends, float(beyond.mean()))
