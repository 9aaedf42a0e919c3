"""What the user asks about: a model, its uncertain inputs, and what counts as failure."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypeVar

import numpy as np
from torch import Tensor

from surrogate_rare.errors import InputError, unknown_name
from surrogate_rare.event import Event, Gauge
from surrogate_rare.inputs.copulas.base import Copula
from surrogate_rare.inputs.space import InputSpace
from surrogate_rare.simulators.layout import Layout
from surrogate_rare.simulators.levels import checked_coarse, require_one_exact_number
from surrogate_rare.simulators.models import PointModel

Values = TypeVar("Values", float, np.ndarray, Tensor)


class Problem:
    """A model, its inputs, and the thresholds past which its outputs are a failure.

    Args:
        model: A function from an (n, d) array, with a column for each input in the order given, to
            n outputs, an (n, m) array, or a dict of those by name; or `sr.pointwise(f)`. `None` if
            the runs are made by hand, with `sr.Study`.
        inputs: By name, a distribution, an `sr.Conditional`, an `sr.RandomField`, or a number or
            a text for a constant.
        fails_above, fails_below: One or both. Each is a number, one for each component, or a dict
            of those by output. An output equal to its threshold is safe.
        system: How many components must fail: "any", "all" or a count. Or cut sets, which are
            lists of outputs that must fail together, such as `[["pump", "spare"], ["valve"]]`.
        response: A cheap function of what the model returns. The thresholds then apply to it.
        correlation: Pearson correlations in physical units, such as `{("load", "span"): 0.4}`.
        copula: One of `sr.copulas`, or a list of them on separate inputs.
        crash_means: What a run with no output stands for, "failure" or "safe". Left unsaid,
            the interval covers both readings.
        noise: What noise in the outputs stands for. If "numerical", it is the solver's error, and
            the answer is for the output without it. If "physical", its randomness counts. Left
            unsaid, noise is detected, and the interval covers both readings.
        coarse: Cheaper versions of `model`, each with the cost of a run in runs of `model`, such
            as `[(coarse_model, 0.05)]`. They guide the surrogate, and need not agree with `model`.
    """

    def __init__(
        self,
        model: Callable[[np.ndarray], Any] | PointModel | None,
        inputs: Mapping[str, Any],
        *,
        fails_above: Any = None,
        fails_below: Any = None,
        system: Any = "any",
        response: Callable[[Any], Any] | None = None,
        correlation: Mapping[tuple[str, str], float] | None = None,
        copula: Copula | Sequence[Copula] | None = None,
        crash_means: Literal["failure", "safe"] | None = None,
        noise: Literal["numerical", "physical"] | None = None,
        coarse: Sequence[tuple[Any, float]] | None = None,
    ) -> None:
        self.event = Event(fails_above, fails_below, system, response)
        if not (model is None or callable(model) or isinstance(model, PointModel)):
            raise InputError(f"model must be a function of an (n, d) array, not {model!r}.")
        if crash_means not in (None, "failure", "safe"):
            raise unknown_name("crash_means", crash_means, ["failure", "safe"])
        if noise not in (None, "numerical", "physical"):
            raise unknown_name("noise", noise, ["numerical", "physical"])
        self.model, self.crash_means, self.noise = model, crash_means, noise
        self.fails_above, self.fails_below = fails_above, fails_below
        self.system, self.response = system, response
        self.space = InputSpace(inputs, correlation, copula)
        self.inputs = dict(inputs)
        self.coarse = checked_coarse(coarse, model, tuple(self.inputs))
        if self.coarse:
            require_one_exact_number(self.event, noise, [model, *(e.model for e in self.coarse)])
        if isinstance(model, PointModel):
            model.check(tuple(self.inputs))

    def __repr__(self) -> str:
        return f"Problem({', '.join(self.inputs)}; fails {self.event})"

    @property
    def side(self) -> str:
        return self.require_one_threshold("side")[0]

    @property
    def threshold(self) -> float:
        return self.require_one_threshold("threshold")[1]

    def require_one_threshold(self, purpose: str) -> tuple[str, float]:
        if self.event.single is None:
            raise InputError(
                f"{purpose} needs one threshold on one side, and this problem fails {self.event}. "
                "Give a threshold to one output only, or bring them to one scale with response."
            )
        return self.event.single

    def oriented(self, y: Values) -> Values:
        """Outputs signed so that lower is worse. It is its own inverse."""
        return y if self.side == "below" else -y

    def margin(self, y: Any) -> Any:
        """The limit state: negative exactly where the outputs `y` are a failure.

        With many outputs, only its sign can be compared between two calls.
        """
        if not isinstance(y, Mapping) and np.ndim(y) < 2 and self.event.is_plain(Layout()):
            return self.oriented(y - self.threshold)
        return Gauge(self.event)(y)
