"""The runs that an evaluator holds in memory."""

import numpy as np

from surrogate_rare.simulators.layout import Layout
from surrogate_rare.simulators.runs import Runs

# Runs beyond these limits are counted and journalled, but not held.
KEPT_INPUT_VALUES = 2_000_000
KEPT_OUTPUT_VALUES = 25_000_000
KEPT_LONG_RUNS = 2000  # however long their outputs are: a surrogate learns from all of its runs


class KeptRuns:
    """Counts every run, and holds the first ones in arrays that double as they fill."""

    def __init__(self, n_inputs: int) -> None:
        self.n_runs = self.n_crashed = self.n_lost = 0
        self._n_inputs = n_inputs
        self._view: Runs | None = None
        self._start(Layout())

    @property
    def runs(self) -> Runs:
        """Views, which later runs leave as they are."""
        if self._view is None:
            x, flat, seconds, *slopes = (array[: self._n_held] for array in self._arrays)
            crashes = dict(self._crashes)
            self._view = Runs.from_flat(x, flat, self._layout, crashes, seconds, None, *slopes)
        return self._view

    def add(self, runs: Runs) -> None:
        """Their layout may be wider than that of the earlier runs, which are widened too."""
        if runs.layout != self._layout:
            if runs.layout.names != self._layout.names:
                self.n_crashed = self.n_runs  # they all lack the new output
            earlier = self.runs
            self._start(runs.layout)
            self._hold(earlier.take(np.arange(min(len(earlier), self._room))).widened(runs.layout))
        self._hold(runs)
        self.n_runs += len(runs)
        self.n_crashed += len(runs.crashes)
        self.n_lost += int(runs.lost.sum())

    def _start(self, layout: Layout) -> None:
        self._layout, self._n_held = layout, 0
        self._room = min(
            KEPT_INPUT_VALUES // self._n_inputs,
            max(KEPT_OUTPUT_VALUES // layout.size, KEPT_LONG_RUNS),
        )
        self._arrays = [np.empty((0, self._n_inputs)), np.empty((0, layout.size)), np.empty(0)]
        self._crashes: dict[int, str] = {}
        self._view = None

    def _hold(self, runs: Runs) -> None:
        start, end = self._n_held, min(self._n_held + len(runs), self._room)
        if end == start:
            return
        parts = [runs.x, runs.flat, runs.durations]
        if end * runs.slopes[0].size > KEPT_OUTPUT_VALUES:
            del self._arrays[len(parts) :]
        elif len(self._arrays) > len(parts) or runs.gradients is not None:
            if len(self._arrays) == len(parts):
                self._arrays.append(self.runs.slopes)
            parts.append(runs.slopes)
        for index, new in enumerate(parts):
            if end > len(held := self._arrays[index]):
                self._arrays[index] = np.empty((min(2 * end, self._room), *held.shape[1:]))
                self._arrays[index][:start] = held[:start]
            self._arrays[index][start:end] = new[: end - start]
        self._crashes |= {
            start + row: why for row, why in runs.crashes.items() if start + row < end
        }
        self._n_held, self._view = end, None
