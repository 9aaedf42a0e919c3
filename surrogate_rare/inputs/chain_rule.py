"""From slopes in physical units to slopes in standard normal space."""

import numpy as np

from surrogate_rare.inputs.space import InputSpace
from surrogate_rare.tensors import CPU, to_numpy, to_tensor

STEP = 1e-4  # in standard deviations


def standard_slopes(space: InputSpace, u: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """At the points `u` (n, dimension): (n, outputs, inputs) -> (n, outputs, dimension).

    The map is differenced, which costs no run, and serves every kind of law and dependence.
    """
    slopes = gradients[..., space.random_columns]
    if space.is_independent:
        return slopes * _rates(space, u, np.ones(space.dimension))[:, None]
    found, axes = np.full_like(slopes, np.nan), np.eye(space.dimension)
    for row in np.flatnonzero(np.isfinite(slopes).any(axis=(1, 2))):
        found[row] = slopes[row] @ _rates(space, u[row], axes).T
    return found


def _rates(space: InputSpace, u: np.ndarray, moves: np.ndarray) -> np.ndarray:
    ahead, behind = (
        to_numpy(space.to_physical(to_tensor(u + side * STEP * moves, CPU))) for side in (1, -1)
    )
    return (ahead - behind)[:, space.random_columns] / (2 * STEP)
