"""The runs of one level of a model: those of this study, and those that its journal held."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from surrogate_rare.errors import InputError
from surrogate_rare.problem import Problem
from surrogate_rare.simulators.earlier import EarlierRuns
from surrogate_rare.simulators.journal import JournalFile
from surrogate_rare.simulators.kept import KeptRuns
from surrogate_rare.simulators.models import takes_seed
from surrogate_rare.simulators.runs import KnownOutputs, Runs
from surrogate_rare.simulators.seeds import Seeds


class Ledger:
    """`cost` is that of one run of `model`, in runs of the full model."""

    def __init__(self, problem: Problem, model: Any, cost: float, level: int, seed: int) -> None:
        self.model, self.cost = model, cost
        self._space, self._is_noisy, self._seed = problem.space, bool(problem.noise), seed
        self._n_inputs = len(problem.space.names)
        self.is_seeded = takes_seed(model, problem.space.names, self._is_noisy)
        self.kept, self.outputs = KeptRuns(self._n_inputs), KnownOutputs()
        self.earlier: EarlierRuns | None = None
        self._journal: JournalFile | None = None
        self.stored_level, self._n_submitted = level, 0
        self._seeds = Seeds(seed, self.earlier_points)

    def open(self, journal: JournalFile, stored_level: int) -> None:
        """The journal knows this model as `stored_level`."""
        self._journal, self.stored_level = journal, stored_level
        if len(runs := journal.runs(stored_level)):
            self.earlier = EarlierRuns(
                self._space, runs, each_once=self.is_seeded or self._is_noisy
            )
            self.outputs.require(runs)
            self._seeds = Seeds(self._seed, runs.x)

    @property
    def runs(self) -> Runs:
        return self.kept.runs

    @property
    def earlier_points(self) -> np.ndarray:
        return self.earlier.runs.x if self.earlier else np.empty((0, self._n_inputs))

    def next_rows(self, n: int) -> np.ndarray:
        """The places of `n` more points among all those ever submitted."""
        self._n_submitted += n
        return np.arange(self._n_submitted - n, self._n_submitted)

    def seed_for(self, x: np.ndarray) -> int | None:
        return self._seeds.next_for(x) if self.is_seeded else None

    def adopt_earlier(self) -> None:
        earlier, self.earlier = self.earlier, None
        if earlier:
            self.count(earlier.possible(apart_from=self.runs.x))

    def commit(self, runs: Runs, replacing: np.ndarray | None = None) -> None:
        if self._journal and len(runs):
            self._journal.append(runs, replacing, self.stored_level)

    def count(self, runs: Runs) -> Runs:
        runs = runs.widened(self.outputs.layout)
        self.kept.add(runs)
        return runs

    def record(self, runs: Runs, replacing: np.ndarray | None = None) -> None:
        self.outputs.require(runs)
        self.commit(runs, replacing)
        self.count(runs)

    def withdraw(self, rows: Sequence[int], reason: str, then: Callable[[], None]) -> Runs:
        runs = self.runs
        for row in rows:
            if not 0 <= row < len(runs):
                raise InputError(f"There is no run {row + 1}. They count from 1 to {len(runs)}.")
        is_gone = np.isin(np.arange(len(runs)), rows)
        before, self.kept = self.kept, KeptRuns(self._n_inputs)
        self.kept.add(runs.take(~is_gone))
        try:
            if self._journal:
                self._journal.withdraw(runs.take(is_gone), reason, then, self.stored_level)
            else:
                then()
        except BaseException:
            self.kept = before
            raise
        return runs.take(is_gone)
