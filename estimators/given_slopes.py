"""The gradient of a simulator's margin, from the gradients that its model gives."""

import numpy as np

from surrogate_rare.event import Gauge
from surrogate_rare.inputs.chain_rule import standard_slopes
from surrogate_rare.inputs.space import InputSpace
from surrogate_rare.simulators.runs import Runs

STEP = 1e-4  # in standard deviations


def margin_slopes(space: InputSpace, gauge: Gauge, u: np.ndarray, runs: Runs) -> np.ndarray:
    """(n, dimension), NaN where unknown.

    The outputs are moved along their tangents, so it passes through any response and any logic.
    """
    found = np.full(u.shape, np.nan)
    for row, slopes in enumerate(standard_slopes(space, u, runs.slopes)):
        if np.isfinite(slopes).any():
            ahead, behind = (
                gauge(runs.layout.unflatten(runs.flat[row] + side * STEP * slopes.T))
                for side in (1, -1)
            )
            # An output that lacks its slopes may be the one that decides.
            (own,) = gauge(runs.take(np.array([row])).y)
            is_same = np.abs(ahead + behind - 2 * own).max() <= np.abs(ahead - behind).max()
            found[row] = (ahead - behind) / (2 * STEP) if is_same else np.nan
    return found
