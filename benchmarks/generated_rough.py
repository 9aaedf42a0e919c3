"""Seeded problems as simulators really are: with kinks, with many inputs, or with noise.

Their probabilities come from quadrature, or from importance sampling in plain NumPy, to 0.5 %.
"""

import numpy as np
from generated_problems import Function, Generated, random_inputs
from noise import READINGS, Noisy
from scipy import optimize, special, stats

import surrogate_rare as sr

DRAWS = 400_000


def _sampled(fails: Function, centres: np.ndarray, rng: np.random.Generator) -> float:
    """From unit normals on the `centres`, each with a share by its half-space's chance."""
    shares = special.ndtr(-np.linalg.norm(centres, axis=1)) ** 0.7
    shares, total = shares / shares.sum(), 0.0
    for _ in range(DRAWS // 20_000):
        t = rng.normal(size=(20_000, centres.shape[1])) + rng.choice(centres, 20_000, p=shares)
        t = t[fails(t)]
        total += (1 / (np.exp(t @ centres.T - (centres**2).sum(1) / 2) @ shares)).sum()
    return total / DRAWS


def worst_margin(rng: np.random.Generator) -> tuple[sr.Problem, float]:
    """The least of 3 to 50 curved margins under a common load, in units up to 1e6 apart."""
    count, d = (round(np.exp(rng.uniform(*np.log(ends)))) for ends in ((3, 50), (3, 20)))
    load = rng.normal(size=d) * rng.uniform(0, 1.5)
    normals = load + rng.normal(size=(count, d))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    across = rng.normal(size=(count, d))
    across -= normals * (across * normals).sum(1, keepdims=True)
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    betas = rng.uniform(2.8, 4.8) + rng.exponential(0.7, count)
    curvatures, units = (
        rng.uniform(-0.04, 0.15, count),
        10 ** (rng.uniform(0, 6) * rng.random(count)),
    )
    inputs, correlation, to_normal = random_inputs(rng, d)

    def worst(t: np.ndarray) -> np.ndarray:
        return (units * (betas + curvatures * (t @ across.T) ** 2 - t @ normals.T)).min(1)

    problem = sr.Problem(
        lambda x: worst(to_normal(x)), inputs, correlation=correlation or None, fails_below=0
    )
    return problem, _sampled(lambda t: worst(t) < 0, normals * betas[:, None], rng)


def many_inputs(rng: np.random.Generator) -> tuple[sr.Problem, float]:
    """A sum over the cells of a lognormal field, whose 30 to 150 terms all matter."""
    d, cells = round(np.exp(rng.uniform(np.log(30), np.log(150)))), int(rng.integers(4, 30))
    common = rng.normal(size=(d, 1)) * rng.uniform(0.5, 1.5)
    loadings = (common + rng.normal(size=(d, cells))) * np.arange(1, d + 1)[
        :, None
    ] ** -rng.uniform(0, 0.7)
    loadings *= rng.uniform(0.15, 0.6) / np.linalg.norm(loadings, axis=0)
    sizes, beta = rng.uniform(0.3, 1, cells), rng.uniform(2.8, 4.8)

    def total(t: np.ndarray) -> np.ndarray:
        return np.exp(t @ loadings) @ sizes

    point = np.zeros(d)
    for _ in range(50):  # the worst point at that distance
        slope = loadings @ (sizes * np.exp(point @ loadings))
        point = beta * slope / np.linalg.norm(slope)
    level, basis = float(total(point)), np.linalg.qr(loadings).Q
    inputs = {f"x{i}": stats.norm() for i in range(d)}
    loadings_seen = basis.T @ loadings
    truth = _sampled(
        lambda t: np.exp(t @ loadings_seen) @ sizes > level, (point @ basis)[None], rng
    )
    return sr.Problem(total, inputs, fails_above=level), truth


def real_noise(rng: np.random.Generator) -> tuple[sr.Problem, float]:
    """Fresh at each run. Where its meaning is left unsaid, the truth counts it."""
    number = int(rng.integers(1000))
    case, noise = Noisy.drawn(number, rng), READINGS[number % len(READINGS)]
    rarity = 10 ** rng.uniform(-5, -2.5)
    threshold = optimize.brentq(lambda each: case.without_noise(each) - rarity, 0, 9)
    inputs = {f"x{i}": stats.norm() for i in range(len(case.axes))}
    truth = rarity if noise == "numerical" else case.with_noise(threshold)
    return sr.Problem(case.run, inputs, fails_above=threshold, noise=noise), truth


FAMILIES = [worst_margin, many_inputs, real_noise]


def generate(seed: int) -> Generated:
    family = FAMILIES[seed % len(FAMILIES)]
    return Generated(seed, family.__name__, True, *family(np.random.default_rng([seed, 2027])))
