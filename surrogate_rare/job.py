"""One question put to one method: the settings, checked, and the simulator that serves it."""

import secrets
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch

from surrogate_rare.decision import against, checked_target
from surrogate_rare.errors import InputError, require_count, require_fraction
from surrogate_rare.event import Gauge
from surrogate_rare.inputs.extrapolation import extrapolations, unsupported_bounds
from surrogate_rare.inputs.space import InputSpace
from surrogate_rare.problem import Problem
from surrogate_rare.randomness import Random
from surrogate_rare.result import CoarseLevel, FailureSample, Result, Status, Step
from surrogate_rare.settling import hide_the_quantile, settled
from surrogate_rare.simulators.evaluator import COST_DIGITS, Evaluator
from surrogate_rare.simulators.runs import Runs
from surrogate_rare.tensors import resolve_device

RAREST = 1e-18  # the smallest probability that the methods and the inputs' maps are made for

_HIDDEN = (
    "The quantile lies where some runs gave only a bound, so no run shows it. Let the simulator go "
    "further, as with a longer transient."
)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What every method is told. `probability` is set when the question is a quantile."""

    budget: int | None
    rtol: float
    seed: int
    batch_size: int | None
    device: torch.device
    probability: float | None
    target: float | None = None

    @classmethod
    def checked(
        cls,
        *,
        budget: int | None,
        rtol: float = 0.05,
        seed: int | None = 0,
        batch_size: int | None = None,
        device: str | torch.device = "cpu",
        probability: float | None = None,
        target: float | None = None,
        target_beta: float | None = None,
    ) -> "Settings":
        target = checked_target(target, target_beta)
        if probability is not None and target is not None:
            raise InputError("A quantile has its probability given, so it takes no target.")
        if probability is not None:
            probability = require_fraction("probability", probability)
            if probability < RAREST:
                raise InputError(f"probability must be at least {RAREST:g}, not {probability!r}.")
        return cls(
            budget=None if budget is None else require_count("budget", budget),
            rtol=require_fraction("rtol", rtol),
            seed=secrets.randbits(32) if seed is None else require_count("seed", seed, 0),
            batch_size=None if batch_size is None else require_count("batch_size", batch_size),
            device=resolve_device(device),
            probability=probability,
            target=target,
        )


@dataclass(frozen=True)
class Job:
    evaluator: Evaluator
    settings: Settings
    method_name: str
    report: Callable[[Step], None] = lambda step: None
    asked: Problem | None = None  # in place of the evaluator's, from which only its event differs

    def __post_init__(self) -> None:
        if self.settings.probability is not None:
            self.problem.require_one_threshold("A quantile")

    @property
    def problem(self) -> Problem:
        return self.asked or self.evaluator.problem

    def random(self, *key: int | str) -> Random:
        return Random(self.settings.seed, self.settings.device).stream(*key)

    def result(
        self,
        rests_on: Mapping[str, FailureSample] | None = None,
        *,
        is_checked: bool = False,
        **answer: Any,
    ) -> Result:
        """A `Result` from a method's answer, with the runs and the settings filled in.

        `rests_on` names any samples, besides the answer's own failures, that decide the answer.
        `is_checked` lets a wide interval decide on a target.
        """
        runs, (n_crashes, crashes) = self.evaluator.runs, self.crashes()
        if rows := np.flatnonzero(runs.bounded).tolist():
            bounds = {row: str(runs.crashes[row]) for row in rows if row not in crashes}
            answer["details"] = {**answer.get("details", {}), "bounded_runs": bounds}
        answer["warnings"] = (*answer.get("warnings", ()), *self.evaluator.warnings)
        for name, field in self.problem.space.names.fields.items():
            answer["warnings"] += tuple(field.caveats(name))
        found = Result(
            n_calls=self.evaluator.n_calls,
            n_crashes=n_crashes,
            coarse=tuple(_spent_on_coarse_models(self.evaluator)),
            points=self.problem.space.columns(runs.x.copy()),
            outputs=runs.layout.unflatten(runs.flat.copy()),
            crashes=crashes,
            method=self.method_name,
            seed=self.settings.seed,
            budget=self.settings.budget,
            rtol=self.settings.rtol,
            problem=self.problem,
            **answer,
        )
        if found.value is not None and hide_the_quantile(runs, self.problem, found.value):
            found = replace(found, status=Status.UNRELIABLE, warnings=(_HIDDEN, *found.warnings))
        decided = against(self.settings.target, found, is_checked=is_checked)
        return _within_the_data(decided, self.problem.space, rests_on or {})

    def settled(self, runs: Runs) -> Runs:
        """With a stand-in for each bound that settles its run's outcome."""
        return settled(runs, self.problem, quantile=self.settings.probability is not None)[0]

    def crashes(self) -> tuple[int, dict[int, str]]:
        """How many runs leave it open whether the system failed, and why, for those kept."""
        runs = self.settled(self.evaluator.runs)
        count = self.evaluator.n_crashes - len(self.evaluator.runs.crashes) + len(runs.crashes)
        event = self.problem.event
        if event.is_plain(runs.layout) or not (count or event.response):
            return count, dict(runs.crashes)
        margins = Gauge(event, quantile=self.settings.probability is not None)(runs.y)
        rows = np.flatnonzero(np.isnan(margins)).tolist()
        crashes = {row: runs.crashes.get(row, "the response was not a number") for row in rows}
        return count - len(runs.crashes) + len(crashes), crashes

    def crash_warnings(self) -> tuple[str, ...]:
        evaluator, (count, crashes) = self.evaluator, self.crashes()
        open_ones = self.settled(evaluator.runs).crashes
        gaps = [reason for row, reason in open_ones.items() if row not in crashes]
        lacking = f"{len(gaps)} runs lacked an output that did not decide their outcome"
        notes = (f"{lacking} ({gaps[0]}).",) if gaps else ()
        if not count:
            return notes
        reading = {
            "failure": "They count as failures, as crash_means says.",
            "safe": "They count as safe, as crash_means says.",
            None: "The interval covers both readings of where they lie, failed and safe. "
            "If you know which holds, set crash_means to 'failure' or 'safe'.",
        }[self.problem.crash_means]
        reason = next(iter(crashes.values()), "reason not kept")
        return (f"{count} of {evaluator.n_calls} runs crashed ({reason}). {reading}", *notes)


def _spent_on_coarse_models(evaluator: Evaluator) -> Iterator[CoarseLevel]:
    def mean_seconds(runs: Runs) -> float:
        timed = runs.durations[np.isfinite(runs.durations) & ~runs.crashed]
        return float(timed.mean()) if len(timed) else 0.0

    for level, ledger in enumerate(evaluator.ledgers[1:], 1):
        own, full = mean_seconds(ledger.runs), mean_seconds(evaluator.runs)
        yield CoarseLevel(
            level,
            unit_cost=ledger.cost,
            n_calls=ledger.kept.n_runs,
            cost=round(ledger.kept.n_runs * ledger.cost, COST_DIGITS),
            measured_cost=own / full if own and full else None,
            n_crashes=ledger.kept.n_crashed,
            crash=next(map(str, reversed(list(ledger.runs.crashes.values()))), None),
        )


def _within_the_data(
    result: Result, space: InputSpace, samples: Mapping[str, FailureSample]
) -> Result:
    """No method can vouch for an answer that rests on an input's unmeasured tail."""
    own, modes = result.failure_sample, result.design_points
    if own is None and modes:
        points = space.columns(np.vstack([space.as_points(each.inputs) for each in modes]))
        own = FailureSample(points, np.array([each.share for each in modes]))
    doubts = [
        doubt
        for what, sample in {"likely failures": own, **samples}.items()
        if sample is not None
        for doubt in extrapolations(space, sample.points, sample.weights, what)
    ]
    status = result.status
    saw_none = status is Status.DECIDED and not result.probability
    if (status is Status.NO_FAILURE_FOUND or saw_none) and result.interval:
        doubts = doubts or unsupported_bounds(space, result.interval[1])
        status = Status.NO_FAILURE_FOUND if doubts else status
    elif doubts and status is not Status.IN_PROGRESS:
        status = Status.UNRELIABLE
    return replace(result, status=status, warnings=(*doubts, *result.warnings))


@runtime_checkable
class Method(Protocol):
    """Anything that can answer a job. It refuses what it cannot honour before the first run."""

    @property
    def default_budget(self) -> int: ...

    def solve(self, job: Job) -> Result: ...
