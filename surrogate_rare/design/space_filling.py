"""Latin hypercubes and low-discrepancy sequences.

By default the points follow the inputs' law. With `reach` they spread evenly over that many
standard deviations on either side, which suits a surrogate of a rare event better.
"""

import math
from typing import Any

import numpy as np
from scipy.spatial import distance
from scipy.stats import qmc

from surrogate_rare.design.cube import Cube, Inputs
from surrogate_rare.errors import InputError, require_count

MOST_SPREAD_POINTS = 5000  # their table of distances takes 200 MB
SWAPS = 3000


def _generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(require_count("seed", seed, 0))


def latin_hypercube(
    inputs: Inputs, n: int, *, maximin: bool = False, reach: float | None = None, seed: int = 0
) -> np.ndarray:
    """One point in each of `n` slices of every input. `maximin` then pushes the points apart."""
    cube, generator = Cube(inputs, reach), _generator(seed)
    unit = qmc.LatinHypercube(cube.dimension, rng=generator).random(cube.checked_size(n))
    return cube.to_physical(_spread(unit, 0, generator) if maximin else unit)


def sobol(inputs: Inputs, n: int, *, reach: float | None = None, seed: int = 0) -> np.ndarray:
    """Scrambled, and best balanced at a power of two. A larger `n` begins with the same points."""
    cube = Cube(inputs, reach)
    size, engine = cube.checked_size(n), qmc.Sobol(cube.dimension, rng=_generator(seed))
    return cube.to_physical(engine.random_base2(math.ceil(math.log2(size)))[:size])


def halton(inputs: Inputs, n: int, *, reach: float | None = None, seed: int = 0) -> np.ndarray:
    """Scrambled. A larger `n` begins with the same points."""
    cube = Cube(inputs, reach)
    engine = qmc.Halton(cube.dimension, rng=_generator(seed))
    return cube.to_physical(engine.random(cube.checked_size(n)))


def extend(
    inputs: Inputs, x: Any, n: int, *, reach: float | None = None, seed: int = 0
) -> np.ndarray:
    """`n` new points, in the slices that the points `x` leave empty, and far from them."""
    cube, generator = Cube(inputs, reach), _generator(seed)
    old, size = cube.from_physical(x), cube.checked_size(n)
    total = len(old) + size
    empty = (np.setdiff1d(np.arange(total), np.floor(axis * total)) for axis in old.T)
    slices = np.column_stack([generator.choice(each, size, replace=False) for each in empty])
    new = (slices + generator.random(slices.shape)) / total
    return cube.to_physical(_spread(np.vstack([old, new]), len(old), generator)[len(old) :])


def _spread(unit: np.ndarray, n_fixed: int, generator: np.random.Generator) -> np.ndarray:
    """Swap coordinates between points, so keeping the slices, while the crowding falls.

    Crowding is the sum of distance^-20, a smooth stand-in for the least distance.
    """
    size, dimension = unit.shape
    if size > MOST_SPREAD_POINTS:
        raise InputError(
            f"Spreading {size:,} points takes too long: the limit is {MOST_SPREAD_POINTS:,}. "
            "A Sobol design has none, and extends itself."
        )
    if size - n_fixed < 2 or dimension < 2:
        return unit

    def crowding(rows: np.ndarray) -> np.ndarray:
        squared = distance.cdist(unit[rows], unit, "sqeuclidean")
        squared[np.arange(len(rows)), rows] = np.inf
        return squared.clip(1e-20) ** -10

    table = crowding(np.arange(size))
    loads = table.sum(1)
    for _ in range(SWAPS):
        crowded = np.argmax(loads[n_fixed:] * generator.random(size - n_fixed) ** 4) + n_fixed
        rows = np.array([crowded, generator.integers(n_fixed, size)])
        axis = generator.integers(dimension)
        unit[rows, axis] = unit[rows[::-1], axis]
        if (trial := crowding(rows)).sum() < table[rows].sum():
            table[rows], table[:, rows] = trial, trial.T
            loads = table.sum(1)
        else:
            unit[rows, axis] = unit[rows[::-1], axis]
    return unit
