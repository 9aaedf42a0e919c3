"""Outputs that tie next to the threshold: rounded, pass or fail, or cut off at a floor."""

from decimal import ROUND_CEILING, Context, Decimal

from torch import Tensor

from surrogate_rare.surrogates.base import Gap

FEWEST_ROUNDED = 5  # distinct outputs, before their digits say anything
MOST_DIGITS = 9  # of an output that counts as rounded
MOST_UNSEEN_STAIRS = 10  # between the runs next to the threshold; more may be a real jump


def printed_neighbours(values: Tensor, level: float) -> tuple[float, float] | None:
    """If the outputs have few digits, the two next to `level`: the one that fails, and the other.

    A solver may print a fixed number of decimals or of digits. The coarser of the two is taken.
    """
    # Twelve digits, since arithmetic on a printed number leaves noise in the last few.
    numbers = {Decimal(f"{value:.12g}").normalize() for value in values.tolist()} - {Decimal(0)}
    digits = max((len(number.as_tuple().digits) for number in numbers), default=0)
    if len(numbers) < FEWEST_ROUNDED or digits > MOST_DIGITS:
        return None
    wanted, context = Decimal(f"{level:.12g}"), Context(digits, ROUND_CEILING)
    unit = Decimal(10) ** min(int(number.as_tuple().exponent) for number in numbers)
    by_decimals = (wanted / unit).to_integral_value(ROUND_CEILING) * unit
    by_digits = context.plus(wanted)
    below = min(by_decimals - unit, context.next_minus(by_digits))
    return float(below), float(max(by_decimals, by_digits))


def clear_of_ties(values: Tensor, level: float) -> tuple[Gap, float]:
    """A gap to open and a level, so that the same runs fail and no plateau lies near the level.

    A smooth surrogate wavers about a plateau, and would call half of it failed.
    """
    failing = values < level
    if failing.all() or not failing.any():
        return Gap(), level
    if ends := printed_neighbours(values, level):
        # The surrogate runs through the middle of each step, so it meets the jump half way up.
        middle = sum(ends) / 2
        level = middle if (values < middle).equal(failing) else level
    below, above = float(values[failing].max()), float(values[~failing].min())
    tied_below, tied_above = (int((values == end).sum()) >= 3 for end in (below, above))
    at_a_floor = (tied_below and below == values.min()) or (tied_above and above == values.max())
    if ends and not at_a_floor and _are_stairs(values, above - below, ends[1] - ends[0]):
        return Gap(), level  # the ties come from rounding, which the level already allows for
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


def _are_stairs(values: Tensor, jump: float, height: float) -> bool:
    """Whether the outputs do move by as little as `height`, and a few such stairs make `jump`."""
    return float(values.unique().diff().min()) < 1.5 * height and jump < MOST_UNSEEN_STAIRS * height
