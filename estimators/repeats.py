"""Where all inputs are discrete, a sampler draws the same points again and again."""

from collections.abc import Callable

import numpy as np

Margins = Callable[[np.ndarray], np.ndarray]


def once_each(margins: Margins) -> Margins:
    """`margins`, which now sees each point once only."""
    known: dict[bytes, float] = {}

    def remembered(x: np.ndarray) -> np.ndarray:
        keys = [row.tobytes() for row in x]
        if new := {key: row for row, key in enumerate(keys) if key not in known}:
            known.update(zip(new, margins(x[list(new.values())]), strict=True))
        return np.array([known[key] for key in keys])

    return remembered
