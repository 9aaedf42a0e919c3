"""The probability of failure along straight lines, however often they cross the limit state."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from scipy import stats
from torch import Tensor

from surrogate_rare.estimators.base import WeightedPoints
from surrogate_rare.estimators.geometric.design_points import Metered
from surrogate_rare.estimators.splitting.subset import SMALLEST_PROBABILITY
from surrogate_rare.randomness import Random
from surrogate_rare.tensors import to_numpy, to_tensor

TOLERANCE = 1e-3  # of a crossing's place, in standard deviations
MOST_ROUNDS = 24
FINEST_SPACING = 0.1
CALLS_A_CROSSING = 3  # about what it takes to pin one down
CLOSER_LOOK = 0.25  # the share of the rays with a safe far end that are scanned all the same
KEPT_POINTS = 2000


@dataclass(frozen=True)
class _Nodes:
    """Evaluated places, sorted by line and along it. A cell lies between a node and the next."""

    lines: Tensor
    places: Tensor
    values: Tensor

    def merged(self, lines: Tensor, places: Tensor, values: Tensor) -> "_Nodes":
        lines, places = torch.cat([self.lines, lines]), torch.cat([self.places, places])
        order = _key(lines, places).argsort()
        return _Nodes(lines[order], places[order], torch.cat([self.values, values])[order])

    def shifted(self, by: int) -> tuple[Tensor, Tensor]:
        """The places and values `by` nodes on, with NaN where that leaves the line."""
        own = self.lines.roll(-by) == self.lines
        own[slice(-by, None) if by > 0 else slice(-by)] = False
        places, values = (
            each.roll(-by).where(own, math.nan) for each in (self.places, self.values)
        )
        return places, values

    def crossings(self) -> tuple[Tensor, Tensor, Tensor]:
        """For each cell: whether it holds a crossing, the best guess at it, and if that will do."""
        t0, v0 = self.places, self.values
        (t1, v1), before, after = self.shifted(1), self.shifted(-1), self.shifted(2)
        crossing = ~t1.isnan() & ((v0 < 0) != (v1 < 0))
        secant = t0 - v0 * (t1 - t0) / (v1 - v0)
        earlier = after[0].isnan() | (secant - before[0] < after[0] - secant)
        v2 = torch.where(earlier, before[1], after[1])
        # Inverse parabolas through either neighbour, as corrections to the secant.
        left, right = (
            ((t - t1) / (v - v1) - (t1 - t0) / (v1 - v0)) / (v - v0) * v0 * v1
            for t, v in (before, after)
        )
        parabola, doubt = secant + torch.where(earlier, left, right), left.abs().fmax(right.abs())
        monotone = (v1 - v0) * torch.where(earlier, v0 - v2, v2 - v1) > 0
        smooth = monotone & (parabola > t0) & (parabola < t1) & (v0 + v1 + v2).isfinite()
        # Near a node the two guesses agree whatever the function does, so compare their steps.
        step = torch.minimum(secant - t0, t1 - secant)
        guess = torch.where(smooth, parabola, (t0 + t1) / 2)
        # The ends of a thin stretch are needed more precisely, in proportion.
        tolerance, gaps = torch.full_like(t0, TOLERANCE), _key(self.lines, guess)[crossing].diff()
        gaps = torch.nn.functional.pad(gaps, (1, 1), value=1.0)
        tolerance[crossing] *= torch.minimum(gaps[:-1], gaps[1:]).clamp(1e-3, 1)
        agreed = smooth & (doubt < torch.minimum(step / 4, tolerance))
        return crossing, guess, agreed | (t1 - t0 < tolerance)

    def dips(self) -> Tensor:
        """Cells beside a turning point, where a convex function could reach zero and come back."""
        t0, v0 = self.places, self.values
        (t1, v1), before, after = self.shifted(1), self.shifted(-1), self.shifted(2)
        sign, width = torch.where(v0 < 0, -1.0, 1.0), t1 - t0
        falling = sign * (before[1] - v0) / (t0 - before[0])
        rising = sign * (after[1] - v1) / (after[0] - t1)
        from_left = (sign * (v1 - v0) >= 0) & (falling * width > sign * v0) & falling.isfinite()
        from_right = (sign * (v0 - v1) >= 0) & (rising * width > sign * v1) & rising.isfinite()
        return (from_left | from_right) & ((v0 < 0) == (v1 < 0)) & (width > TOLERANCE)


def _key(lines: Tensor, places: Tensor) -> Tensor:
    return 1024.0 * lines.double() + places


class Scanner:
    """Scans a coarse grid, pins down each crossing, and looks into each dip towards zero.

    One more call a line, at a random place, audits the result. Whatever it contradicts is added
    back with the right weight, so a stretch that the grid misses costs variance, not bias.

    Lines carry a standard normal variable. `rays` start at the origin, and carry the radius.
    """

    def __init__(self, metered: Metered, random: Random, spacing: float, *, rays: bool) -> None:
        self.metered, self.random, self.spacing, self.rays = metered, random, spacing, rays
        dimension = metered.limit_state.dimension
        self.law: Any = stats.chi(dimension) if rays else stats.norm()
        self.n_scanned = 0
        self.hurries = False
        self.saw_bounded = False  # a line that failed somewhere, and yet was safe at its far end
        self.focus(SMALLEST_PROBABILITY)
        self._at_origin: Tensor | None = None

    def focus(self, probability: float) -> None:
        """Scan only as far out as matters beside this probability, if there is one yet."""
        if probability > 0:
            tail = max(1e-3 * min(probability, 0.1), 1e-60)
            self.low, self.high = float(self.law.ppf(tail)), float(self.law.isf(tail))

    @property
    def grid_calls(self) -> int:
        return math.ceil((self.high - self.low) / self.spacing) + 3 - self.rays

    def measure(
        self, starts: Tensor, directions: Tensor, weights: Tensor | float = 1.0
    ) -> tuple[Tensor, WeightedPoints]:
        """An unbiased estimate of each line's probability times its weight, and failing points."""
        starts, directions = torch.broadcast_tensors(starts, directions)
        if self.rays and self._at_origin is None:
            self._at_origin = self.metered(starts[:1])
        far = self.metered(starts + self.high * directions)
        chances = torch.ones_like(far)
        if self.hurries and not self.saw_bounded:
            chances[far >= 0] = CLOSER_LOOK
        chosen = (self.random.uniform(len(far)) < chances).nonzero()[:, 0]
        affordable = self.metered.remaining // (self.grid_calls - 1)
        if len(chosen) > affordable:
            chances *= affordable / len(chosen)
            chosen = chosen[self.random.permutation(len(chosen))[:affordable]]
        masses = torch.zeros_like(far)
        if not len(chosen):
            return masses, WeightedPoints(starts[:0], far[:0], far[:0])
        scan = self._scan(
            starts[chosen], directions[chosen], far[chosen], (weights / chances)[chosen]
        )
        masses[chosen] = scan[0]
        return masses, scan[1]

    def _scan(
        self, starts: Tensor, directions: Tensor, far: Tensor, weights: Tensor
    ) -> tuple[Tensor, WeightedPoints]:
        def points(lines: Tensor, places: Tensor) -> Tensor:
            return starts[lines] + places[:, None] * directions[lines]

        size, length = len(far), self.high - self.low
        count, lines = math.ceil(length / self.spacing), torch.arange(size, device=far.device)
        steps = torch.arange(count, device=far.device) + self.random.uniform(size, 1)
        grid = torch.cat([self.random.uniform(size, 1), steps / count], dim=1) * length + self.low
        if not self.rays:
            grid = torch.cat([grid, torch.full_like(grid[:, :1], self.low)], dim=1)
        owners = lines[:, None].expand_as(grid)
        values = self.metered(points(owners.flatten(), grid.flatten())).view_as(grid)
        nodes = _Nodes(lines, torch.full_like(far, self.high), far)
        nodes = nodes.merged(*(each[:, 1:].flatten() for each in (owners, grid, values)))
        if self._at_origin is not None:
            nodes = nodes.merged(lines, torch.zeros_like(far), self._at_origin.expand(size))
        for round_number in range(MOST_ROUNDS):
            crossing, guess, settled = nodes.crossings()
            cells = ((crossing & ~settled) | nodes.dips()).nonzero()[: self.metered.remaining, 0]
            if not len(cells):
                break
            ends = nodes.places[cells], nodes.places[cells + 1]
            margin = ((ends[1] - ends[0]) / 10).clamp_max(TOLERANCE / 3)
            guess = guess[cells].clamp(ends[0] + margin, ends[1] - margin)
            places = guess.where(crossing[cells] & (round_number % 4 < 3), sum(ends) / 2)
            owners = nodes.lines[cells]
            nodes = nodes.merged(owners, places, self.metered(points(owners, places)))

        lower, upper, inside = _failing_parts(nodes)
        audited, audit_values = grid[:, 0], values[:, 0]
        cell = torch.searchsorted(_key(nodes.lines, nodes.places), _key(lines, audited)) - 1
        expected = (audited >= lower[cell]) & (audited < upper[cell])
        surprise = (audit_values < 0).double() - expected.double()
        corrections = surprise * self._of_law("pdf", audited) * length * weights
        cells = (upper > lower).nonzero()[:, 0]
        owners, lower, upper = nodes.lines[cells], lower[cells], upper[cells]
        # Mirroring a normal's lower half keeps every tail a survival function, and so accurate.
        side = torch.where((upper < 0) & (not self.rays), -1.0, 1.0)
        tails = self._of_law("sf", side * lower), self._of_law("sf", side * upper)
        parts = (tails[0] - tails[1]).abs() * weights[owners]
        masses = corrections.index_add(0, owners, parts)

        self.n_scanned += size
        self.saw_bounded |= bool(((masses != 0) & (far >= 0)).any())
        misses = float(surprise.abs().sum())
        if misses > 0.5 + size / 200 and self.spacing > FINEST_SPACING:
            self.spacing = max(self.spacing / (4 if misses > 1 + size / 20 else 2), FINEST_SPACING)
        found = WeightedPoints(points(lines, audited), audit_values, corrections)[surprise > 0]
        if not float(parts.sum()) > 0:
            return masses, found
        drawn = self.random.resample(parts, min(KEPT_POINTS, 4 * size))
        levels = tails[0][drawn].lerp(tails[1][drawn], self.random.uniform(len(drawn)))
        places = side[drawn] * self._of_law("isf", levels.clamp(1e-300, 1 - 1e-16))
        shares = (parts.sum() / len(drawn)).expand(len(drawn))
        sample = WeightedPoints(points(owners[drawn], places), inside[cells[drawn]], shares)
        return masses, WeightedPoints.joined([sample, found])

    def _of_law(self, function: str, argument: Tensor) -> Tensor:
        return to_tensor(getattr(self.law, function)(to_numpy(argument)), argument.device)


def _failing_parts(nodes: _Nodes) -> tuple[Tensor, Tensor, Tensor]:
    """The ends of each cell's failing part (equal if it has none), and a value seen in it.

    Beyond its first and last nodes, a line stays as it is there.
    """
    crossing, guess, _ = nodes.crossings()
    ahead, next_values = nodes.shifted(1)
    fails = nodes.values < 0
    start = nodes.places.where(~nodes.shifted(-1)[0].isnan() | (nodes.places == 0), -math.inf)
    end = ahead.nan_to_num(math.inf, posinf=math.inf)
    lower = torch.where(fails, start, guess.where(crossing, end))
    upper = torch.where(fails & crossing, guess, end)
    return lower, upper, nodes.values.where(fails, next_values)
