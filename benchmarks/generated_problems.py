"""Seeded problems whose failure probability is known exactly, some built to mislead.

Most are a function of a few orthonormal directions t1, t2, ... of standard normal space, so one
quadrature gives the answer. They are then rotated at random, put behind skewed and correlated
inputs, and their outputs are rescaled. Nothing here uses the library's own input map.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats

import surrogate_rare as sr

Function = Callable[[np.ndarray], np.ndarray]
Shape = tuple[Function, int]  # a margin on the first few directions, and how many it uses

GRID = np.linspace(-12, 12, 480_001)
GRID_WEIGHTS = stats.norm.pdf(GRID) * (GRID[1] - GRID[0])


@dataclass(frozen=True)
class Generated:
    seed: int
    family: str
    misleading: bool
    problem: sr.Problem
    probability: float


def _solve(probability_at: Callable[[float], float], wanted: float) -> float:
    return optimize.brentq(lambda b: np.log(probability_at(b) + 1e-300) - np.log(wanted), -30, 60)


def _graph(bend: Function, wanted: float) -> Shape:
    """b + bend(t2) - t1, with b set so that the probability is `wanted`."""
    heights = bend(GRID)
    offset = _solve(lambda b: GRID_WEIGHTS @ special.ndtr(-b - heights), wanted)
    return (lambda t: offset + bend(t[:, 1]) - t[:, 0]), 2


def plane(rng: np.random.Generator, d: int, p: float) -> Shape:
    return (lambda t: stats.norm.isf(p) - t[:, 0]), 1


def paraboloid(rng: np.random.Generator, d: int, p: float) -> Shape:
    curved = int(rng.integers(1, min(d - 1, 4) + 1))
    curvature = rng.uniform(-0.35 / stats.norm.isf(p), 0.3)
    radii = GRID[GRID > 0]
    weights = stats.chi(curved).pdf(radii)
    weights /= weights.sum()
    offset = _solve(lambda b: weights @ special.ndtr(-b - curvature * radii**2), p)
    return (lambda t: offset + curvature * (t[:, 1:] ** 2).sum(1) - t[:, 0]), curved + 1


def wave(rng: np.random.Generator, d: int, p: float) -> Shape:
    height, rate, phase = rng.uniform(0.2, 0.8), rng.uniform(0.5, 2), rng.uniform(0, 2 * np.pi)
    return _graph(lambda s: height * np.sin(rate * s + phase), p)


def sphere(rng: np.random.Generator, d: int, p: float) -> Shape:
    used, shift = int(rng.integers(2, min(d, 4) + 1)), rng.uniform(0.5, 3)
    radius = np.sqrt(stats.ncx2(used, shift**2).isf(p))
    return (lambda t: (radius**2 - ((t + shift * np.eye(used)[0]) ** 2).sum(1)) / radius / 2), used


def two_sided(rng: np.random.Generator, d: int, p: float) -> Shape:
    share = rng.uniform(0.2, 0.8)
    near, far = stats.norm.isf([share * p, (1 - share) * p])
    return (lambda t: (near - t[:, 0]) * (far + t[:, 0]) / (near + far)), 1


def kink(rng: np.random.Generator, d: int, p: float) -> Shape:
    """Two or three planes, in series or in parallel."""
    used = int(rng.integers(2, min(d, 3) + 1))
    shares, slopes = rng.dirichlet(np.full(used, 4.0)), rng.uniform(0.7, 1.4, used)
    if rng.random() < 0.5:
        betas = stats.norm.isf(-np.expm1(shares * np.log1p(-p)))
        return (lambda t: (slopes * (betas - t)).min(1)), used
    betas = stats.norm.isf(p**shares)
    return (lambda t: (slopes * (betas - t)).max(1)), used


def cliff(rng: np.random.Generator, d: int, p: float) -> Shape:
    edge, drop = rng.uniform(0.5, 2.5), rng.uniform(0.5, 2)
    return _graph(lambda s: -drop * (s > edge), p)


def valley(rng: np.random.Generator, d: int, p: float) -> Shape:
    middle, width, depth = rng.uniform(-2, 2), rng.uniform(0.1, 0.3), rng.uniform(0.7, 2)
    return _graph(lambda s: -depth * np.exp(-0.5 * ((s - middle) / width) ** 2), p)


def plateau(rng: np.random.Generator, d: int, p: float) -> Shape:
    (margin, used), top = paraboloid(rng, d, p), rng.uniform(0.3, 0.7) * stats.norm.isf(p)
    return (lambda t: np.minimum(margin(t), top)), used


def noise(rng: np.random.Generator, d: int, p: float) -> Shape:
    size, curvature = 10 ** rng.uniform(-4, -2), rng.uniform(0, 0.2)
    return _graph(lambda s: curvature * s**2 + size * np.sin(3001 * s), p)


def hidden(rng: np.random.Generator, d: int, p: float) -> Shape:
    """The steep mode has most of the probability, but the flat one shows nearly everywhere."""
    share, steepness = rng.uniform(0.6, 0.9), rng.uniform(2, 8)
    betas = stats.norm.isf(-np.expm1(np.array([1 - share, share]) * np.log1p(-p)))
    return (lambda t: np.minimum(betas[0] - t[:, 0], steepness * (betas[1] - t[:, 1]))), 2


def gamma_sum(rng: np.random.Generator, d: int, p: float) -> tuple[Function, dict, dict, dict]:
    shapes, scales = rng.uniform(1, 8, d), 10 ** rng.uniform(-2, 3, d)
    inputs = {f"x{i}": stats.gamma(shapes[i], scale=scales[i]) for i in range(d)}
    total = stats.gamma(shapes.sum())
    event = {"fails_above": total.isf(p)} if rng.random() < 0.5 else {"fails_below": total.ppf(p)}
    return (lambda x: (x / scales).sum(1)), inputs, {}, event


def power_law(rng: np.random.Generator, d: int, p: float) -> tuple[Function, dict, dict, dict]:
    """A product of powers of correlated lognormals, less a constant."""
    inputs, correlation, covariance, _ = _lognormal_inputs(rng, d)
    powers = rng.choice([-3, -2, -1, -0.5, 0.5, 1, 2], d)
    medians = np.array([law.median() for law in inputs.values()])
    limit = np.exp(stats.norm.isf(p) * np.sqrt(powers @ covariance @ powers))
    return (
        lambda x: limit - ((x / medians) ** powers).prod(1),
        inputs,
        correlation,
        {"fails_below": 0.0},
    )


def _lognormal_inputs(rng: np.random.Generator, d: int) -> tuple[dict, dict, np.ndarray, Function]:
    spreads, medians = rng.uniform(0.05, 0.5, d), 10 ** rng.uniform(-2, 3, d)
    loadings = rng.uniform(-0.7, 0.7, d)
    covariance = (np.outer(loadings, loadings) + np.diag(1 - loadings**2)) * np.outer(
        spreads, spreads
    )
    pearson = np.expm1(covariance) / np.sqrt(np.outer(*[np.expm1(spreads**2)] * 2))
    inputs = {f"x{i}": stats.lognorm(spreads[i], scale=medians[i]) for i in range(d)}
    pairs = {(f"x{i}", f"x{j}"): pearson[i, j] for i in range(d) for j in range(i)}
    whitener = np.linalg.inv(np.linalg.cholesky(covariance)).T
    return inputs, pairs, covariance, lambda x: np.log(x / medians) @ whitener


def random_inputs(rng: np.random.Generator, d: int) -> tuple[dict, dict, Function]:
    """Inputs, their correlations, and the map from them to independent standard normals."""
    kind = rng.integers(3)
    if kind == 0:
        inputs, pairs, _, to_normal = _lognormal_inputs(rng, d)
        return inputs, pairs, to_normal
    skewed = [stats.gumbel_r, stats.norm, lambda *where: stats.weibull_min(2.5, 0, where[1])]
    laws = [
        (skewed[rng.integers(3)] if kind == 1 else stats.norm)(size * rng.uniform(2, 20), size)
        for size in 10 ** rng.uniform(-2, 3, d)
    ]

    def to_normal(x: np.ndarray) -> np.ndarray:
        below = np.column_stack([law.cdf(column) for law, column in zip(laws, x.T, strict=True)])
        above = np.column_stack([law.sf(column) for law, column in zip(laws, x.T, strict=True)])
        return np.where(below < above, special.ndtri(below), -special.ndtri(above))

    return {f"x{i}": law for i, law in enumerate(laws)}, {}, to_normal


def _disguised(
    shape: Callable[..., Shape], rng: np.random.Generator, d: int, p: float
) -> tuple[Function, dict, dict, dict]:
    margin, used = shape(rng, d, p)
    inputs, correlation, to_normal = random_inputs(rng, d)
    directions = stats.ortho_group.rvs(d, random_state=rng)[:, :used]
    scale, sign = 10 ** rng.uniform(-6, 9), rng.choice([-1.0, 1.0])
    growth = rng.choice([0, 0, 1]) * rng.uniform(0.3, 2) * rng.choice([-1, 1])  # many decades
    level = 1 / growth if growth else rng.choice([0, 1]) * rng.uniform(-20, 20)

    def model(x: np.ndarray) -> np.ndarray:
        g = margin(to_normal(x) @ directions)
        return (
            sign
            * scale
            * (np.exp(np.clip(growth * g, -200, 200)) / growth if growth else g + level)
        )

    event = {"fails_below" if sign > 0 else "fails_above": sign * scale * level}
    return model, inputs, correlation, event


SMOOTH = [plane, paraboloid, wave, sphere, two_sided, gamma_sum, power_law]
MISLEADING = [kink, cliff, valley, plateau, noise, hidden]


def generate(seed: int) -> Generated:
    """Every third seed, from 0, gives a misleading problem."""
    rng = np.random.default_rng([seed, 2026])
    misleading = seed % 3 == 0
    family = MISLEADING[seed // 3 % 6] if misleading else SMOOTH[(seed - seed // 3 - 1) % 7]
    d = round(np.exp(rng.uniform(np.log(1.8), np.log(20.4))))
    p = 10 ** rng.uniform(-9, -2)
    physical = family in (gamma_sum, power_law)
    model, inputs, pairs, event = family(rng, d, p) if physical else _disguised(family, rng, d, p)
    problem = sr.Problem(model, inputs, correlation=pairs or None, **event)
    return Generated(seed, family.__name__, misleading, problem, p)
