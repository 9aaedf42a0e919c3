"""What the user asks about: a model, its uncertain inputs, and what counts as failure."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, TypeVar

import numpy as np
from torch import Tensor

from surrogate_rare.errors import InputError, require_number, unknown_name
from surrogate_rare.inputs.space import InputSpace
from surrogate_rare.simulators.models import PointModel

Values = TypeVar("Values", float, np.ndarray, Tensor)


class Problem:
    """A model, its inputs, and the threshold past which its output is a failure.

    Args:
        model: A function from an (n, d) array to n outputs, with a column for each input in the
            order given; or `sr.pointwise(f)`. `None` if the runs are made by hand, with `sr.Study`.
        inputs: By name, a distribution, an `sr.Conditional`, or a number for a constant.
        fails_above, fails_below: Exactly one. An output equal to the threshold is safe.
        correlation: Pearson correlations in physical units, such as `{("load", "span"): 0.4}`.
        crash_means: What a run with no output stands for, "failure" or "safe". Left unsaid,
            the interval covers both readings.
    """

    def __init__(
        self,
        model: Callable[[np.ndarray], Any] | PointModel | None,
        inputs: Mapping[str, Any],
        *,
        fails_above: float | None = None,
        fails_below: float | None = None,
        correlation: Mapping[tuple[str, str], float] | None = None,
        crash_means: Literal["failure", "safe"] | None = None,
    ) -> None:
        if (fails_above is None) == (fails_below is None):
            given = "neither was" if fails_above is None else "both were"
            raise InputError(f"Give exactly one of fails_above and fails_below; {given} given.")
        if not (model is None or callable(model) or isinstance(model, PointModel)):
            raise InputError(f"model must be a function of an (n, d) array, not {model!r}.")
        if crash_means not in (None, "failure", "safe"):
            raise unknown_name("crash_means", crash_means, ["failure", "safe"])
        self.model, self.crash_means = model, crash_means
        self.fails_above, self.fails_below = fails_above, fails_below
        self.side = "below" if fails_above is None else "above"
        self.threshold = require_number(
            f"fails_{self.side}", fails_below if fails_above is None else fails_above
        )
        self.space = InputSpace(inputs, correlation)
        self.inputs = dict(inputs)
        if isinstance(model, PointModel):
            model.check(self.space.names)

    def __repr__(self) -> str:
        return f"Problem({', '.join(self.space.names)}; fails {self.side} {self.threshold:g})"

    def oriented(self, y: Values) -> Values:
        """Outputs signed so that lower is worse. It is its own inverse."""
        return y if self.side == "below" else -y

    def margin(self, y: Values) -> Values:
        """The limit state: negative exactly where the output `y` is a failure."""
        return self.oriented(y - self.threshold)
