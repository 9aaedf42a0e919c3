"""Models that give their gradient, and the forms in which they may give it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from surrogate_rare.inputs.columns import Columns, term_names
from surrogate_rare.simulators.identity import Fingerprint, fingerprint_of_callable
from surrogate_rare.simulators.runs import Runs


class Differentiated(NamedTuple):
    """What a model with a gradient returns."""

    outputs: Any
    gradient: Any

    @classmethod
    def of(cls, returned: Any) -> "Differentiated":
        """Anything but a pair is outputs alone, as two numbers in a list may be."""
        if isinstance(returned, tuple | list) and len(returned) == 2:
            is_pair = isinstance(returned, tuple) or not np.isscalar(returned[1])
            return cls(*returned) if is_pair else cls(returned, None)
        return cls(returned, None)


@dataclass(frozen=True)
class WithGradient:
    function: Callable[..., Any]

    gives_gradient = True

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        """So that it has the function's signature."""
        return self.function

    def fingerprint(self) -> Fingerprint:
        return fingerprint_of_callable(self.function)

    def __call__(self, *arguments: Any, **named: Any) -> Differentiated:
        return Differentiated.of(self.function(*arguments, **named))


def gives_gradient(model: Any) -> bool:
    return getattr(model, "gives_gradient", False) is True


def with_slopes(runs: Runs, gradient: Any, names: Sequence[str]) -> Runs:
    """`runs` with the `gradient` as a user gives it. What cannot be read is NaN: the values stay.

    It is an array whose last axis follows the model's columns, or a dict by input. For named
    outputs, it is a dict of those by output.
    """
    columns, layout = Columns.of(names), runs.layout
    found = np.full((len(runs), layout.size, len(columns)), np.nan)
    spans = {"": slice(0, layout.size)}
    if layout.is_named and isinstance(gradient, Mapping) and gradient.keys() & {*layout.names}:
        spans = layout.columns
    for name, span in spans.items():
        try:
            own = gradient.get(name) if name else gradient
            found[:, span] = _by_column(own, runs.x, span.stop - span.start, columns)
        except (TypeError, ValueError):
            continue
    found[~np.isfinite(found) | np.isnan(runs.flat)[..., None]] = np.nan
    return replace(runs, gradients=found)


def _by_column(given: Any, x: np.ndarray, length: int, columns: Columns) -> np.ndarray:
    """(n, length, columns). A field's slopes come by its values, or else by its terms."""
    sizes = columns.inputs
    if isinstance(given, Mapping):
        parts = {
            name: _shaped(given[name], len(x), length, size)
            for name, size in sizes.items()
            if given.get(name) is not None
        }
    elif np.size(given) != len(x) * length * sum(sizes.values()):
        return _shaped(given, len(x), length, len(columns))
    else:
        whole = _shaped(given, len(x), length, sum(sizes.values()))
        parts = dict(zip(sizes, np.split(whole, np.cumsum([*sizes.values()]), -1), strict=False))
    found = np.full((len(x), length, len(columns)), np.nan)
    for name, slopes in parts.items():
        if field := columns.fields.get(name):
            places = [columns.index(term) for term in term_names(name, field.terms)]
            found[..., places] = field.slopes_by_term(x[:, places], slopes)
        else:
            found[..., columns.index(name)] = slopes[..., 0]
    return found


def _shaped(given: Any, *shape: int) -> np.ndarray:
    """Axes of length 1 may be left out. No others are guessed at, lest a transpose pass."""
    if given is None or np.iscomplexobj(given):
        raise TypeError
    values: np.ndarray = np.ma.filled(np.ma.asarray(given, dtype=float), np.nan)
    if [size for size in values.shape if size != 1] != [size for size in shape if size != 1]:
        raise ValueError
    return values.reshape(shape)
