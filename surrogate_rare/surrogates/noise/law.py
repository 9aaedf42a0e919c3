"""The law of the noise, as a rising map of a standard normal variable.

The map's log slope is a smooth curve, which is flat for a normal law. Where the residuals end, its
prior takes over, so the doubt about the tail grows with the distance from what has been seen.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import integrate, special, stats
from torch import Tensor

from surrogate_rare.tensors import to_tensor

STEP = 0.1
GRID = np.linspace(-10, 10, 201)
DENSITY = stats.norm.pdf(GRID) * STEP
DRAWS = 800
MOST_ROUNDS = 16
EFFECTIVE_SHARE = 0.2  # of the draws, which a round keeps by tempering their weights
WIDENING = 1.12  # of each round, lest a direction be lost by chance
LARGEST_LOG_SLOPE = 8.0
NEARLY_NORMAL = 0.1  # of the prior spread of skew and tails

# The terms of the log slope, each times its prior standard deviation: scale, skew, the weight of
# both tails, and bends that let either tail go its own way.
_REACH = np.minimum(np.abs(GRID), 3)
TERMS = np.array(
    [
        np.ones_like(GRID),
        0.25 * GRID,
        0.3 * _REACH * (np.abs(GRID) - _REACH / 2),
        *(0.08 * np.maximum(side * GRID - bend, 0) for bend in (1, 2, 3) for side in (-1, 1)),
    ]
)


@dataclass(frozen=True, eq=False)
class NoiseLaw:
    """`table` has a row for each point of the grid: the map, and then the factors of its doubt.

    `oddness` is how many standard errors the law's skew and tails lie from those of a normal one.
    """

    table: Tensor
    oddness: float

    @classmethod
    def of(cls, residuals: np.ndarray, weights: np.ndarray, device: torch.device) -> "NoiseLaw":
        """`weights`, up to 1, say how far each of the `residuals` is noise and nothing else."""
        draws = _posterior(residuals, weights)
        maps = _maps(draws)[0]
        low, best, high = np.quantile(maps, [0.025, 0.5, 0.975], axis=0)
        # A tail can be much heavier than thought, but not much lighter. The longer arm counts.
        # A sharp edge seems to pin the curve down, so it is never surer than a normal law's scale.
        least = np.maximum(np.abs(best), 0.5) / np.sqrt(2 * weights.sum() + 1)
        std = np.maximum(np.maximum(high - best, best - low) / 1.96, least)
        scores = stats.norm.ppf(stats.rankdata(maps, axis=0) / (len(maps) + 1))
        factors = scores.T @ np.linalg.qr(draws - draws.mean(0)).Q
        factors *= (std / np.linalg.norm(factors, axis=1))[:, None]
        shape = draws[:, 1:]
        oddness = np.sqrt(shape.mean(0) @ np.linalg.solve(np.cov(shape.T), shape.mean(0)))
        return cls(to_tensor(np.column_stack([best, factors]), device), float(oddness))

    def value(self, normals: Tensor) -> Tensor:
        return _read(self.table[:, :1], normals)[:, 0]

    def doubt(self, normals: Tensor) -> Tensor:
        """Rows whose inner products are the covariance of `value`."""
        return _read(self.table[:, 1:], normals)


def _read(table: Tensor, normals: Tensor) -> Tensor:
    place = ((normals - GRID[0]) / STEP).clamp(0, len(GRID) - 1.000001)
    row = place.long()
    return torch.lerp(table[row], table[row + 1], (place - row)[:, None])


def _maps(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row of `parameters`, the map on the grid, with a mean of 0; and its log slope."""
    # A law that is plainly not normal is the likelier to have bends as well.
    bends = parameters[:, 3:] * np.sqrt(1 + 6 * (parameters[:, 1:3] ** 2).sum(1, keepdims=True))
    logs = (np.hstack([parameters[:, :3], bends]) @ TERMS).clip(
        -LARGEST_LOG_SLOPE, LARGEST_LOG_SLOPE
    )
    maps = integrate.cumulative_trapezoid(np.exp(logs), dx=STEP, initial=0)
    return maps - (maps @ DENSITY)[:, None], logs


def _log_likelihoods(
    parameters: np.ndarray, residuals: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    maps, logs = _maps(parameters)
    order = residuals.argsort()  # interpolation is several times as fast in order
    residuals, weights, heights = residuals[order], weights[order], -(GRID**2) / 2 - logs
    return (
        np.array([np.interp(residuals, *each) for each in zip(maps, heights, strict=True)])
        @ weights
    )


def _log_prior(parameters: np.ndarray) -> np.ndarray:
    """Noise that sums many causes is nearly normal, so half the prior lies close to that."""
    shape = (parameters[:, 1:3] ** 2).sum(1)
    near = -shape * (NEARLY_NORMAL**-2 - 1) / 2 - 2 * np.log(NEARLY_NORMAL)
    return np.logaddexp(0, near) - (parameters**2).sum(1) / 2


def _posterior(residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Draws, by importance sampling from a normal law that is moved towards it in rounds.

    Its mode would not do: that lies at a law which ends sharply with the last residual.
    """
    random, size = np.random.default_rng(0), len(TERMS)
    mean, root, settled = np.zeros(size), np.eye(size), 0
    for _ in range(MOST_ROUNDS):
        normals = random.standard_normal((DRAWS, size))
        draws = mean + normals @ root.T
        logs = _log_likelihoods(draws, residuals, weights)
        logs += _log_prior(draws) + (normals**2).sum(1) / 2
        for power in 0.7 ** np.arange(40):
            shares = special.softmax(power * logs)
            if shares @ shares < 1 / (EFFECTIVE_SHARE * DRAWS):
                break
        if (settled := settled + (power == 1)) == 2:
            break
        mean = shares @ draws
        root = WIDENING * np.linalg.cholesky(np.cov(draws.T, aweights=shares))
    return draws[np.searchsorted(shares.cumsum(), (np.arange(DRAWS) + 0.5) / DRAWS)]
