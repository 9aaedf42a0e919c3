"""Outputs that tie next to the threshold: rounded, pass or fail, or cut off at a floor."""

from torch import Tensor

from surrogate_rare.surrogates.base import Gap


def clear_of_ties(values: Tensor, level: float) -> tuple[Gap, float]:
    """A gap to open and a level, so that the same runs fail and no plateau lies near the level.

    A smooth surrogate wavers about a plateau, and would call half of it failed.
    """
    failing = values < level
    if failing.all() or not failing.any():
        return Gap(), level
    below, above = float(values[failing].max()), float(values[~failing].min())
    tied_below, tied_above = (int((values == end).sum()) >= 3 for end in (below, above))
    if tied_below and tied_above:
        return Gap(), (below + above) / 2
    if not (tied_below or tied_above):
        return Gap(), level
    # One side runs smoothly up to the plateau, so open a step between them.
    plateau, other = (below, values[~failing]) if tied_below else (above, values[failing])
    step = float(other.median()) - plateau
    if abs(level - plateau) > 0.1 * abs(step):
        return Gap(), level
    return Gap(plateau, step), level - step / 2
