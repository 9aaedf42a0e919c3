"""The three ways in: `estimate`, `quantile`, and `Study` for runs made by hand."""

from collections.abc import Container, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from os import PathLike
from typing import Any, Self

import numpy as np
import torch

from surrogate_rare.active_learning.answer import Answer
from surrogate_rare.active_learning.curve import Thresholds, solve_along
from surrogate_rare.active_learning.dispatcher import Asked, Dispatcher
from surrogate_rare.active_learning.loop import Loop
from surrogate_rare.active_learning.method import ActiveLearning
from surrogate_rare.errors import InputError, require_count, require_fraction, warn
from surrogate_rare.estimators.base import Estimator
from surrogate_rare.job import Job, Method, Settings
from surrogate_rare.methods import (
    refuse_if_blind_to_coarse,
    refuse_if_misled_by_noise,
    resolve_method,
)
from surrogate_rare.problem import Problem
from surrogate_rare.progress import Progress, reporter
from surrogate_rare.result import Result
from surrogate_rare.simulators.evaluator import Evaluator
from surrogate_rare.simulators.gradient_checks import missing_gradients
from surrogate_rare.simulators.gradients import Differentiated, gives_gradient, with_slopes
from surrogate_rare.simulators.levels import NO_GRADIENTS, checked_levels, require_one_number
from surrogate_rare.simulators.runs import Runs
from surrogate_rare.simulators.withdrawal import identities
from surrogate_rare.studies.repeats import amend_gradients, corrections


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
    target: float | None = None,
    target_beta: float | None = None,
    thresholds: Sequence[float] | Mapping[str, Sequence[float]] | None = None,
) -> Result:
    """The probability that `problem` fails, with a 95 % interval.

    Args:
        method: A name, or a configured method.
        budget: A hard cap on simulator calls, with those of coarse models at their cost. Left out,
            it is 400 for a surrogate method and 100,000 for a sampling one.
        rtol: The result has converged once its interval is within this share of the estimate.
        seed: The same seed gives the same result. `None` draws one, which the result reports.
        batch_size: How many points to run at a time. By default, one for each worker.
        workers: How many runs to make at once on this machine.
        executor: Or any `concurrent.futures.Executor`, or a Dask client, to make them.
        journal: A file that keeps every run the moment it returns. Running again resumes from it.
        device: Where the tensors live. The model always receives NumPy arrays.
        progress: `True`, `False`, or a function of each step. By default, shown on a terminal.
        verify: Spend this many of the budget's runs on checking a surrogate's answer, without bias.
        target, target_beta: The highest probability allowed, or the lowest reliability index. A
            surrogate method stops once the result can say whether it `meets_target`.
        thresholds: Others to answer for too, as the result's `curve`. In a system, those of one
            output by name.
    """
    return _solve(
        problem, method, budget, workers, executor, journal, progress,
        rtol=rtol, seed=seed, batch_size=batch_size, device=device, verify=verify,
        target=target, target_beta=target_beta, thresholds=thresholds,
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
    thresholds: Any = None,
    **options: Any,
) -> Result:
    _require_problem(problem)
    solver, name = resolve_method(method)
    refuse_if_misled_by_noise(solver, name, problem.noise)
    refuse_if_blind_to_coarse(solver, name, problem)
    solver = with_verify(solver, name, verify)
    settings = Settings.checked(
        budget=solver.default_budget if budget is None else budget, **options
    )
    curve = (
        None if thresholds is None else checked_thresholds(problem, thresholds, solver, settings)
    )
    with (
        reporter(progress, settings.budget) as report,
        Evaluator(
            problem,
            budget=settings.budget,
            workers=workers,
            executor=executor,
            journal=journal,
            seed=settings.seed,
        ) as evaluator,
    ):
        job = Job(evaluator, settings, name, report)
        if curve and isinstance(solver, ActiveLearning):
            return solve_along(curve, solver.parts, job)
        return solver.solve(job)


def with_verify(solver: Method, name: str, verify: int | None) -> Method:
    if verify is None:
        return solver
    if not isinstance(solver, ActiveLearning):
        raise InputError(f"verify checks a surrogate, and {name!r} has none. Leave it out.")
    return replace(solver, verify=verify)


def checked_thresholds(
    problem: Problem, given: Any, solver: Method, settings: Settings
) -> Thresholds:
    if settings.probability is not None:
        raise InputError("A quantile has no threshold, so it takes no thresholds.")
    if not isinstance(solver, ActiveLearning) or solver.verify:
        raise InputError("thresholds needs a surrogate method such as 'auto', and no verify.")
    return Thresholds(problem, given)


def _require_problem(problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be an sr.Problem, not {problem!r}.")


class Study:
    """The active-learning loop, driven by hand.

        study = sr.Study(problem, budget=200)
        while not study.finished:
            x = study.ask(4)
            study.tell(x, run_my_solver(x))
        study.result()

    With `probability`, it looks for that quantile. The other options are those of `estimate`.
    `ask` and `pending` are for the full model. To use coarse models too, see `ask_with_levels`.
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
        target: float | None = None,
        target_beta: float | None = None,
    ) -> None:
        _require_problem(problem)
        solver, name = resolve_method(method)
        if not isinstance(solver, ActiveLearning):
            raise InputError(f"method {name!r} cannot be driven by hand. Use sr.estimate for it.")
        if solver.verify and not getattr(journal, "read_only", False):
            raise InputError("verify, which meta-is uses, cannot be driven by hand. Leave it out.")
        refuse_if_blind_to_coarse(solver, name, problem)
        settings = Settings.checked(
            budget=budget, rtol=rtol, seed=seed, device=device, probability=probability,
            target=target, target_beta=target_beta,
        )  # fmt: skip
        self.problem = problem
        self._evaluator = Evaluator(problem, budget=settings.budget, journal=journal)
        self._answer: Answer | None = None
        try:
            self._job, self._solver = Job(self._evaluator, settings, name), solver
            self._start()
        except BaseException:  # or a notebook's traceback would keep the journal locked
            self.close()
            raise

    def _start(self) -> None:
        self._loop = Loop(self._solver.parts(self._job), self._job)
        self._dispatcher = Dispatcher(self._loop)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._evaluator.close()

    @property
    def finished(self) -> bool:
        """Whether it has converged or decided, spent its budget, or has nothing left to try."""
        return self._loop.finished

    @property
    def pending(self) -> np.ndarray:
        """The points asked for and not yet told, a row each. They count against the budget."""
        x, levels = self.pending_with_levels
        return x[levels == 0]

    @property
    def pending_with_levels(self) -> tuple[np.ndarray, np.ndarray]:
        """The same at all levels, as `ask_with_levels` gave them."""
        return self._shown(self._dispatcher.pending)

    def ask(self, n: int = 1) -> np.ndarray:
        """The next `n` points to run, a row each, in physical units; fewer as the budget ends.

        Points asked for and not yet told count as under way, and new ones keep clear of them.
        """
        x = self._dispatcher.ask_the_full_model(require_count("n", n))
        return self.problem.space.names.shown(x)

    def ask_with_levels(self, n: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """As `ask`, and the level of each: 0 for the full model, and k for the k-th coarse one."""
        return self._shown(self._dispatcher.ask(require_count("n", n)))

    def _shown(self, asked: Asked) -> tuple[np.ndarray, np.ndarray]:
        return self.problem.space.names.shown(asked.x), asked.levels

    def tell(
        self, x: Any, y: Any, gradient: Any = None, *, replace: bool = False, level: Any = None
    ) -> None:
        """Add finished runs, whether asked for or not. `y` is as a model returns it, NaN a crash.

        A run told before, with the same output, is skipped: a notebook's cell can be run again.
        With `replace`, one with another output at the same point is taken back, as by `forget`.
        `gradient` is as for `sr.with_gradient`, and may also come later, with the same `x` and `y`.
        `level` is that of all these runs, or of each. By default they are the full model's.
        """
        points = self.problem.space.as_points(x)
        self.problem.space.to_standard(points)  # refuses impossible values before any is kept
        is_pair = isinstance(y, tuple) and len(y) == 2 and not np.isscalar(y[1])
        if isinstance(y, Differentiated) or (is_pair and gives_gradient(self.problem.model)):
            y, gradient = y
        # One row and several numbers is more likely a slip than the first array of a study.
        is_array = np.ndim(x) < 2 or isinstance(y, Mapping) or self._evaluator.runs.layout.size > 1
        runs = (Runs.of_one if len(points) == 1 and is_array else Runs.of)(points, y, source="y")
        if level is None and self._dispatcher.awaits_coarse_runs_at(points):
            raise InputError(
                "A coarse run was asked for at one of these points. Say which model gave each "
                "output, as tell(x, y, level=levels) does."
            )
        levels = checked_levels(0 if level is None else level, len(runs), len(self.problem.coarse))
        if gradient is not None:
            return self._add_with_gradient(runs, gradient, replace)
        if levels.any():
            require_one_number(runs, int(levels.max()))
        for each in np.unique(levels).tolist():
            self._add(runs.take(levels == each), each, replace)

    def _add_with_gradient(self, runs: Runs, gradient: Any, replace: bool) -> None:
        if self.problem.coarse:
            raise InputError(NO_GRADIENTS)
        runs = with_slopes(runs, gradient, self.problem.space.names)
        self._add(runs, 0, replace)
        if amend_gradients(self._evaluator, runs, replace=replace):
            self._start()
        for warning in missing_gradients(runs, self.problem.space):
            warn(warning)

    def _add(self, runs: Runs, level: int, replace: bool) -> None:
        evaluator, ledger = self._evaluator, self._evaluator.ledgers[level]
        wrong, runs = corrections(self.problem, ledger.runs, runs) if replace else ([], runs)
        repeated = _are_among(runs, ledger.runs, but=wrong)
        new = runs.take(~repeated)
        if wrong:
            evaluator.withdraw(wrong, "replaced", lambda: ledger.record(new), level)
            return self._start()
        ledger.record(new)
        if repeated.any():  # unless it was asked for again, when the loop is waiting for it
            pending = self._dispatcher.pending
            waiting = {point.tobytes() for point in pending.x[pending.levels == level]}
            asked = np.array([point.tobytes() in waiting for point in runs.x], dtype=bool)
            ledger.record(runs.take(repeated & asked))

    def forget(self, *runs: int, reason: str = "forgotten") -> None:
        """Take runs back, by their numbers from 1, as warnings and reports give them.

        The journal keeps them on record, with the `reason`. The later runs move up in number.
        """
        if rows := [require_count("Each run's number", each) - 1 for each in runs]:
            self._evaluator.withdraw(rows, str(reason))
            self._start()

    def result(self) -> Result:
        """The best answer from the runs so far."""
        if self._answer is None or self._answer.origin is not self._loop.step:
            self._answer = Answer(self._loop)
        return self._answer.result()


def _are_among(runs: Runs, earlier: Runs, but: Container[int]) -> np.ndarray:
    known = {each for row, each in enumerate(identities(earlier)) if row not in but}
    is_narrower = {*runs.layout.names} <= {*earlier.layout.names}
    alike = runs.widened(earlier.layout) if is_narrower else runs
    return np.array([each in known for each in identities(alike)], dtype=bool)
