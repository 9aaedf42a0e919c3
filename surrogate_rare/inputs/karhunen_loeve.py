"""The Karhunen-Loeve expansion of a field with unit variance, on a set of points."""

from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

MOST_TERMS = 500
MOST_ANCHORS = 2000  # of more points, so many stand for all (Nystrom's method)
ROUNDING = 1e-10  # of the largest term's variance: a term below it is noise
TIED = 1e-6

KERNELS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "exponential": lambda r: np.exp(-r),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 / 3 * r**2) * np.exp(-(5**0.5) * r),
    "gaussian": lambda r: np.exp(-(r**2)),
}


def expansion(points: np.ndarray, kernel: str) -> np.ndarray:
    """(terms, points), largest first. `points` are in units of the correlation length."""
    correlation, anchors = KERNELS[kernel], _anchors(points)
    variances, axes = linalg.eigh(correlation(cdist(anchors, anchors)))
    kept = np.flatnonzero(variances > ROUNDING * variances[-1])[::-1][: MOST_TERMS + 50]
    variances, axes = variances[kept], axes[:, kept]
    if len(anchors) == len(points):
        return _canonical((axes * np.sqrt(variances)).T)[:MOST_TERMS]
    blocks = np.array_split(points, 1 + len(points) // MOST_ANCHORS)
    shapes = np.vstack([correlation(cdist(each, anchors)) @ axes for each in blocks])
    shapes /= np.sqrt(variances)
    turn = linalg.eigh(shapes.T @ shapes)[1][:, ::-1]  # so that they are orthogonal on all points
    return _canonical((shapes @ turn).T)[:MOST_TERMS]


def _anchors(points: np.ndarray) -> np.ndarray:
    """Each is the farthest from those before it."""
    if len(points) <= MOST_ANCHORS:
        return points
    rows, gaps = [0], np.full(len(points), np.inf)
    while len(rows) < MOST_ANCHORS:
        np.minimum(gaps, cdist(points[rows[-1:]], points)[0], out=gaps)
        rows.append(int((gaps >= gaps.max() * (1 - TIED)).argmax()))
    return points[rows]


def _canonical(shapes: np.ndarray) -> np.ndarray:
    """The same on every machine, so that a journal's amplitudes keep their meaning.

    A library may give a term either sign, and may mix terms of equal variance, as on a square.
    """
    variances = np.square(shapes).sum(1)
    starts = 1 + np.flatnonzero(variances[1:] < variances[:-1] * (1 - TIED))
    places, found = 1 + np.arange(shapes.shape[1]), []
    for tied in np.split(shapes, starts):
        probes = 1 + np.sin(np.outer(np.sqrt(places), 100.0 + 37 * np.arange(len(tied))))
        turn, sizes = np.linalg.qr(tied @ probes)
        found.append((turn * np.copysign(1, sizes.diagonal())).T @ tied)
    return np.vstack(found)
