"""A target for the probability: how it is given, and what a result says of it."""

from dataclasses import replace
from typing import Any

from scipy import special

from surrogate_rare.errors import InputError, require_number
from surrogate_rare.result import Result, Status, is_below

RAREST_TARGET = 1e-14  # with no failure seen, no method vouches for less than a tenth of this


def checked_target(target: Any, target_beta: Any = None) -> float | None:
    """As a probability."""
    if target_beta is not None:
        if target is not None:
            raise InputError("Give target or target_beta, not both.")
        if not -7 <= (beta := require_number("target_beta", target_beta)) <= 7.6:
            raise InputError(f"target_beta must be from -7 to 7.6, not {target_beta!r}.")
        return float(special.ndtr(-beta))
    if target is None:
        return None
    if not RAREST_TARGET <= (target := require_number("target", target)) < 1:
        raise InputError(
            f"target must be a probability, from {RAREST_TARGET:g} and below 1, not {target:g}."
            + f" For a reliability index, write target_beta = {target:g}." * (target >= 1)
        )
    return float(target)


def against(target: float | None, result: Result, *, is_checked: bool) -> Result:
    """`is_checked` says that the interval stands as it is, however wide, like a sample's own."""
    if target is None:
        return result
    result, side = replace(result, target=target), is_below(result.interval, target)
    is_wide = result.status in (Status.BUDGET_SPENT, Status.STOPPED, Status.NO_FAILURE_FOUND)
    if is_checked and is_wide and side is not None:
        return replace(result, status=Status.DECIDED)
    if result.interval is None and result.status is Status.APPROXIMATE:
        advice = "This method gives no interval, so it cannot decide on the target. Use 'auto'."
    elif result.converged and side is None:
        advice = "The target lies within the interval. To decide, lower rtol and run again."
    elif is_wide and side:
        advice = "The interval lies below the target, but has not passed the method's checks."
    else:
        return result
    return replace(result, warnings=(*result.warnings, advice))
