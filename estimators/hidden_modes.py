"""A look for a mode of failure that the slope leads away from, after a sampler has followed it.

Wide draws fail whatever the slope. Each that no known mode explains is walked to the nearest
point of its own mode, and draws round that point weigh what the sampler found there against what
there is.
"""

import math
from contextlib import suppress
from dataclasses import replace

import torch
from scipy import special
from torch import Tensor

from surrogate_rare.estimators.base import Estimate, LimitState, WeightedPoints
from surrogate_rare.estimators.geometric.design_points import Metered, OutOfBudgetError
from surrogate_rare.estimators.modes import mode_centres
from surrogate_rare.estimators.weighing import Tally, flagged
from surrogate_rare.randomness import Random

PLAIN_SIGHT = 0.05  # above this probability, a sampler's first draws show every mode that matters
SMALLEST_SHARE = 0.003  # of the probability, in a mode worth weighing
GRAVE_SHARE = 0.05  # in a mode whose loss casts doubt on the sampler
SCOUT_SCORE = 1.5  # scouts are so wide that one in fifteen passes a mode as near as the known ones
MOST_WALKS = 4
MOST_TURNS = 6
HALVINGS = 6
STEP = 0.1  # of a gradient: long, since the output may be rounded and only the direction counts
FEWEST_DRAWS = 20


def runs_for_the_look(budget: int, dimension: int) -> int:
    """At most a tenth of the budget; and none if that would not pay for a single walk."""
    runs = min(budget // 10, 300 + 12 * dimension)
    return runs if runs >= 3 * FEWEST_DRAWS + _turn(dimension) else 0


def with_hidden_modes(
    estimate: Estimate, limit_state: LimitState, *, budget: int, random: Random
) -> Estimate:
    """`estimate`, widened or corrected for any mode that its failures all but leave out."""
    if estimate.interval is None or estimate.probability > PLAIN_SIGHT:
        return estimate
    level = estimate.level or 0.0
    if not math.isfinite(level):
        return estimate
    metered = Metered(replace(limit_state, function=lambda u: limit_state(u) - level), budget)
    known = mode_centres(estimate.failures) if estimate.failures else []
    scouts = _failing_scouts(metered, estimate.probability or estimate.interval[1], random)
    with suppress(OutOfBudgetError):
        for _ in range(MOST_WALKS):
            scouts = scouts[~_explained(scouts, known)]
            if not len(scouts):
                break
            point, scouts = _walked(scouts[0], metered, known, random), scouts[1:]
            matters = special.ndtr(-float(point.norm())) > SMALLEST_SHARE * estimate.probability
            if matters and not _explained(point[None], known):
                estimate = _including(estimate, point, _weighed(point, metered, random))
                known.append(point)
    return estimate


def _failing_scouts(metered: Metered, probability: float, random: Random) -> Tensor:
    """The likeliest first."""
    beta = max(-special.ndtri(probability), SCOUT_SCORE)
    points = random.normal(metered.budget // 3, metered.limit_state.dimension)
    points = (points * beta / SCOUT_SCORE).clamp_(-beta - 2, beta + 2)
    points = points[metered(points) < 0]
    return points[points.norm(dim=1).argsort()]


def _explained(points: Tensor, centres: list[Tensor]) -> Tensor:
    explained = points.new_zeros(len(points), dtype=torch.bool)
    for centre in centres:
        explained |= points @ centre > 0.7 * (centre @ centre)
    return explained


def _walked(point: Tensor, metered: Metered, known: list[Tensor], random: Random) -> Tensor:
    """In along its ray to the boundary, then round to where the boundary faces, a few times."""
    point, by_slope = _pulled_in(point, metered), True
    for _ in range(MOST_TURNS):
        normal = _downhill(point, metered) if by_slope else _failing_side(point, metered, random)
        facing = normal * point.norm() / normal.norm().clamp_min(1e-300)
        if by_slope and facing @ point > 0.98 * (point @ point):
            break
        tries = torch.stack([facing, facing.lerp(point, 0.5), facing.lerp(point, 0.75)])
        tries *= point.norm() / tries.norm(dim=1, keepdim=True).clamp_min(1e-300)
        if normal.any() and (failing := metered(tries) < 0).any():
            point = _pulled_in(tries[failing][0], metered)
        else:
            by_slope = False  # the output is flat there, or jumps
        if _explained(point[None], known) or metered.remaining < _turn(len(point)) + FEWEST_DRAWS:
            break
    return point


def _turn(dimension: int) -> int:
    """The most runs that one turn of a walk takes."""
    return 2 * dimension + 11 + HALVINGS


def _downhill(point: Tensor, metered: Metered) -> Tensor:
    steps = STEP * torch.eye(len(point), dtype=point.dtype, device=point.device)
    values = metered(torch.cat([point[None], point + steps]))
    return (values[0] - values[1:]).nan_to_num(0, 0, 0)


def _failing_side(point: Tensor, metered: Metered, random: Random) -> Tensor:
    """From which draws round a point of the boundary fail, whatever their values."""
    moves = random.normal(2 * len(point) + 8, len(point))
    failing = (metered(point + 0.5 * moves) < 0).double()
    return torch.linalg.lstsq(moves - moves.mean(0), failing[:, None]).solution[:, 0]


def _pulled_in(point: Tensor, metered: Metered) -> Tensor:
    low, high = 0.0, 1.0
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        low, high = (low, middle) if metered(middle * point[None]) < 0 else (middle, high)
    return high * point


def _beyond(points: Tensor, point: Tensor) -> Tensor:
    """Whether each lies in the mode at `point`, with half a standard deviation to spare."""
    return points @ point > point.norm() * (point.norm() - 0.5)


def _weighed(point: Tensor, metered: Metered, random: Random) -> Estimate:
    size = max(metered.remaining // 2, FEWEST_DRAWS)
    points = point + random.normal(size, len(point))
    values = torch.where(_beyond(points, point), metered(points), math.inf)
    tally = Tally(size)
    tally.add(points, values, point @ point / 2 - points @ point)
    return tally.estimate()


def _including(estimate: Estimate, point: Tensor, mode: Estimate) -> Estimate:
    assert estimate.interval and mode.interval and mode.failures is not None
    probability, (low, high), failures = estimate.probability, estimate.interval, estimate.failures
    seen = float(failures.weights[_beyond(failures.points, point)].sum()) if failures else 0.0
    missed = mode.probability - seen
    if missed <= max(3 * seen, SMALLEST_SHARE * probability):
        return estimate
    found = mode.failures.scaled_to(missed)
    found = replace(found, values=found.values + (estimate.level or 0.0))
    both = WeightedPoints.joined([failures, found]) if failures else found
    total, ceiling = probability + missed, min(high + mode.interval[1], 1.0)
    estimate = replace(estimate, interval=(low, ceiling))
    if estimate.level_interval:
        # The few draws in the mode say nothing of levels far beyond it.
        lowest = both.level_at(probability * total / ceiling) if missed < probability else -math.inf
        ends = min(lowest, estimate.level_interval[0]), estimate.level_interval[1]
        estimate = replace(estimate, level_interval=ends)
    if total <= high and probability:  # the sampler's own interval had room for it
        return estimate
    if estimate.level is None:
        estimate = replace(estimate, probability=total, failures=both)
    else:
        level = both.level_at(probability)
        estimate = replace(estimate, level=level, failures=both[both.values <= level])
    if missed < GRAVE_SHARE * total:
        return estimate
    return flagged(
        estimate,
        f"The slope led the sampler away from a mode of failure with about {missed / total:.0%} "
        "of the probability, which a few wide draws then found. It has been added, roughly, and "
        "there may be others. Study each way of failing on its own, or use 'directional'.",
    )
