"""An output that jumps: one smooth piece on each side of an edge, which is learned too.

The edge is where a third process changes sign. A run shows only its sign, by the piece that gave
the run, so expectation propagation treats every run as a bound on it.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from surrogate_rare.surrogates.pieces.propagation import (
    TYPICAL_LOG_RATIOS,
    Division,
    Piece,
    all_left_out,
    moments_after,
)

STARTS = 60  # of the search for the sides
# Of a plane's variance: the share of noise, and ten times that of each other term. A trend so stiff
LOOSENESS = (1e-2, 1e-4)  # cannot bend to follow a jump, and the stiffer one shows a smaller jump
BY_CHANCE = 4.0  # a step fitted to normal errors divides their variance by 2.75
SURE_JUMP = 10.0  # standard deviations
EDGE_NOISE = 1e-7
EDGE_ROUNDS = 3  # for each of the pieces'
CLEAR = 3.0  # nats by which a run's value must favour a piece, to say anything of the edge
MOST_DOUBT = 7.0  # nats that the edge may hold against a run's value
SIGNS = np.array([[1.0], [-1.0]])  # of the edge's process, on the side of each piece


def sides_of_a_step(parts: np.ndarray, y: np.ndarray) -> np.ndarray | None:
    """The runs that lie a constant above the trend of the others, if that explains enough."""
    bends = parts[1:].sum(0) / 10 + np.eye(len(y))
    steps = (_step(np.linalg.inv(parts[0] + each * bends), parts[0], y) for each in LOOSENESS)
    left, is_upper = min(steps, key=lambda step: step[0])
    return is_upper if left < 1 / BY_CHANCE else None


def _step(precision: np.ndarray, plane: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
    """The share of the misfit that the best step leaves, and the runs on its upper side."""
    pull, own, rows = precision @ y, precision.diagonal(), np.arange(STARTS)
    rng = np.random.default_rng(len(y))
    planes = rng.normal(size=(STARTS, len(y))) @ (plane - plane.mean(0)).T
    scores = np.where(rows[:, None] % 2, planes, pull + rng.normal(0, pull.std() / 2, planes.shape))
    cuts = np.sort(scores)[rows, rng.integers(len(y) // 8, len(y) - len(y) // 8 - 1, STARTS)]
    sides = np.where(scores > cuts[:, None], 1.0, -1.0)
    for _ in range(len(y)):  # each start flips the run that explains most
        pushed = sides @ precision
        along, size = (sides @ pull)[:, None], (sides * pushed).sum(1, keepdims=True)
        explained = (along**2 / size)[:, 0]
        flipped = (along - 2 * sides * pull) ** 2 / (size - 4 * sides * pushed + 4 * own)
        if not (gains := flipped.max(1) > explained * (1 + 1e-9)).any():
            break
        sides[gains, flipped.argmax(1)[gains]] *= -1
    best = int(explained.argmax())
    return 1 - explained[best] / (y @ pull), sides[best] * along[best] > 0


def has_a_gap(division: Division, y: np.ndarray) -> bool:
    """Whether the side with fewer runs lies clear of the other's piece, with no run between."""
    larger = int(division.shares.sum(1).argmax())
    if not (others := division.owners != larger).any():
        return False
    jumps = (y - division.means[larger])[others]
    jumps *= np.sign(np.median(jumps))
    return bool(
        (jumps > np.maximum(SURE_JUMP * division.stds[larger, others], jumps.max() / 2)).all()
    )


def pieces_of(y: np.ndarray, is_upper: np.ndarray) -> list[Piece]:
    """A start for `divide`: the two pieces, then the edge."""
    variances = np.r_[np.exp(TYPICAL_LOG_RATIOS[:-1]), EDGE_NOISE]
    edge = Piece(variances, np.arange(len(y)), np.where(is_upper, 1.0, -1.0), np.ones(len(y)))
    return [*(Piece.through(y, np.flatnonzero(own)) for own in (is_upper, ~is_upper)), edge]


def divide(parts: np.ndarray, y: np.ndarray, pieces: list[Piece], rounds: int) -> Division:
    """As `propagate`, for two pieces and their edge. Its arrays have no row for the edge."""
    *pieces, edge = pieces
    while True:
        means, variances, better = all_left_out(pieces, parts)
        of_values = -((y - means) ** 2 / variances + np.log(2 * math.pi * variances)) / 2
        odds = of_values[0] - of_values[1]
        edge, scores = _parting(edge, parts, np.sign(odds) * (np.abs(odds) > CLEAR))
        logs = of_values + special.log_ndtr(SIGNS * scores).clip(-MOST_DOUBT)
        if (rounds := rounds - 1) <= 0:
            shares, total = special.softmax(logs, 0), np.logaddexp.reduce(logs)
            return Division([*pieces, edge], means, np.sqrt(variances), shares, total)
        owns = [np.flatnonzero(logs.argmax(0) == k) for k in (0, 1)]
        if not all(map(len, owns)):
            raise FloatingPointError("One side has no run left.")
        pieces = [Piece(better[k], own, y[own], np.zeros(len(own))) for k, own in enumerate(owns)]


def _parting(edge: Piece, parts: np.ndarray, sides: np.ndarray) -> tuple[Piece, np.ndarray]:
    """`edge`, moved to part the runs by their `sides`; and where the others place each run."""
    for _ in range(EDGE_ROUNDS):
        mean, variance, better = edge.left_out(parts)
        std = np.sqrt(variance)
        shifts, gains = moments_after(sides * mean / std, np.zeros(len(sides)))
        edge = edge.moved(mean, variance, sides * shifts * std, np.abs(sides) * gains.clip(0, 0.99))
        if not len(edge.rows):
            raise FloatingPointError("No run says where the edge is.")
    return replace(edge, variances=np.r_[better[:-1] / better[0], EDGE_NOISE]), mean / std


def pinned(edge: Piece, parts: np.ndarray) -> Piece:
    """Signs leave its size open, which would pass for doubt. So it is fixed at the surest run."""
    mean, variance, _ = edge.left_out(parts)
    run = int(np.argmax(mean**2 / variance))
    kept = edge.rows != run
    return Piece(
        edge.variances,
        np.r_[edge.rows[kept], run],
        np.r_[edge.targets[kept], mean[run]],
        np.r_[edge.doubts[kept], 0.0],
    )
