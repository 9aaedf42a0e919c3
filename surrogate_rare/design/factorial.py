"""Grids of evenly spaced levels, from `reach` standard deviations below the median to above it."""

import math

import numpy as np

from surrogate_rare.design.cube import Cube, Inputs
from surrogate_rare.errors import InputError, require_count

MOST_FRACTION_RUNS = 2**16


def full_factorial(inputs: Inputs, *, levels: int = 2, reach: float = 2.0) -> np.ndarray:
    """Every combination of `levels` values of each random input, or of all its few states."""
    cube, levels = Cube(inputs, reach), require_count("levels", levels, 2)
    counts = [len(cube.levels.get(axis, range(levels))) for axis in range(cube.dimension)]
    runs, sizes = np.arange(cube.checked_size(math.prod(counts)))[:, None], np.array(counts)
    places = runs // (sizes.cumprod() // sizes) % sizes
    return cube.to_physical(places / (sizes - 1).clip(1), is_grid=True)


def fractional_factorial(inputs: Inputs, *, resolution: int = 4, reach: float = 2.0) -> np.ndarray:
    """A regular fraction of the two-level grid.

    At `resolution` 3, main effects are clear of each other; at 4, of two-input interactions too;
    at 5, those interactions are also clear of each other.
    """
    cube = Cube(inputs, reach)
    if resolution not in (3, 4, 5):
        raise InputError(f"resolution must be 3, 4 or 5, not {resolution!r}.")
    for name, texts in cube.space.names.texts.items():
        if len(texts) > 2:
            raise InputError(
                f"A fraction has two levels, and {name!r} has {len(texts)} texts. Use "
                "full_factorial or latin_hypercube."
            )
    words = _words(cube.dimension, int(resolution))
    runs = np.arange(cube.checked_size(2 ** words[-1].bit_length()))[:, None]
    return cube.to_physical(np.bitwise_count(runs & np.array(words)) % 2.0, is_grid=True)


def _words(count: int, resolution: int) -> list[int]:
    """Each column as a product of base columns, a bit each: the first that is not aliased.

    `products[k]` holds the products of at most k of the columns chosen so far.
    """
    words: list[int] = []
    products = [{0} for _ in range(resolution - 1)]
    for word in range(1, MOST_FRACTION_RUNS):
        if word not in products[-1]:
            words.append(word)
            if len(words) == count:
                return words
            for k in range(len(products) - 1, 0, -1):
                products[k] |= {word ^ each for each in products[k - 1]}
    raise InputError(f"That takes over {MOST_FRACTION_RUNS:,} runs. Lower the resolution.")
