"""The answer, with everything needed to judge it."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, is_dataclass
from enum import StrEnum
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from surrogate_rare.inputs.columns import as_words

if TYPE_CHECKING:
    from surrogate_rare.problem import Problem

FORMAT_VERSION = 1

Interval = tuple[float, float]


class Status(StrEnum):
    CONVERGED = "converged"  # the interval is within the tolerance, and nothing speaks against it
    DECIDED = "decided"  # it lies on one side of the target, which is all that was asked
    BUDGET_SPENT = "budget_spent"  # the interval is still wider than the tolerance
    STOPPED = "stopped"  # wider too, but more runs would not help, or the method ended itself
    NO_FAILURE_FOUND = "no_failure_found"  # only the interval's upper end says anything
    UNRELIABLE = "unreliable"  # the method has reason to doubt its own answer; see the warnings
    APPROXIMATE = "approximate"  # the method has no error estimate
    IN_PROGRESS = "in_progress"


def is_below(interval: Interval | None, target: float) -> bool | None:
    """`None` unless the interval lies wholly on one side. The target itself is allowed."""
    if interval is None or not (interval[1] <= target or target < interval[0]):
        return None
    return bool(interval[1] <= target)


@dataclass(frozen=True)
class Step:
    """The estimate after `n_calls` runs. In a quantile study, `value` is the threshold so far."""

    n_calls: int
    probability: float
    interval: Interval | None
    value: float | None = None


@dataclass(frozen=True)
class DesignPoint:
    """The most likely failure point of one mode, with the mode's share of the probability."""

    inputs: Mapping[str, Any]
    beta: float  # its distance from the origin in standard normal space
    share: float


@dataclass(frozen=True, eq=False)
class Part:
    """One output of a system.

    Attributes:
        probability, interval: That it fails, or any of its components. `None` if the method
            cannot tell.
        share: Of the system's failures, those in which it fails too.
        locations: For an array, that share for each of its components.
    """

    probability: float | None
    interval: Interval | None
    share: float
    locations: np.ndarray | None = None


@dataclass(frozen=True)
class CurvePoint:
    """The answer for one of several thresholds. In a system, they are those of one `output`."""

    threshold: float
    probability: float
    interval: Interval | None
    status: Status
    output: str | None = None


@dataclass(frozen=True)
class CoarseLevel:
    """What was spent on one coarse model. Its `level` is its place in the problem's list, from 1.

    Attributes:
        unit_cost, cost: Of one run as it was declared, and of all. Both are in full runs.
        measured_cost: A run's mean time over that of a full run, if both were timed.
        in_use: Whether the final surrogate rests on it.
        crash: Why the last of its crashes happened, if there were any.
    """

    level: int
    unit_cost: float
    n_calls: int
    cost: float
    measured_cost: float | None = None
    in_use: bool = False
    n_crashes: int = 0
    crash: str | None = None


@dataclass(frozen=True)
class FailureSample:
    """Weighted points from the inputs' law given failure. The weights sum to 1."""

    points: Mapping[str, np.ndarray]
    weights: np.ndarray


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result:
    """A failure probability, or the threshold that has a given one.

    Attributes:
        probability: The estimate; from `sr.quantile`, the probability that was asked for.
        complement: Near 1, the chance of not failing, with the digits that `1 - probability`
            has lost. `None` unless the method estimated it.
        value: From `sr.quantile`, the threshold. Otherwise `None`.
        interval: The 95 % interval of the answer (`value` if there is one, else `probability`).
            `None` for a method without an error estimate.
        n_calls: The runs of the model itself. Those of its `coarse` models are counted there.
        method, seed, budget, rtol, target: The settings, by which it can be reproduced.
        points, outputs: The runs, in physical units and by input name. A crash has NaN for its
            output and its reason in `crashes`, by row. Of millions of runs, the first are kept.
        design_points: The most likely failure point of each mode found, largest share first.
        parts: With many outputs, each one that has a threshold, by name. An array with no name is
            "output".
        curve: With `thresholds`, the answer for each, the problem's own included, in rising order.
        details: Figures that only this method has.
    """

    probability: float
    interval: Interval | None
    status: Status
    n_calls: int
    method: str
    seed: int
    budget: int | None = None
    rtol: float | None = None
    target: float | None = None
    value: float | None = None
    complement: float | None = None
    warnings: tuple[str, ...] = ()
    design_points: tuple[DesignPoint, ...] = ()
    parts: Mapping[str, Part] = field(default_factory=dict)
    curve: tuple[CurvePoint, ...] = ()
    coarse: tuple[CoarseLevel, ...] = ()
    history: tuple[Step, ...] = ()
    points: Mapping[str, np.ndarray] = field(default_factory=dict)
    outputs: Any = field(default_factory=lambda: np.empty(0))
    n_crashes: int = 0
    crashes: Mapping[int, str] = field(default_factory=dict)
    details: Mapping[str, Any] = field(default_factory=dict)
    failure_sample: FailureSample | None = None
    surrogate: Any = None
    problem: "Problem | None" = None

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def cost(self) -> float:
        """What `budget` caps: `n_calls`, and the runs of coarse models at their costs."""
        return round(self.n_calls + sum(each.cost for each in self.coarse), 9)

    @property
    def meets_target(self) -> bool | None:
        """`None` if it is undecided, or there is no target."""
        if self.target is None or self.status not in (Status.CONVERGED, Status.DECIDED):
            return None
        return is_below(self.interval, self.target)

    @property
    def _has_estimate(self) -> bool:
        """Not until a few runs have given an output."""
        if self.value is not None:
            return not math.isnan(self.value) and self.interval != (-math.inf, math.inf)
        is_blank = self.probability == 0 and self.interval == (0, 1)
        return not (is_blank or math.isnan(self.probability))

    @property
    def beta(self) -> float:
        """The reliability index: the normal quantile with this probability above it."""
        if self.complement is not None:
            return float(special.ndtri(self.complement))
        return float(-special.ndtri(self.probability))

    def to_dict(self) -> dict[str, Any]:
        """Plain data under the field names. Numbers that are not finite become `None`."""
        names = (
            "probability", "value", "interval", "beta", "converged", "status", "warnings",
            "n_calls", "n_crashes", "method", "seed", "budget", "rtol", "design_points", "history",
            "points", "outputs", "crashes", "details", "parts", "target", "meets_target",
            "curve", "cost", "coarse",
        )  # fmt: skip
        return {"format_version": FORMAT_VERSION} | {n: plain(getattr(self, n)) for n in names}

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), allow_nan=False)

    def report(
        self,
        path: str | PathLike[str] = "report.html",
        *,
        title: str | None = None,
        units: Mapping[str, str] | None = None,
    ) -> Path:
        """Write one HTML page that opens offline, and return its path. It makes no runs.

        `units` labels the numbers, by input name and "output": `{"load": "N", "output": "mm"}`.
        """
        return _page().write_page(self, path, title=title, units=units)

    def _repr_html_(self) -> str:
        return _page().summary(self)

    def __repr__(self) -> str:
        if self.value is None:
            digits = ".4g" if self.probability >= 0.01 else ".3e"
            shown = _apart_from_one(self.probability, digits, self.complement)
            rows = [("Failure probability", f"{shown} (beta {self.beta:.2f})")]
            ends = [_apart_from_one(end, digits) for end in self.interval or ()]
        else:
            shown = _apart_from_one(self.probability, ".3g")
            rows = [("Threshold", f"{self.value:.6g} (probability {shown})")]
            ends = [f"{end:.6g}" for end in self.interval or ()]
        rows += [("95 % interval", " to ".join(ends) or "none: this method has no error estimate")]
        if not self._has_estimate:
            rows = [(rows[0][0], "no estimate yet")]
        if self.target is not None:
            word = {True: "met", False: "missed", None: "undecided"}[self.meets_target]
            rows.insert(0, (f"Target {self.target:.3g}", word))
        crashed = f", {self.n_crashes} crashed" if self.n_crashes else ""
        rows += [
            ("Status", self.status.replace("_", " ")),
            ("Simulator calls", f"{self.n_calls}{crashed} ({self.method}, seed {self.seed})"),
        ]
        rows += _rows_of_coarse(self)
        if self.details.get("verification_agrees"):
            low, high = self.details["verified_interval"]
            runs = self.details["verification_runs"]
            rows.append(("Check", f"{runs} true runs agree: {low:.4g} to {high:.4g}"))
        for at in self.curve:
            ends = [f"{end:.3e}" for end in at.interval or ()]
            rows.append((f"At {at.threshold:.6g} ", f"{at.probability:.3e} ({' to '.join(ends)})"))
        rows += _rows_of(self.parts)
        for number, point in enumerate(self.design_points[:4], 1):
            values = [f"{name} = {as_words(value, '.4g')}" for name, value in point.inputs.items()]
            shown = ", ".join(values[:5]) + (", ..." if len(values) > 5 else "")
            rows.append((f"Mode {number} ({point.share:.0%})", shown))
        rows += [("Warning", warning) for warning in self.warnings]
        return "\n".join(f"{label:<21}{text}" for label, text in rows)


def _apart_from_one(probability: float, digits: str, complement: float | None = None) -> str:
    rest = 1 - probability if complement is None else complement
    return f"1 - {rest:.3e}" if 0 < rest < 0.01 else f"{probability:{digits}}"


def _rows_of(parts: Mapping[str, Part]) -> list[tuple[str, str]]:
    rows = []
    for name, part in sorted(parts.items(), key=lambda item: -item[1].share)[:6]:
        words = []
        if len(parts) > 1:
            words += [] if part.probability is None else [f"{part.probability:.3e}"]
            words += [f"in {part.share:.0%} of failures"]
        if part.locations is not None and part.share:
            words += [f"most often at [{part.locations.argmax()}]"]
        rows += [(f"Part {name} ", ", ".join(words))] if words else []
    return rows


def _rows_of_coarse(result: Result) -> list[tuple[str, str]]:
    rows = []
    for each in result.coarse:
        words = [f"{each.n_calls} calls at {each.unit_cost:g} cost {each.cost:.4g}"]
        words += ["in use" if each.in_use else "not in use"]
        words += [f"{each.n_crashes} crashed ({each.crash})"] if each.n_crashes else []
        rows.append((f"Coarse model {each.level}", ", ".join(words)))
    return [*rows, ("Total cost", f"{result.cost:.5g} full runs")] if rows else []


def _page() -> Any:
    """The one import that runs against the layers: the page draws on all of them, so it is late."""
    from surrogate_rare.report import page

    return page


def plain(value: Any) -> Any:
    """`value` as data that strict JSON can hold."""
    if is_dataclass(value) and not isinstance(value, type):
        return plain(asdict(value))
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, StrEnum) else value
