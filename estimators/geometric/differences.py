"""A step for finite differences that is long enough for an output with rounding or noise."""

from collections.abc import Callable

import numpy as np

LONGER_STEPS = (1e-3, 1e-2, 0.03, 0.1, 0.3)
PLACES = np.array([0.0, 0.23, 0.47, 0.81, 1.0])  # uneven, so that no stair fits between them all
SCATTER = 0.01  # about a parabola, over the rise: it leaves a gradient good to a few percent
WORST_SCATTER = 0.06  # at the longest step. More is a jump, which no step mends


def usable_step(
    values: Callable[[np.ndarray], np.ndarray],
    point: np.ndarray,
    value: float,
    gradient: np.ndarray,
    step: float,
) -> float | None:
    """`step`, if one more run bears out the `gradient` that it gave; or the shortest that will do.

    `None` where the output is flat, or jumps.
    """
    direction = np.sin(1 + 1.7 * np.arange(len(point)))  # any, so long as it is along no axis
    direction /= np.linalg.norm(direction)
    move = 0.62 * step * direction
    error = abs(values(point + move[None])[0] - value - gradient @ move)
    if error < SCATTER * step * np.linalg.norm(gradient) / len(point) ** 0.5:
        return step
    for each in (step, *(longer for longer in LONGER_STEPS if longer > step)):
        rises = np.r_[value, values(point + each * np.outer(PLACES[1:], direction))] - value
        if not np.isfinite(rises).all():
            return None
        scatter = _scatter(rises)
        if scatter < SCATTER and len(set(rises)) == len(rises):
            return each
    return each if scatter < WORST_SCATTER else None


def _scatter(rises: np.ndarray) -> float:
    if not np.ptp(rises):
        return np.inf
    rises = rises / np.ptp(rises)
    residuals = rises - np.polyval(np.polyfit(PLACES, rises, 2), PLACES)
    return float(np.sqrt(residuals @ residuals / (len(PLACES) - 3)))
