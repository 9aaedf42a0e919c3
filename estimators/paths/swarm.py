"""Many paths advanced together. Every method moves them through `Swarm.run`."""

import math
from dataclasses import dataclass, fields
from typing import Any, Protocol

import numpy as np

from surrogate_rare.process import Process
from surrogate_rare.randomness import Random
from surrogate_rare.tensors import CPU, to_numpy, to_tensor

TRACE_POINTS = 64  # a path is remembered at this many times, however many steps it has
SHOWN_PATHS = 20


class Steering(Protocol):
    """Bends the noise of the paths in `rows`, and is told when they reach a new peak."""

    def bend(self, noise: np.ndarray, rows: np.ndarray, states: np.ndarray, index: int) -> None: ...

    def mark(self, rows: np.ndarray) -> None: ...


@dataclass
class Swarm:
    """A row a path. Paths may stand at different times."""

    states: np.ndarray
    indices: np.ndarray  # on the time grid
    peaks: np.ndarray  # the highest score so far
    weights: np.ndarray  # the probability that each stands for
    families: np.ndarray  # each one's forebear among the first, independent paths
    traces: np.ndarray

    @classmethod
    def started(cls, process: Process, size: int, random: Random) -> "Swarm":
        states = process.first_states(random.numpy.standard_normal((size, process.noise_width)))
        scores = process.score(states)
        traces = np.full((size, TRACE_POINTS), np.nan)
        traces[:, 0] = scores
        indices, weights = np.zeros(size, dtype=int), np.full(size, 1 / size)
        return cls(states, indices, scores, weights, np.arange(size), traces)

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, rows: np.ndarray) -> "Swarm":
        return Swarm(*(getattr(self, each.name)[rows] for each in fields(self)))

    def resampled(self, size: int, chances: np.ndarray, random: Random) -> "Swarm":
        """Copies in proportion to `chances`, with the weights that undo the favouring."""
        return self.copied(to_numpy(random.resample(to_tensor(chances, CPU), size)), chances)

    def copied(self, rows: np.ndarray, chances: np.ndarray) -> "Swarm":
        """Likewise, for `rows` that are drawn already."""
        copies = self[rows]
        copies.weights *= chances.sum() / (len(rows) * chances[rows])
        return copies

    def run(
        self,
        process: Process,
        random: Random,
        *,
        level: float = math.inf,
        until: int | None = None,
        steering: Steering | None = None,
    ) -> int:
        """Advance each path until its score passes `level`. Returns the steps that took in all."""
        until = process.n_steps if until is None else until
        waiting = np.flatnonzero((self.peaks <= level) & (self.indices < until))
        waiting = waiting[np.argsort(self.indices[waiting], kind="stable")]
        starts = self.indices[waiting]
        rows, states, peaks = waiting[:0], self.states[:0], self.peaks[:0]
        stride, joined, cost = _stride(process), 0, 0
        for index in range(int(starts[0]) if len(starts) else until, until):
            if joined < len(starts) and starts[joined] == index:
                new = waiting[joined : starts.searchsorted(index, "right")]
                joined += len(new)
                rows, peaks = np.concatenate([rows, new]), np.concatenate([peaks, self.peaks[new]])
                states = np.concatenate([states, self.states[new]])
            if not len(rows):
                continue
            noise = random.numpy.standard_normal((len(rows), process.noise_width))
            if steering:
                steering.bend(noise, rows, states, index)
            states = process.advance(states, index, noise)
            scores = process.score(states)
            cost += len(rows)
            if steering:
                steering.mark(rows[scores > peaks])
            np.maximum(peaks, scores, out=peaks)
            if (index + 1) % stride == 0:
                self.traces[rows, (index + 1) // stride] = scores
            if (passed := scores > level).any():
                self._park(rows[passed], states[passed], peaks[passed], index + 1)
                going = np.flatnonzero(~passed)
                rows, states, peaks = rows[going], states.take(going, axis=0), peaks[going]
        self._park(rows, states, peaks, until)
        return cost

    def _park(self, rows: np.ndarray, states: np.ndarray, peaks: np.ndarray, index: int) -> None:
        self.states[rows], self.peaks[rows], self.indices[rows] = states, peaks, index

    def shown(self, process: Process, random: Random) -> list[dict[str, Any]]:
        """A few paths drawn by weight, in the user's units, up to where each now stands."""
        if not self.weights.sum() > 0:
            return []
        drawn = np.unique(to_numpy(random.resample(to_tensor(self.weights, CPU), SHOWN_PATHS)))
        paths = []
        for row, last in zip(drawn, process.score(self.states[drawn]), strict=True):
            before = np.arange(0, self.indices[row], _stride(process))
            scores = np.append(self.traces[row, : len(before)], last)
            paths.append({
                "time": process.time(np.append(before, self.indices[row])).tolist(),
                "output": (process.sign * scores).tolist(),
                "failed": bool(self.peaks[row] > process.failing_score),
            })  # fmt: skip
        return paths


def _stride(process: Process) -> int:
    return math.ceil(process.n_steps / (TRACE_POINTS - 1))
