"""Sets of runs that may come from a piece of their own."""

from collections.abc import Iterator

import numpy as np

from surrogate_rare.surrogates.pieces.propagation import Division

FEWEST_TO_SPLIT = 5  # runs, beyond one an input
MOST_SPLIT = 2  # pieces, at each try


def new_pieces(x: np.ndarray, y: np.ndarray, division: Division) -> Iterator[np.ndarray]:
    """The run that lies farthest below its piece, and parts of the pieces that fit worst."""
    yield division.errors(y).argsort()[:1]
    ranked = []
    for k, piece in enumerate(division.pieces):
        own = np.flatnonzero(division.owners == k)
        if (large := _far_larger(y[own])).any():
            yield own[large]
        if len(own) >= x.shape[1] + FEWEST_TO_SPLIT:
            misfit = np.median(division.stds[k, own]) / np.sqrt(piece.variances[0])
            ranked.append((len(own) * misfit**0.5, own))
    for _, own in sorted(ranked, key=lambda each: -each[0])[:MOST_SPLIT]:
        for chosen in _halves(x[own], y[own]):
            if 0 < chosen.sum() < len(own):
                yield own[chosen]


def _far_larger(y: np.ndarray) -> np.ndarray:
    """The values beyond a wide gap in their sizes, as those in other units lie."""
    sizes = np.sort(np.log(np.abs(y[y != 0])))[len(y) // 4 :]
    if len(sizes) < 2 or (gaps := np.diff(sizes)).max() < 1.5:
        return np.zeros(len(y), dtype=bool)
    return np.abs(y) > 1.01 * np.exp(sizes[gaps.argmax()])


def _halves(x: np.ndarray, y: np.ndarray) -> Iterator[np.ndarray]:
    """By a plateau, by failure, and by where the runs lie."""
    values, counts = np.unique(y, return_counts=True)
    if counts.max() > 2:
        yield y == values[counts.argmax()]
    yield y < 0
    along = x @ _bend(x, y)
    yield along > np.median(along)
    near = x[np.abs(y) <= np.quantile(np.abs(y), 0.7)]
    widest = np.linalg.svd(near - near.mean(0), full_matrices=False).Vh[0]
    yield (x - near.mean(0)) @ widest > 0


def _bend(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The direction along which the runs fall away from a plane most, on both sides."""
    centred = x - x.mean(0)
    product = centred @ centred.T / x.shape[1]
    weights = np.linalg.solve(4 + product + 0.05 * product**2 + 0.01 * np.eye(len(y)), y)
    return np.linalg.eigh((centred.T * weights) @ centred).eigenvectors[:, 0]
