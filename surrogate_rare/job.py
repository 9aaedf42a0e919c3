"""One question put to one method: the settings, checked, and the simulator that serves it."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import torch

from surrogate_rare.errors import require_count, require_fraction
from surrogate_rare.problem import Problem
from surrogate_rare.randomness import Random
from surrogate_rare.result import Result, Step
from surrogate_rare.simulators.evaluator import Evaluator
from surrogate_rare.tensors import resolve_device


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What every method is told. `probability` is set when the question is a quantile."""

    budget: int | None
    rtol: float
    seed: int
    batch_size: int | None
    device: torch.device
    probability: float | None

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
    ) -> "Settings":
        if probability is not None:
            probability = require_fraction("probability", probability)
        return cls(
            budget=None if budget is None else require_count("budget", budget),
            rtol=require_fraction("rtol", rtol),
            seed=secrets.randbits(32) if seed is None else require_count("seed", seed, 0),
            batch_size=None if batch_size is None else require_count("batch_size", batch_size),
            device=resolve_device(device),
            probability=probability,
        )


@dataclass(frozen=True)
class Job:
    evaluator: Evaluator
    settings: Settings
    method_name: str
    report: Callable[[Step], None] = lambda step: None

    @property
    def problem(self) -> Problem:
        return self.evaluator.problem

    def random(self, *key: int | str) -> Random:
        return Random(self.settings.seed, self.settings.device).stream(*key)

    def result(self, **answer: Any) -> Result:
        """A `Result` from a method's answer, with the runs and the settings filled in."""
        runs = self.evaluator.runs
        answer["warnings"] = (*answer.get("warnings", ()), *self.evaluator.warnings)
        return Result(
            n_calls=self.evaluator.n_calls,
            n_crashes=self.evaluator.n_crashes,
            points=self.problem.space.columns(runs.x.copy()),
            outputs=runs.y.copy(),
            crashes=dict(runs.crashes),
            method=self.method_name,
            seed=self.settings.seed,
            budget=self.settings.budget,
            rtol=self.settings.rtol,
            problem=self.problem,
            **answer,
        )

    def crash_warnings(self) -> tuple[str, ...]:
        evaluator = self.evaluator
        if not evaluator.n_crashes:
            return ()
        reading = {
            "failure": "They count as failures, as crash_means says.",
            "safe": "They count as safe, as crash_means says.",
            None: "The interval covers both readings of where they lie, failed and safe. "
            "If you know which holds, set crash_means to 'failure' or 'safe'.",
        }[self.problem.crash_means]
        reason = next(iter(evaluator.runs.crashes.values()), "reason not kept")
        return (f"{evaluator.n_crashes} of {evaluator.n_calls} runs crashed ({reason}). {reading}",)


@runtime_checkable
class Method(Protocol):
    """Anything that can answer a job. It refuses what it cannot honour before the first run."""

    @property
    def default_budget(self) -> int: ...

    def solve(self, job: Job) -> Result: ...
