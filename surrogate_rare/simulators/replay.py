"""Recognising points that were run before, though another processor rounds them otherwise."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from surrogate_rare.errors import InputError
from surrogate_rare.inputs.space import InputSpace

# In standard deviations: far below any finite difference, and far above any rounding.
SAME_POINT = 1e-8
_LAST_BITS = 8 * np.finfo(float).eps
_NEARBY = 1e-5  # of a column's spread or size; only such neighbours are looked at closely


class KnownPoints:
    """Physical points, to be looked up within rounding."""

    def __init__(self, space: InputSpace, x: np.ndarray) -> None:
        self._space, self._x = space, x
        keys = _as_keys(x)
        self._order = np.argsort(keys, kind="stable")
        self._keys = keys[self._order]

    @cached_property
    def n_distinct(self) -> int:
        return int(np.count_nonzero(self._keys[1:] != self._keys[:-1])) + bool(len(self._x))

    def find(self, x: np.ndarray) -> np.ndarray:
        """For each row of `x`, the known row that is the same point, or -1."""
        if not len(self._x) or not len(x):
            return np.full(len(x), -1)
        keys = _as_keys(x)
        place = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        rows = np.where(self._keys[place] == keys, self._order[place], -1)
        if len(rest := np.flatnonzero((rows < 0) & np.isfinite(x).all(axis=1))):
            tree, scale, indexed = self._index
            nearest = tree.query(x[rest] / scale, p=np.inf, distance_upper_bound=_NEARBY)[1]
            rest, nearest = rest[nearest < tree.n], indexed[nearest[nearest < tree.n]]
            same = self._same(x[rest], self._x[nearest])
            rows[rest[same]] = nearest[same]
        return rows

    @cached_property
    def _index(self) -> tuple[KDTree, np.ndarray, np.ndarray]:
        first = self._order[np.append(True, self._keys[1:] != self._keys[:-1])]
        indexed = first[np.isfinite(self._x[first]).all(axis=1)]
        x = self._x[indexed]
        size = np.abs(x).max(axis=0, initial=0)
        scale = np.maximum(size - np.abs(x).min(axis=0, initial=np.inf), 1e-3 * size)
        scale[scale == 0] = 1
        return KDTree(x / scale, balanced_tree=False), scale, indexed

    def _same(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Judged in standard normal space: near the end of a range, a hair is a long way."""
        equal = np.isclose(one, other, rtol=_LAST_BITS, atol=0)
        same = equal.all(axis=1)
        is_constant = np.array([name in self._space.constants for name in self._space.names])
        steady = np.isclose(one[:, is_constant], other[:, is_constant], rtol=1e-12, atol=0)
        unsure = np.flatnonzero(~same & steady.all(axis=1))
        # An input that did not move is held fixed, since some cannot be mapped back exactly.
        other = np.where(equal, one, other)
        same[unsure] = self._distance(one[unsure], other[unsure]) <= SAME_POINT
        return same

    def _distance(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        if not len(one):
            return np.empty(0)
        try:
            return np.abs(self._space.to_standard(one) - self._space.to_standard(other)).max(axis=1)
        except InputError:  # a point on or past the end of a range
            if len(one) == 1:
                return np.full(1, np.inf)
            halves = zip(np.array_split(one, 2), np.array_split(other, 2), strict=True)
            return np.concatenate([self._distance(*half) for half in halves])


def _as_keys(x: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(x, dtype=float).view(f"V{8 * x.shape[1]}")[:, 0]
