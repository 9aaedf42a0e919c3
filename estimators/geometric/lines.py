"""Line sampling, directional sampling and adaptive directional sampling."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import torch
from scipy import special
from torch import Tensor

from surrogate_rare.errors import InputError, require_fraction, require_number, unknown_name
from surrogate_rare.estimators.base import Estimate, LimitState, WeightedPoints
from surrogate_rare.estimators.geometric.design_points import Metered, find_design_points
from surrogate_rare.estimators.geometric.form import tangent_basis
from surrogate_rare.estimators.geometric.orthants import Orthants
from surrogate_rare.estimators.geometric.scanning import CALLS_A_CROSSING, TOLERANCE, Scanner
from surrogate_rare.estimators.importance.proposals import ROWS_AT_ONCE
from surrogate_rare.estimators.physical import as_rows, require_budget
from surrogate_rare.estimators.plain.monte_carlo import BLOCK_VALUES, normal_points
from surrogate_rare.estimators.weighing import (
    KEPT_FAILURES,
    binomial_interval,
    flagged,
    student_interval,
)
from surrogate_rare.randomness import Random
from surrogate_rare.result import Interval, Step
from surrogate_rare.tensors import normal_cdf

ROUNDS = 12  # independent quasi-random sets of lines, whose scatter gives the interval
FEWEST_EFFECTIVE_LINES = 8
MOST_PILOT_RAYS = 700
MOST_RAYS_A_ROUND = 2048
EVEN_SHARE = 0.15  # of the second stage's rays, which go where no failure is foreseen


@dataclass
class _Totals:
    """Each line's unbiased contribution, round by round."""

    scanner: Scanner
    rounds: list[Tensor] = field(default_factory=list)
    failures: list[WeightedPoints] = field(default_factory=list)

    def add(self, contributions: Tensor, failures: WeightedPoints) -> None:
        self.rounds.append(contributions)
        if sum(map(len, self.failures)) < KEPT_FAILURES:
            self.failures.append(failures)

    @property
    def mean(self) -> float:
        return float(np.mean([float(each.mean()) for each in self.rounds]))

    def interval(self, variance: float, freedom: float) -> Interval:
        unseen = binomial_interval(0, max(self.scanner.n_scanned, 1))[1]
        if self.mean <= 0:
            return 0.0, unseen
        if self.mean > 1 - 1e-12:
            return 1 - unseen, 1.0
        squares = torch.cat(self.rounds).div(self.mean).square()
        freedom = min(freedom, float(squares.sum().square() / squares.square().sum()))
        variation = math.hypot(math.sqrt(variance) / self.mean, TOLERANCE / 2)
        return student_interval(self.mean, variation, freedom)

    def estimate(self, interval: Interval) -> Estimate:
        probability = 1.0 if self.mean > 1 - 1e-12 else max(self.mean, 0.0)
        lines = torch.cat(self.rounds).abs()
        estimate = Estimate(
            probability=probability,
            interval=interval,
            failures=WeightedPoints.joined(self.failures).scaled_to(probability),
            details={"n_lines": len(lines)},
        )
        effective = float(1 / (lines / lines.sum()).square().sum())
        if 0 < probability < 1 and effective < FEWEST_EFFECTIVE_LINES:
            return flagged(
                estimate,
                f"About {effective:.0f} of the {len(lines)} lines carry the estimate, so the truth "
                "may lie above the interval. Raise the budget, or use 'subset'.",
            )
        return estimate


def _affordable(scanner: Scanner, calls: float, cost: float) -> int:
    """How many lines these calls buy; never so many that the budget leaves none a full grid."""
    room = scanner.metered.remaining - scanner.grid_calls
    most = BLOCK_VALUES // scanner.metered.limit_state.dimension
    return min(max(1, int(calls / cost)), room, most)


def _sample_lines(scanner: Scanner, draw: Callable[[int], tuple[Tensor, Tensor]]) -> Estimate:
    """A pilot learns how far to scan and what a line costs. The rounds then share the budget."""
    metered, totals = scanner.metered, _Totals(scanner)
    cost = float(scanner.grid_calls + CALLS_A_CROSSING)
    rounds = min(ROUNDS, max(2, int(metered.remaining / cost / 4)))
    interval, before = (0.0, 1.0), metered.n_calls
    size = _affordable(scanner, min(metered.remaining / 25, 200 * cost), cost)
    pilot = float(scanner.measure(*draw(size))[0].mean())
    scanner.hurries = scanner.rays and rounds == ROUNDS
    grid_calls = scanner.grid_calls
    for left in range(rounds, 0, -1):
        cost = (metered.n_calls - before) / size
        scanner.focus(totals.mean if totals.rounds else pilot)
        cost *= max(1.0, scanner.grid_calls / grid_calls)
        size = _affordable(scanner, metered.remaining / (left + 0.1), cost)
        if size < 1:
            break
        before, grid_calls = metered.n_calls, scanner.grid_calls
        totals.add(*scanner.measure(*draw(size)))
        means = [float(each.mean()) for each in totals.rounds]
        if len(means) > 1:
            interval = totals.interval(float(np.var(means, ddof=1)) / len(means), len(means) - 1)
            metered.limit_state.report(Step(metered.n_calls, min(max(totals.mean, 0), 1), interval))
    return totals.estimate(interval)


def unit_vectors(size: int, dimension: int, random: Random) -> Tensor:
    if dimension == 2:  # one well-spread number a direction beats two
        angles = 2 * math.pi * normal_cdf(normal_points("latin-hypercube", size, 1, random))
        return torch.cat([angles.cos(), angles.sin()], dim=1)
    points = normal_points("sobol", size, dimension, random)
    return points / points.norm(dim=1, keepdim=True)


@dataclass(frozen=True, kw_only=True)
class _AlongLines:
    spacing: float = 2.0

    one_sided = needs_slopes = True

    def __post_init__(self) -> None:
        if require_number("spacing", self.spacing) <= 0:
            raise InputError(f"spacing must be positive, not {self.spacing!r}. Try 1.")

    def _scanner(
        self, limit_state: LimitState, budget: int, random: Random, *, rays: bool
    ) -> Scanner:
        scanner = Scanner(Metered(limit_state, budget), random, self.spacing, rays=rays)
        require_budget("sampling along lines", budget, 8 * (scanner.grid_calls + CALLS_A_CROSSING))
        return scanner


@dataclass(frozen=True, kw_only=True)
class LineSampling(_AlongLines):
    """Integrates exactly along parallel lines. Best for one mode, in any dimension.

    Args:
        direction: In standard normal space. By default, towards the nearest design point.
            "axes" takes each input's axis in turn, which is called orthogonal search.
        spacing: Of the grid on each line, in standard deviations. It shrinks if it proves coarse.
    """

    direction: Any = None

    follows_slope = True

    def estimate(self, limit_state: LimitState, *, budget: int, random: Random) -> Estimate:
        dimension, doubt = limit_state.dimension, None
        scanner = self._scanner(limit_state, budget, random, rays=False)
        if isinstance(self.direction, str) and self.direction == "axes":
            return _sample_lines(scanner, lambda size: _along_axes(size, dimension, random))
        if self.direction is None:
            direction, doubt = _important_direction(scanner, random)
        else:
            direction, *others = as_rows("direction", self.direction, dimension, random.device)
            if others or not direction.any():
                raise InputError("direction must be one vector, and not zero.")
        direction = direction / direction.norm()
        basis = tangent_basis(direction)
        estimate = _sample_lines(
            scanner,
            lambda size: (normal_points("sobol", size, dimension - 1, random) @ basis, direction),
        )
        return flagged(estimate, doubt) if doubt and 0 < estimate.probability < 1 else estimate


def _along_axes(size: int, dimension: int, random: Random) -> tuple[Tensor, Tensor]:
    axes = torch.eye(dimension, dtype=torch.float64, device=random.device)
    directions = axes[random.resample(axes.sum(0), size)[random.permutation(size)]]
    return normal_points("sobol", size, dimension, random) * (1 - directions), directions


def _important_direction(scanner: Scanner, random: Random) -> tuple[Tensor, str | None]:
    """Towards the nearest design point, with any reason to doubt that one direction will do."""
    metered, limit_state = scanner.metered, scanner.metered.limit_state
    search = find_design_points(limit_state, budget=metered.budget // 3, random=random, most=4)
    metered.n_calls += search.n_calls
    if not search.points:
        doubt = "No design point was found, so the lines run in a random direction."
        return random.normal(limit_state.dimension), doubt if limit_state.dimension > 1 else None
    first, *others = search.points
    scanner.focus(1e-3 * special.ndtr(-first.distance))
    for other in others:
        matters = special.ndtr(-other.distance) > 0.01 * special.ndtr(-first.distance)
        if matters and abs(float(other.direction @ first.direction)) < 0.9:
            return first.direction, (
                "There are failure modes in other directions, which few of these lines meet, so "
                "the probability may be too low. Use 'directional' or 'subset'."
            )
    return first.direction, None


@dataclass(frozen=True, kw_only=True)
class DirectionalSampling(_AlongLines):
    """Integrates exactly along rays from the origin. For any modes, and few inputs.

    Args:
        spacing: Of the grid on each ray, in standard deviations. It shrinks if it proves coarse.
    """

    def estimate(self, limit_state: LimitState, *, budget: int, random: Random) -> Estimate:
        def draw(size: int) -> tuple[Tensor, Tensor]:
            directions = unit_vectors(size, limit_state.dimension, random)
            return torch.zeros_like(directions), directions

        return _sample_lines(self._scanner(limit_state, budget, random, rays=True), draw)


@dataclass(frozen=True, kw_only=True)
class AdaptiveDirectionalSampling(_AlongLines):
    """Directional sampling in two stages: the first shows which cones deserve the second's rays.

    Args:
        pilot_share: The most of the budget that goes to the first stage.
        strata: "forecast" for cones that follow the first stage's rays, or the book's "orthants".
        spacing: As in `DirectionalSampling`.
    """

    pilot_share: float = 0.3
    strata: Literal["forecast", "orthants"] = "forecast"

    def __post_init__(self) -> None:
        super().__post_init__()
        if require_fraction("pilot_share", self.pilot_share) > 0.5:
            raise InputError(f"pilot_share must be at most 0.5, not {self.pilot_share!r}.")
        if self.strata not in ("forecast", "orthants"):
            raise unknown_name("strata", self.strata, ["forecast", "orthants"])

    def estimate(self, limit_state: LimitState, *, budget: int, random: Random) -> Estimate:
        scanner = self._scanner(limit_state, budget, random, rays=True)
        metered, dimension = scanner.metered, limit_state.dimension
        cost = float(scanner.grid_calls + CALLS_A_CROSSING)
        if self.strata == "orthants":
            return _over_orthants(scanner, _affordable(scanner, self.pilot_share * budget, cost))
        size = min(_affordable(scanner, self.pilot_share * budget, cost), MOST_PILOT_RAYS)
        rays = unit_vectors(size, dimension, random)
        masses = scanner.measure(torch.zeros_like(rays), rays)[0].clamp(0, 1)
        cost = max(cost, metered.n_calls / size)
        scanner.focus(float(masses.mean()))
        forecast = _forecaster(rays, masses)
        cost = max(cost, scanner.grid_calls + CALLS_A_CROSSING)
        rounds = max(2, math.ceil(metered.remaining / cost / MOST_RAYS_A_ROUND))
        totals, variances = _Totals(scanner), []
        for left in range(rounds, 0, -1):
            pairs = _affordable(scanner, metered.remaining / (left + 0.05), cost) // 2
            if pairs < 1:
                break
            before = metered.n_calls
            pool = unit_vectors(min(max(32 * pairs, 2**14), 2**16), dimension, random)
            rays, weights = _allocate(pool, forecast(pool), pairs, random)
            masses, failures = scanner.measure(torch.zeros_like(rays), rays, weights)
            totals.add(masses, failures)
            pool_variance = ((masses.square() / weights).mean() - masses.mean() ** 2) / len(pool)
            # Differences between all neighbours, not only within a cone, so that no jump is missed.
            gaps = masses.diff() / len(masses)
            variances += [gaps.square() / 2, pool_variance.clamp_min(0).expand(pairs) / pairs]
            cost = (metered.n_calls - before) / len(rays)
        if not variances:
            return Estimate(probability=0.0, interval=(0.0, 1.0))
        terms = torch.cat(variances) / len(totals.rounds) ** 2
        freedom = float((terms / terms.sum()).square().sum().reciprocal().nan_to_num(2))
        return totals.estimate(totals.interval(float(terms.sum()), freedom))


def _over_orthants(scanner: Scanner, pilot_rays: int) -> Estimate:
    """Munoz Zuniga's cones. Only as many axes are split as leave each cone a few rays."""
    metered, random = scanner.metered, scanner.random
    dimension = metered.limit_state.dimension
    cones = Orthants(dimension, min(dimension, max(int(math.log2(pilot_rays / 4)), 0)), random)
    rays, owners, weights = cones.draw(cones.shared(pilot_rays, None))
    masses = scanner.measure(torch.zeros_like(rays), rays)[0]
    scanner.focus(float(masses.mean()))
    cost = max(metered.n_calls / len(rays), scanner.grid_calls + CALLS_A_CROSSING)
    size = _affordable(scanner, metered.remaining / 1.05, cost)
    if size < 2 * len(cones):
        return Estimate(probability=0.0, interval=(0.0, 1.0))
    counts = cones.shared(size, cones.variances(masses, owners).sqrt())
    rays, owners, weights = cones.draw(counts)
    totals = _Totals(scanner)
    totals.add(*scanner.measure(torch.zeros_like(rays), rays, weights))
    variance = float(cones.variances(totals.rounds[0], owners) @ counts.double()) / len(rays) ** 2
    return totals.estimate(totals.interval(variance, len(rays) - len(cones)))


def _allocate(pool: Tensor, forecast: Tensor, pairs: int, random: Random) -> tuple[Tensor, Tensor]:
    """Two rays from each of `pairs` cones with equal forecasts; and the weights that undo that."""
    forecast, order = forecast.sort()
    chances = (1 - EVEN_SHARE) * forecast / forecast.sum() + EVEN_SHARE / len(pool)
    marks = torch.arange(pairs, device=pool.device)[:, None] + random.uniform(pairs, 2)
    chosen = torch.searchsorted(chances.cumsum(0), marks.flatten() / pairs).clamp_max(len(pool) - 1)
    return pool[order[chosen]], 1 / (len(pool) * chances[chosen])


def _forecaster(rays: Tensor, masses: Tensor) -> Callable[[Tensor], Tensor]:
    """Kernel regression of each ray's reliability index, which is smoother than its probability.

    Leaving one out chooses the kernel's width, and says how far to flatten the forecast.
    """
    indices = -torch.special.ndtri(masses.clamp(1e-300, 0.5))
    indices = indices.clamp_max(float(indices.min()) + 3)
    centre, fits = indices.mean(), []
    for sharpness in (2.0, 8.0, 32.0):
        gram = (sharpness * (rays @ rays.T - 1)).exp()
        gram.diagonal().add_(1e-3)
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(gram))
        coefficients = inverse @ (indices - centre)
        error = float((coefficients / inverse.diagonal()).square().mean())
        fits.append((error, sharpness, coefficients))
    error, sharpness, coefficients = min(fits, key=lambda fit: fit[0])

    def forecast(pool: Tensor) -> Tensor:
        blocks = pool.split(ROWS_AT_ONCE // 8)
        predicted = [(b @ rays.T).sub_(1).mul_(sharpness).exp_() @ coefficients for b in blocks]
        predicted_indices = (centre + torch.cat(predicted)).clamp(float(indices.min()) - 0.3, 37)
        return normal_cdf(-predicted_indices / math.sqrt(1 + 4 * error))

    return forecast
