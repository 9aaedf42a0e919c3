"""Exponential twisting, and the rate function of large deviations."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import interpolate, optimize, special
from torch import Tensor

from surrogate_rare.estimators.base import Estimate, LimitState
from surrogate_rare.estimators.importance.fixed import (
    DEFENSIVE_SHARE,
    TYPICAL_BETA,
    reliability_index,
    sample_from,
)
from surrogate_rare.estimators.importance.proposals import Proposal, Scaled, defended
from surrogate_rare.estimators.physical import require_budget
from surrogate_rare.estimators.plain.monte_carlo import unit_points
from surrogate_rare.estimators.weighing import EitherQuestion
from surrogate_rare.randomness import Random
from surrogate_rare.tensors import to_numpy, to_tensor

REACH = 9.0
CELLS = 1800
WIDTH = 2 * REACH / CELLS
CENTRES = np.linspace(WIDTH / 2 - REACH, REACH - WIDTH / 2, CELLS)
LOG_SHARES = special.log_softmax(-(CENTRES**2) / 2)
FEWEST_NODES, MOST_NODES = 6, 24


@dataclass(frozen=True)
class _Histograms:
    """Independent inputs, each constant on fine cells; drawn as a Latin hypercube."""

    log_shares: Tensor  # (dimension, CELLS)

    def sample(self, size: int, random: Random) -> Tensor:
        cube = unit_points("latin-hypercube", size, len(self.log_shares), random).T.contiguous()
        cells = torch.searchsorted(self.log_shares.exp().cumsum(1), cube).clamp_max(CELLS - 1).T
        return (cells + random.uniform(*cells.shape)) * WIDTH - REACH

    def log_density(self, points: Tensor) -> Tensor:
        cells = ((points.T + REACH) / WIDTH).long().clamp(0, CELLS - 1)
        inside = self.log_shares.gather(1, cells).sum(0) - points.shape[1] * math.log(WIDTH)
        return inside.where(points.abs().amax(1) <= REACH, -math.inf)


@dataclass(frozen=True, kw_only=True)
class ExponentialTwisting(EitherQuestion):
    """Tilts the inputs' density by exp(-theta g), so that the mean output is on the threshold.

    It is made for an output that is a sum of one term an input, with light tails. The terms are
    read off the model along each axis; for any other model it is still unbiased, but poor.
    `details` gives the `twist` theta, and the `rate` I with its Chernoff bound exp(-I).
    """

    one_sided = follows_slope = True

    def _run(
        self, limit_state: LimitState, target: float | None, budget: int, random: Random
    ) -> Estimate:
        dimension = limit_state.dimension
        require_budget("exponential twisting", budget, 2 * (FEWEST_NODES * dimension + 1))
        nodes = min(max(budget // (10 * dimension) * 2, FEWEST_NODES), MOST_NODES)
        terms = _terms(limit_state, nodes, random.device)

        def twisted(twist: float) -> tuple[np.ndarray, float, float]:
            """Each cell's log share, the mean of g, and the rate at that mean."""
            logs = special.log_softmax(LOG_SHARES - twist * terms, axis=1)
            shares = np.exp(logs)
            return logs, float((shares * terms).sum()), float((shares * (logs - LOG_SHARES)).sum())

        def shortfall(twist: float) -> float:
            _, mean, rate = twisted(twist)
            return mean if target is None else reliability_index(target) ** 2 / 2 - rate

        most = 1e4 / max(float(np.ptp(terms[:, abs(CENTRES) < 6], axis=1).max()), 1e-300)
        proposal: Proposal = Scaled.reaching(dimension, TYPICAL_BETA)
        details, warnings = {}, [_NO_TWIST]
        if (likely := shortfall(0) <= 0) or shortfall(most) < 0:
            twist = 0.0 if likely else optimize.brentq(shortfall, 0, most, xtol=1e-12 * most)
            logs, _, rate = twisted(twist)
            histograms = _Histograms(to_tensor(logs, random.device))
            proposal = defended(histograms, dimension, math.sqrt(2 * abs(rate)), DEFENSIVE_SHARE)
            details = {"twist": twist, "rate": rate, "chernoff_bound": math.exp(-rate)}
            heavy = np.exp(logs[:, abs(CENTRES) > REACH - 0.5]).sum() > 0.02
            warnings = [_HEAVY_TAIL] if heavy else []
        size = budget - nodes * dimension - 1
        found = sample_from(proposal, limit_state, size=size, random=random, target=target)
        return replace(
            found, details={**found.details, **details}, warnings=(*found.warnings, *warnings)
        )


def _terms(limit_state: LimitState, nodes: int, device: torch.device) -> np.ndarray:
    """(dimension, CELLS): a function of each input, which sum to g along every axis."""
    dimension, places = limit_state.dimension, np.linspace(-REACH, REACH, nodes + 1)
    moves = np.delete(places, nodes // 2)[:, None, None] * np.eye(dimension)
    points = np.vstack([np.zeros(dimension), moves.reshape(-1, dimension)])
    values = to_numpy(limit_state(to_tensor(points, device)))
    largest = np.abs(values[np.isfinite(values)]).max(initial=0) or 1.0
    values = values.clip(-largest, largest)  # crashes
    table = np.insert(values[1:].reshape(nodes, dimension), nodes // 2, values[0], axis=0)
    curves = interpolate.PchipInterpolator(places, table)(CENTRES).T
    return curves - values[0] * (1 - 1 / dimension)


_NO_TWIST = "No twist takes the output as far as the threshold, so the draws were only widened."
_HEAVY_TAIL = (
    "The output's tail is too heavy for twisting, which makes it wasteful and its rate "
    "meaningless. Use 'cross-entropy' with family='laplace', or 'subset'."
)
