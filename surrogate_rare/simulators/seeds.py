"""The seeds of a stochastic simulator."""

import hashlib
import inspect
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

SEED = "seed"
LARGEST_SEED = 2**31 - 2  # what Fortran's and C's generators take


def has_seed_argument(
    function: Callable[..., Any], names: Sequence[str], is_noisy: bool, after: int = 0
) -> bool:
    """Unless an input has that name. One with a default keeps it, if no noise is declared.

    It must come `after` that many others, which are passed by their place.
    """
    try:
        argument = dict(list(inspect.signature(function).parameters.items())[after:]).get(SEED)
    except (TypeError, ValueError):  # compiled
        return False
    if argument is None or SEED in names:
        return False
    is_named = argument.kind in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY)
    return is_named and (is_noisy or argument.default is argument.empty)


class Seeds:
    """A call's seed follows from the study's, its first point, and how often that has been run.

    So it does not matter in which order calls finish, or where a study was interrupted.
    """

    def __init__(self, study: int, earlier: np.ndarray) -> None:
        self._study, self._earlier = study, earlier
        self._counts: Counter[bytes] | None = None

    def next_for(self, x: np.ndarray) -> int:
        if self._counts is None:
            self._counts = Counter(point.tobytes() for point in self._earlier)
        point = x[0].tobytes()
        self._counts[point] += 1
        digest = hashlib.sha256(f"{self._study} {self._counts[point]} ".encode() + point).digest()
        return 1 + int.from_bytes(digest[:8]) % LARGEST_SEED
