"""The three ways in: `estimate`, `quantile`, and `Study` for runs made by hand."""

from concurrent.futures import Executor
from dataclasses import replace
from os import PathLike
from typing import Any, Self

import numpy as np
import torch

from surrogate_rare.active_learning.answer import Answer
from surrogate_rare.active_learning.loop import Loop
from surrogate_rare.active_learning.method import ActiveLearning
from surrogate_rare.errors import InputError, require_count, require_fraction
from surrogate_rare.estimators.base import Estimator
from surrogate_rare.job import Job, Method, Settings
from surrogate_rare.methods import resolve_method
from surrogate_rare.problem import Problem
from surrogate_rare.progress import Progress, reporter
from surrogate_rare.result import Result
from surrogate_rare.simulators.evaluator import Evaluator
from surrogate_rare.simulators.runs import Runs


def estimate(
    problem: Problem,
    method: str | Method | Estimator = "auto",
    *,
    budget: int | None = None,
    rtol: float = 0.05,
    seed: int | None = 0,
    batch_size: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    journal: str | PathLike[str] | None = None,
    device: str | torch.device = "cpu",
    progress: Progress = None,
    verify: int | None = None,
) -> Result:
    """The probability that `problem` fails, with a 95 % interval.

    Args:
        method: A name, or a configured method.
        budget: A hard cap on simulator calls. Left out, it is 400 for a surrogate method and
            100,000 for a sampling one.
        rtol: The result has converged once its interval is within this share of the estimate.
        seed: The same seed gives the same result. `None` draws one, which the result reports.
        batch_size: How many points to run at a time. By default, one for each worker.
        workers: How many runs to make at once on this machine.
        executor: Or any `concurrent.futures.Executor`, or a Dask client, to make them.
        journal: A file that keeps every run the moment it returns. Running again resumes from it.
        device: Where the tensors live. The model always receives NumPy arrays.
        progress: `True`, `False`, or a function of each step. By default, shown on a terminal.
        verify: Spend this many of the budget's runs on checking a surrogate's answer, without bias.
    """
    return _solve(
        problem, method, budget, workers, executor, journal, progress,
        rtol=rtol, seed=seed, batch_size=batch_size, device=device, verify=verify,
    )  # fmt: skip


def quantile(
    problem: Problem,
    probability: float,
    method: str | Method | Estimator = "auto",
    **options: Any,
) -> Result:
    """The threshold with the given failure `probability`, as the result's `value`.

    The problem says on which side failure lies; its own threshold plays no part. The options are
    those of `estimate`, and `rtol` applies to the probability of the returned threshold.
    """
    if unknown := options.keys() - estimate.__kwdefaults__.keys():  # type: ignore[union-attr]
        raise TypeError(f"quantile() got an unexpected keyword argument {min(unknown)!r}")
    probability = require_fraction("probability", probability)
    return _solve(problem, method, probability=probability, **options)


def _solve(
    problem: Problem,
    method: str | Method | Estimator,
    budget: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    journal: str | PathLike[str] | None = None,
    progress: Progress = None,
    verify: int | None = None,
    **options: Any,
) -> Result:
    _require_problem(problem)
    solver, name = resolve_method(method)
    if verify is not None:
        if not isinstance(solver, ActiveLearning):
            raise InputError(f"verify checks a surrogate, and {name!r} has none. Leave it out.")
        solver = replace(solver, verify=verify)
    settings = Settings.checked(
        budget=solver.default_budget if budget is None else budget, **options
    )
    with (
        reporter(progress, settings.budget) as report,
        Evaluator(
            problem, budget=settings.budget, workers=workers, executor=executor, journal=journal
        ) as evaluator,
    ):
        return solver.solve(Job(evaluator, settings, name, report))


def _require_problem(problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be an sr.Problem, not {problem!r}.")


def _identities(runs: Runs) -> list[bytes]:
    return [row.tobytes() for row in np.column_stack([runs.x, runs.flat])]


class Study:
    """The active-learning loop, driven by hand.

        study = sr.Study(problem, budget=200)
        while not study.finished:
            x = study.ask(4)
            study.tell(x, run_my_solver(x))
        study.result()

    With `probability`, it looks for that quantile. The other options are those of `estimate`.
    """

    def __init__(
        self,
        problem: Problem,
        method: str | ActiveLearning = "auto",
        *,
        budget: int | None = None,
        rtol: float = 0.05,
        seed: int | None = 0,
        probability: float | None = None,
        journal: str | PathLike[str] | None = None,
        device: str | torch.device = "cpu",
    ) -> None:
        _require_problem(problem)
        solver, name = resolve_method(method)
        if not isinstance(solver, ActiveLearning):
            raise InputError(f"method {name!r} cannot be driven by hand. Use sr.estimate for it.")
        if solver.verify and not getattr(journal, "read_only", False):
            raise InputError("verify, which meta-is uses, cannot be driven by hand. Leave it out.")
        settings = Settings.checked(
            budget=budget, rtol=rtol, seed=seed, device=device, probability=probability
        )
        self.problem = problem
        self._evaluator = Evaluator(problem, budget=settings.budget, journal=journal)
        self._answer: Answer | None = None
        try:
            job = Job(self._evaluator, settings, name)
            self._loop = Loop(solver.parts(job), job)
        except BaseException:  # or a notebook's traceback would keep the journal locked
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._evaluator.close()

    @property
    def finished(self) -> bool:
        """Whether the study has converged, spent its budget, or has nothing left to try."""
        return self._loop.finished

    @property
    def pending(self) -> np.ndarray:
        """The points asked for and not yet told, a row each. They count against the budget."""
        return self.problem.space.names.shown(self._loop.pending)

    def ask(self, n: int = 1) -> np.ndarray:
        """The next `n` points to run, a row each, in physical units; fewer as the budget ends.

        Points asked for and not yet told count as under way, and new ones keep clear of them.
        """
        return self.problem.space.names.shown(self._loop.ask(require_count("n", n)))

    def tell(self, x: Any, y: Any) -> None:
        """Add finished runs, whether asked for or not. `y` is as a model returns it, NaN a crash.

        A run told before, with the same output, is skipped: a notebook's cell can be run again.
        """
        points = self.problem.space.as_points(x)
        self.problem.space.to_standard(points)  # refuses impossible values before any is kept
        runs = (Runs.of_one if len(points) == 1 else Runs.of)(points, y, source="y")
        earlier = self._evaluator.runs
        known = set(_identities(earlier))
        alike = (
            runs.widened(earlier.layout)
            if {*runs.layout.names} <= {*earlier.layout.names}
            else runs
        )
        repeated = np.array([each in known for each in _identities(alike)], dtype=bool)
        self._evaluator.record(runs.take(~repeated))
        if repeated.any():  # unless it was asked for again, when the loop is waiting for it
            waiting = {point.tobytes() for point in self._loop.pending}
            asked = np.array([point.tobytes() in waiting for point in runs.x], dtype=bool)
            self._evaluator.record(runs.take(repeated & asked))

    def result(self) -> Result:
        """The best answer from the runs so far."""
        if self._answer is None or self._answer.origin is not self._loop.step:
            self._answer = Answer(self._loop)
        return self._answer.result()
