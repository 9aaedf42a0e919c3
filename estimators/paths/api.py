"""`estimate` and `quantile` for a process."""

from concurrent.futures import Executor
from contextlib import ExitStack, closing
from os import PathLike
from typing import Any

from surrogate_rare.errors import InputError, require_fraction, unknown_name
from surrogate_rare.estimators.on_simulator import answer_of
from surrogate_rare.estimators.paths.importance import ImportanceSampling
from surrogate_rare.estimators.paths.independent import MonteCarlo, PeaksOverThreshold
from surrogate_rare.estimators.paths.resampling import WeightedResampling
from surrogate_rare.estimators.paths.splitting import GAISA, FixedLevels
from surrogate_rare.estimators.paths.work import Work, pool_for
from surrogate_rare.job import Settings
from surrogate_rare.process import Process
from surrogate_rare.result import Result
from surrogate_rare.simulators.journal import JournalFile

METHODS: dict[str, Any] = {
    "fixed-levels": FixedLevels,
    "gaisa": GAISA,
    "importance": ImportanceSampling,
    "monte-carlo": MonteCarlo,
    "peaks-over-threshold": PeaksOverThreshold,
    "weighted-resampling": WeightedResampling,
}


def estimate(
    process: Process,
    method: Any = "gaisa",
    *,
    budget: int = 100_000,
    rtol: float = 0.05,
    seed: int | None = 0,
    batch_size: int | None = None,
    executor: Executor | None = None,
    journal: str | PathLike[str] | None = None,
) -> Result:
    """The probability that `process` fails at some time, with a 95 % interval.

    Args:
        method: A name, or a configured method.
        budget: A hard cap on paths, pilots included. The result's `n_calls` counts paths too.
        batch_size: The most paths in a block. Blocks are independent: the executor runs them side
            by side, and the journal keeps each as it finishes.
    """
    settings = Settings.checked(budget=budget, rtol=rtol, seed=seed, batch_size=batch_size)
    return _solve(process, method, settings, executor, journal)


def quantile(
    process: Process,
    probability: float,
    method: Any = "gaisa",
    *,
    budget: int = 100_000,
    executor: Executor | None = None,
    journal: str | PathLike[str] | None = None,
    **options: Any,
) -> Result:
    """The threshold that the process passes with this `probability`, as the result's `value`.

    The process says on which side failure lies. The options are those of `estimate`.
    """
    for option in options.keys() - {"rtol", "seed", "batch_size"}:
        raise TypeError(f"quantile() got an unexpected keyword argument {option!r}")
    probability = require_fraction("probability", probability)
    settings = Settings.checked(budget=budget, probability=probability, **options)
    return _solve(process, method, settings, executor, journal)


def _solve(
    process: Process, method: Any, settings: Settings, executor: Any, journal: Any
) -> Result:
    if not isinstance(process, Process):
        raise InputError(f"process must be a paths.Process, not {process!r}.")
    if isinstance(method, str) and method in METHODS:
        method = METHODS[method]()
    name = next((key for key, kind in METHODS.items() if type(method) is kind), None)
    if name is None:
        raise unknown_name("method for a process:", method, METHODS)
    if settings.probability is not None and not hasattr(method, "quantile"):
        raise InputError(f"method {name!r} has no quantile. Use 'gaisa'.")
    if settings.budget is None:
        raise InputError("budget must be a number of paths, not None.")
    with ExitStack() as stack:
        pool = None if executor is None else pool_for(process, executor)
        if pool:
            stack.callback(pool.close, interrupt=False)
        file = None if journal is None else stack.enter_context(closing(JournalFile(journal)))
        work = Work(process, settings.budget, settings.seed, settings.batch_size, pool, file)
        if settings.probability is None:
            found = method.estimate(work)
        else:
            found = method.quantile(work, settings.probability)
    return Result(
        **answer_of(found, settings.rtol, -process.sign),  # a limit state is minus the score
        budget=settings.budget,
        rtol=settings.rtol,
        n_calls=work.n_calls,
        method=name,
        seed=settings.seed,
        details={**found.details, "failure_threshold": process.sign * process.failing_score},
    )
