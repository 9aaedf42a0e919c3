"""The answers to truss.toml and bars.toml in cases/calculix, by statics and SciPy alone.

The truss is statically determinate, so the method of sections gives its bar forces and virtual
work its sag. Run this script to print the references.
"""

import numpy as np
from scipy import special, stats

BAY, DEPTH, SPAN = 4.0, 2.0, 24.0
LOADED = np.arange(2.0, SPAN, BAY)  # the top nodes
LIMIT, STRENGTH = 0.14, 400e6
DIAGONAL = np.hypot(BAY / 2, DEPTH)
VARIANCE = np.log1p(0.1**2)  # of the logarithm of each modulus and area


def forces(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The tension in the chords and in the diagonals, numbered as in the deck, under a unit load
    at each place along the span."""
    loads = places[:, None]
    joints = np.append(LOADED, np.arange(BAY, SPAN, BAY))  # each chord turns about the one opposite
    moments = np.minimum(loads, joints) * (SPAN - np.maximum(loads, joints)) / SPAN
    cuts = np.arange(1.0, SPAN, 2.0)  # each diagonal carries the shear
    shears = (cuts < loads) - loads / SPAN
    return (
        moments / DEPTH * np.where(np.isin(joints, LOADED), 1, -1),
        shears * DIAGONAL / DEPTH * np.resize([-1, 1], len(cuts)),
    )


def flexibilities() -> tuple[np.ndarray, np.ndarray]:
    """The sag under a unit load on each top node, times EA: the chords' part and the diagonals'."""
    chords, diagonals = forces(np.append(LOADED, SPAN / 2))  # the last is the virtual load
    return chords[:-1] @ chords[-1] * BAY, diagonals[:-1] @ diagonals[-1] * DIAGONAL


def stresses(x: np.ndarray) -> np.ndarray:
    """In all 23 bars, for rows of the study's ten inputs."""
    chords, diagonals = forces(LOADED)
    return np.hstack([x[:, 4:] @ chords / x[:, [2]], x[:, 4:] @ diagonals / x[:, [3]]])


def sag(x: np.ndarray) -> np.ndarray:
    """At midspan, for rows of the study's ten inputs."""
    chords, diagonals = flexibilities()
    return x[:, 4:] @ chords / (x[:, 0] * x[:, 2]) + x[:, 4:] @ diagonals / (x[:, 1] * x[:, 3])


def widened_sample(n: int, dimension: int, seed: int) -> tuple[np.ndarray, ...]:
    """Standard normal points, the loads that their first six coordinates give, and weights."""
    scale, widening = 7.5e3 * np.sqrt(6) / np.pi, 1.3
    u = widening * np.random.default_rng(seed).standard_normal((n, dimension))
    weights = widening**dimension * np.exp(-0.5 * (1 - widening**-2) * (u**2).sum(1))
    law = stats.gumbel_r(50e3 - np.euler_gamma * scale, scale)
    return u, law.isf(special.ndtr(-u[:, :6].clip(-8))), weights


def overstressed(n: int, seed: int) -> float:
    """The probability that any bar is overstressed.

    Given the loads, that takes a small enough area of the chords or the diagonals: both are exact.
    """
    _, loads, weights = widened_sample(n, 6, seed)
    needed = (np.abs(loads @ each).max(axis=1) / STRENGTH for each in forces(LOADED))
    chords, diagonals = (
        special.ndtr((np.log(area / mean) + VARIANCE / 2) / np.sqrt(VARIANCE))
        for area, mean in zip(needed, (2e-3, 1e-3), strict=True)
    )
    return float(np.mean(weights * (chords + diagonals - chords * diagonals)))


def stress_reference(n: int = 1_000_000, repeats: int = 24) -> tuple[float, float]:
    estimates = [overstressed(n, seed) for seed in range(1, repeats + 1)]
    return float(np.mean(estimates)), float(stats.sem(estimates))


def reference(n: int = 4_000_000, seed: int = 0) -> tuple[float, float]:
    """The probability and its standard error.

    The chords' EA is lognormal, so it is integrated exactly; the rest is sampled, widened.
    """
    u, loads, weights = widened_sample(n, 7, seed)
    spread = np.sqrt(2 * VARIANCE)
    chords, diagonals = flexibilities()
    room = LIMIT - loads @ diagonals / (210e9 * 1e-3 * np.exp(spread * u[:, 6] - VARIANCE))
    needed = loads @ chords / room.clip(1e-100)
    terms = weights * special.ndtr((np.log(needed / (210e9 * 2e-3)) + VARIANCE) / spread)
    return float(terms.mean()), float(terms.std() / np.sqrt(n))


if __name__ == "__main__":
    print("stress: {:.4e} with a standard error of {:.1e}".format(*stress_reference()))
    print("sag: {:.4e} with a standard error of {:.1e}".format(*reference()))
