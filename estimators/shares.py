"""How a system's failures divide among its outputs, and along each array."""

from collections.abc import Callable

import numpy as np

from surrogate_rare.estimators.base import Estimate
from surrogate_rare.estimators.plain.monte_carlo import binomial_interval
from surrogate_rare.event import Limits
from surrogate_rare.result import Interval, Part


class Shares:
    """A tally over weighted points at which the system fails."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._by_limit = np.zeros(len(limits))
        self._by_output = dict.fromkeys(limits.by_output, 0.0)
        self._total = self._squares = 0.0

    def add(self, failed: np.ndarray, weights: np.ndarray) -> None:
        """`failed` says which limits fail at each point, (n, limits)."""
        self._by_limit += weights @ failed
        for name, own in self._limits.by_output.items():
            self._by_output[name] += float(weights @ failed[:, own[0] : own[-1] + 1].any(axis=1))
        self._total += float(weights.sum())
        self._squares += float(weights @ weights)

    def of(self, name: str) -> float:
        return min(self._by_output[name] / self._total, 1.0) if self._total else 0.0

    def parts(
        self,
        estimate: Estimate,
        probability: Callable[[str], tuple[float, Interval] | None] = lambda name: None,
    ) -> dict[str, Part]:
        """`probability` may know more of an output than its share of the `estimate` says."""
        limits, parts = self._limits, {}
        along = np.bincount(limits.columns, self._by_limit, limits.layout.size) / (self._total or 1)
        for name in limits.by_output:
            is_whole = len(limits.by_output) == 1 and (limits.logic.is_series or not name)
            found = (estimate.probability, estimate.interval) if is_whole else probability(name)
            locations = along[limits.layout.columns[name]]
            parts[name or "output"] = Part(
                *(found or self._by_share(name, estimate)),
                share=self.of(name),
                locations=locations if len(locations) > 1 else None,
            )
        return parts

    def _by_share(self, name: str, estimate: Estimate) -> tuple[float | None, Interval | None]:
        """Unless any failure is the system's, a part also fails where the sample has no points."""
        if not self._limits.logic.is_series:
            return None, None
        share, size = self.of(name), self._total**2 / self._squares if self._squares else 0
        if estimate.interval is None:
            return (share * estimate.probability if size else None), None
        size = max(round(size), 1) if size else 0
        low, high = binomial_interval(round(share * size), size) if size else (0.0, 1.0)
        ends = min(low, share) * estimate.interval[0], max(high, share) * estimate.interval[1]
        return share * estimate.probability, ends
