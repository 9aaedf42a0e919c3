"""Where calls of the model run: local workers, the user's executor, or a Dask cluster."""

from collections.abc import Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any

import numpy as np

from surrogate_rare.errors import InputError, SimulatorError, require_count
from surrogate_rare.simulators import pools
from surrogate_rare.simulators.models import BatchError, run_model
from surrogate_rare.simulators.runs import Runs

MAX_LOCAL_WORKERS = 1024


class Workers:
    """`count` local workers, or `executor`. With both, `count` says how many it can keep busy."""

    def __init__(
        self, models: Sequence[Any], names: Sequence[str], executor: Any, count: int | None
    ) -> None:
        self._count = count
        call = partial(run_level, models, names)
        if executor is not None:
            self._pool = pools.pool_on(executor, call)
        elif require_count("workers", count) > MAX_LOCAL_WORKERS:
            raise InputError(f"workers is {count}. The limit is {MAX_LOCAL_WORKERS}.")
        else:
            in_threads = all(getattr(model, "starts_own_process", False) for model in models)
            self._pool = (pools.Threads if in_threads else pools.Processes)(count or 1, call)

    @property
    def count(self) -> int:
        return self._count or self._pool.count

    def start(self, x: np.ndarray, seed: int | None, level: int) -> Future[Runs]:
        try:
            return self._pool.start((x, seed, level))
        except Exception as error:
            raise pools.workers_lost(error) from error

    def outcome(self, future: Future[Runs], x: np.ndarray) -> Runs:
        """A point that kills its worker is a crash. Any other fault is not the model's."""
        try:
            return future.result()
        except (InputError, SimulatorError):
            raise
        except Exception as error:
            if len(x) == 1 and isinstance(error, pools.WorkerDied):
                return Runs(x, np.full(1, np.nan), {0: "the worker process died"})
            raise pools.workers_lost(error) from error

    def close(self, *, interrupt: bool) -> None:
        """With `interrupt`, end the runs under way. The user's executor stays open."""
        self._pool.close(interrupt=interrupt)


def run_level(
    models: Sequence[Any], names: Sequence[str], call: tuple[np.ndarray, int | None, int]
) -> Runs:
    """`call` is the points, the seed and the level. No crash of a coarse model stops a study."""
    x, seed, level = call
    if not level:
        return run_model(models[0], names, x, seed)
    try:
        return run_model(models[level], names, x, seed)
    except BatchError as error:
        return Runs(x, np.full(len(x), np.nan), dict.fromkeys(range(len(x)), str(error)))
    except InputError as error:
        raise InputError(f"coarse model {level}: {error}") from None
