"""One run of a comparison, and the figures of a method over its seeds."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from surrogate_rare.comparison.statistics import bootstrap
from surrogate_rare.result import Interval, Status, Step


@dataclass(frozen=True, kw_only=True)
class Run:
    """One method on one problem with one seed. A run that raised has `error`, and NaN."""

    problem: str
    method: str
    seed: int
    reference: float | None
    probability: float = math.nan
    interval: Interval | None = None
    status: Status | None = None
    n_calls: int = 0
    seconds: float = 0.0  # of the processor, the model's included
    history: tuple[Step, ...] = ()
    error: str | None = None


@dataclass(frozen=True, kw_only=True)
class Row:
    """One method on one problem, over the seeds. A figure that cannot be computed is `None`.

    Attributes:
        relative_bias: (mean - reference) / reference, with the standard error `bias_error`.
        relative_error: The standard deviation of the estimates over their mean.
        median_error: The median of |estimate - reference| / reference.
        efficiency: The calls that Monte Carlo needs for that relative error, over `mean_calls`.
        coverage: The share of runs whose interval holds the reference.
        rank, calls_rank: Its mean place among the methods on the same seed, by error and by calls.

    A figure's `_low` and `_high` are the ends of its 95 % bootstrap interval over the seeds.
    """

    problem: str
    method: str
    n_runs: int
    n_errors: int
    reference: float | None
    mean: float | None = None
    mean_calls: float | None = None
    relative_bias: float | None = None
    bias_error: float | None = None
    relative_error: float | None = None
    median_error: float | None = None
    efficiency: float | None = None
    coverage: float | None = None
    converged: float | None = None
    seconds: float | None = None
    mean_calls_low: float | None = None
    mean_calls_high: float | None = None
    median_error_low: float | None = None
    median_error_high: float | None = None
    rank: float | None = None
    rank_low: float | None = None
    rank_high: float | None = None
    calls_rank: float | None = None
    calls_rank_low: float | None = None
    calls_rank_high: float | None = None

    @classmethod
    def of(cls, runs: list[Run]) -> "Row":
        done, reference = [run for run in runs if run.error is None], runs[0].reference
        figures: dict[str, Any] = {}
        if done:
            estimates = np.array([run.probability for run in done])
            mean, calls = float(estimates.mean()), float(np.mean([run.n_calls for run in done]))
            figures |= {
                "mean": mean,
                "converged": sum(run.status is Status.CONVERGED for run in done) / len(done),
                "seconds": float(np.mean([run.seconds for run in done])),
            }
            figures |= bootstrap("mean_calls", [[run.n_calls for run in done]], np.mean)
            spread = float(estimates.std(ddof=1)) if len(done) > 1 else None
            if spread is not None and mean > 0:
                figures["relative_error"] = error = spread / mean
                if error > 1e-12 and calls:
                    truth = reference or mean
                    figures["efficiency"] = (1 - truth) / (truth * error**2) / calls
            if reference is not None:
                figures["relative_bias"] = mean / reference - 1
                figures |= bootstrap("median_error", [np.abs(estimates / reference - 1)], np.median)
                if spread is not None:
                    figures["bias_error"] = spread / reference / math.sqrt(len(done))
                if intervals := [run.interval for run in done if run.interval]:
                    held = sum(low <= reference <= high for low, high in intervals)
                    figures["coverage"] = held / len(done)
        return cls(
            problem=runs[0].problem,
            method=runs[0].method,
            n_runs=len(done),
            n_errors=len(runs) - len(done),
            reference=reference,
            **figures,
        )
