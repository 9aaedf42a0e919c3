"""The runs that a journal held when a study began: replayed, adopted, or made again as a check."""

import sys
from collections import defaultdict, deque
from collections.abc import Callable
from functools import cached_property
from pathlib import Path

import numpy as np

from surrogate_rare.errors import InputError
from surrogate_rare.inputs.columns import as_words
from surrogate_rare.inputs.space import InputSpace
from surrogate_rare.simulators.replay import KnownPoints
from surrogate_rare.simulators.runs import Runs

SAME_OUTPUT = 1e-6  # of an output's spread over the runs


class EarlierRuns:
    """With `each_once`, a point that is asked for twice takes two runs, as a noisy one must."""

    def __init__(self, space: InputSpace, runs: Runs, *, each_once: bool = False) -> None:
        self._space, self.runs, self._each_once = space, runs, each_once
        self._replayed = np.zeros(len(runs), dtype=bool)

    @cached_property
    def _points(self) -> KnownPoints:
        return KnownPoints(self._space, self.runs.x)

    @property
    def n_unused(self) -> int:
        size = len(self.runs) if self._each_once else self._points.n_distinct
        return size - int(self._replayed.sum())

    @cached_property
    def _unused(self) -> dict[int, deque[int]]:
        """The runs at each point, by the first of them."""
        found: dict[int, deque[int]] = defaultdict(deque)
        for row, first in enumerate(self._points.find(self.runs.x).tolist()):
            found[first].append(row)
        return found

    def replay(self, x: np.ndarray) -> tuple[np.ndarray, Runs]:
        """Which rows of `x` were run before, and those runs."""
        rows = self._points.find(x)
        if self._each_once:
            queues = map(self._unused.get, rows.tolist())
            rows = np.array([each.popleft() if each else -1 for each in queues], dtype=int)
        known = rows >= 0
        self._replayed[rows[known]] = True
        return known, self.runs.take(rows[known])

    def possible(self, apart_from: np.ndarray | None = None) -> Runs:
        """Those that the inputs can still give. A range or a constant may have changed since."""
        x = self.runs.x
        seen = set() if apart_from is None else {point.tobytes() for point in apart_from}
        fresh = np.array([point.tobytes() not in seen for point in x], dtype=bool)
        columns = dict(zip(self._space.names, x.T, strict=True))
        for name, value in self._space.constants.items():
            fresh &= np.isclose(columns[name], value, rtol=1e-6, atol=0)
        runs = self.runs.take(fresh)
        return runs.take(self._in_range(runs.x))

    def recheck(self, run: Callable[[np.ndarray, int], Runs], journal: Path) -> None:
        """Repeats the last good run, which a study usually makes near failure."""
        runs = self.possible()
        good = runs.take(~runs.crashed)
        if not len(good):
            print(f"Nothing to recheck: {journal} has no good run.", file=sys.stderr)
            return
        last = len(good) - 1
        seed = 0 if good.seeds is None else int(good.seeds[last])
        # A function of arrays has one seed for a call, so its first point is the one to repeat.
        first = int((good.seeds == seed).argmax()) if good.seeds is not None and seed else last
        then = good.take(np.array([first]))
        now = run(then.x, seed).widened(then.layout)
        values = self._space.names.point(then.x[0]).items()
        point = ", ".join(f"{name} = {as_words(value)}" for name, value in values)
        if now.crashes:
            raise InputError(
                f"recheck: the run at {point} worked for {journal}, and now crashed: "
                f"{now.crashes[0]}"
            )
        # By quartiles, lest one diverged run set the scale.
        spread, size = np.ptp(np.percentile(good.flat, [25, 75], axis=0), axis=0), abs(then.flat[0])
        allowed = SAME_OUTPUT * np.where(spread > 0, spread, size) + 1e-12 * size
        for column in np.flatnonzero(abs(now.flat[0] - then.flat[0]) > allowed)[:1]:
            raise InputError(
                f"recheck: at {point}, {then.layout.labels()[column]} is now "
                f"{now.flat[0, column]:.12g}, and {journal} has {then.flat[0, column]:.12g}. The "
                "model has changed, so give another journal. If that is only the solver's noise, "
                "go on without recheck."
            )
        print(f"Rechecked: the run at {point} comes out as in the journal.", file=sys.stderr)

    def _in_range(self, x: np.ndarray) -> np.ndarray:
        try:
            if len(x):
                self._space.to_standard(x)
        except InputError:
            if len(x) == 1:
                return np.zeros(1, dtype=bool)
            return np.concatenate([self._in_range(half) for half in np.array_split(x, 2)])
        return np.ones(len(x), dtype=bool)
