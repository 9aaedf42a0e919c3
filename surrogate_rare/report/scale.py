"""One number a run for the plots to show, however many outputs and thresholds there are."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from surrogate_rare.event import SIGNS, Limits
from surrogate_rare.report.style import OUTPUT, Units, label
from surrogate_rare.result import Result
from surrogate_rare.simulators.layout import Layout


@dataclass(frozen=True, eq=False)
class Scale:
    """The system fails where its value is on this `side` of `threshold`.

    With one threshold on one output, the value is that output, or its deciding component. With
    several, it is how far all of them would have to be relaxed together to make the run safe. Each
    then moves in its own `steps`: hundredths of itself, or if any is 0, its output's spread.
    """

    side: str
    threshold: float
    limits: Limits | None = None  # `None` until a run has given a value
    table: np.ndarray | None = None  # of the runs: (n, limits), lower where it is worse
    steps: np.ndarray | None = None
    step_name: str = ""
    n_runs: int = 0

    @classmethod
    def of(cls, result: Result) -> Self:
        assert result.problem is not None
        event, n_runs = result.problem.event, len(_flat(result.outputs))
        limits, table = event.table(result.outputs) or (None, None)
        if event.single and (not limits or len(limits.by_output) == 1 or result.value is not None):
            side, given = event.single
            threshold = given if result.value is None else result.value
            return cls(side, threshold, limits, table, n_runs=n_runs)
        if limits is None or table is None:
            return cls("above", 0.0, step_name="% of its value", n_runs=n_runs)
        if limits.levels.all():
            steps, name = np.abs(limits.levels) / 100, "% of its value"
        else:
            spreads = np.ma.masked_invalid(table).std(axis=0).filled(0.0)
            steps, name = np.where(spreads > 0, spreads, 1.0), "spreads of its output"
        return cls("above", 0.0, limits, table, steps, name, n_runs)

    @property
    def is_relative(self) -> bool:
        return bool(self.step_name)

    @property
    def output(self) -> str:
        """The name under which `units` knows the value."""
        names = list(self.limits.by_output) if self.limits else []
        return names[0] if len(names) == 1 and names[0] else OUTPUT

    @property
    def values(self) -> np.ndarray:
        """Of the runs; NaN where the outcome is open."""
        if self.table is None:
            return np.full(self.n_runs, np.nan)
        return self.oriented(self.latents(self.table))

    @property
    def margins(self) -> np.ndarray:
        return self.oriented(self.values - self.threshold)

    def oriented(self, values: Any) -> Any:
        """Signed so that lower is worse. It is its own inverse."""
        return SIGNS[self.side] * values

    def latents(self, table: np.ndarray) -> np.ndarray:
        """(n, limits) -> the value, signed so that lower is worse."""
        assert self.limits is not None
        if self.steps is not None:
            return self.limits.joined((table - self.limits.levels) / self.steps)
        if len(self.limits) == 1:
            return table[:, 0]
        level = np.nan_to_num(self.oriented(self.threshold), posinf=0.0, neginf=0.0)
        return level + self.limits.joined(table - level)

    def unit(self, units: Units) -> str:
        if self.is_relative:
            return self.step_name
        return (units or {}).get(self.output) or (units or {}).get(OUTPUT, "")

    def label(self, units: Units) -> str:
        """For an axis of values."""
        if self.is_relative:
            return f"excess over the limit [{self.step_name}]"
        name = label(self.output, {self.output: self.unit(units)})
        if self.limits is None or len(self.limits) == 1:
            return name
        return f"{'worst' if self.limits.logic.is_series else 'deciding'} {name}"

    def threshold_label(self, units: Units) -> str:
        if self.is_relative:
            return f"every limit relaxed by [{self.step_name}]"
        return f"threshold of the {label(self.output, {self.output: self.unit(units)})}"


def threshold_of(result: Result) -> float | None:
    """The one that was asked about; or, for a quantile, the one that was found."""
    if result.problem is not None:
        return Scale.of(result).threshold
    return result.details.get("failure_threshold") if result.value is None else result.value


def _flat(outputs: Any) -> np.ndarray:
    return Layout.of(outputs).flatten(outputs)


def output_names(result: Result) -> set[str]:
    """Those of the model, of its response, and of the thresholds."""
    if result.problem is None:
        return set()
    given = [result.outputs, result.parts, *result.problem.event.thresholds.values()]
    return {name for each in given if isinstance(each, dict) for name in each}
