"""The answer to cases/calculix/truss.toml, by statics and SciPy alone.

The truss is statically determinate, so the method of sections gives its bar forces and virtual
work its sag. Run this script to print the reference.
"""

import numpy as np
from scipy import special, stats

BAY, DEPTH, SPAN = 4.0, 2.0, 24.0
LOADED = np.arange(2.0, SPAN, BAY)  # the top nodes
LIMIT = 0.14


def flexibilities() -> tuple[np.ndarray, np.ndarray]:
    """The sag under a unit load on each top node, times EA: the chords' part and the diagonals'."""
    loads = np.append(LOADED, SPAN / 2)[:, None]  # the last is the virtual load
    joints = np.arange(2.0, SPAN, 2.0)  # each chord turns about the joint opposite it
    chords = np.minimum(loads, joints) * (SPAN - np.maximum(loads, joints)) / SPAN / DEPTH
    cuts = np.arange(1.0, SPAN, 2.0)  # each diagonal carries the shear
    length = np.hypot(BAY / 2, DEPTH)
    diagonals = ((cuts < loads) - loads / SPAN) * length / DEPTH
    return chords[:-1] @ chords[-1] * BAY, diagonals[:-1] @ diagonals[-1] * length


def sag(x: np.ndarray) -> np.ndarray:
    """At midspan, for rows of the study's ten inputs."""
    chords, diagonals = flexibilities()
    return x[:, 4:] @ chords / (x[:, 0] * x[:, 2]) + x[:, 4:] @ diagonals / (x[:, 1] * x[:, 3])


def reference(n: int = 4_000_000, seed: int = 0) -> tuple[float, float]:
    """The probability and its standard error.

    The chords' EA is lognormal, so it is integrated exactly; the rest is sampled, widened.
    """
    random, variance = np.random.default_rng(seed), np.log1p(0.1**2)
    spread, scale, widening = np.sqrt(2 * variance), 7.5e3 * np.sqrt(6) / np.pi, 1.3
    u = widening * random.standard_normal((n, 7))
    weights = widening**7 * np.exp(-0.5 * (1 - widening**-2) * (u**2).sum(1))
    loads = stats.gumbel_r(50e3 - np.euler_gamma * scale, scale).isf(
        special.ndtr(-u[:, :6].clip(-8))
    )
    chords, diagonals = flexibilities()
    room = LIMIT - loads @ diagonals / (210e9 * 1e-3 * np.exp(spread * u[:, 6] - variance))
    needed = loads @ chords / room.clip(1e-100)
    terms = weights * special.ndtr((np.log(needed / (210e9 * 2e-3)) + variance) / spread)
    return float(terms.mean()), float(terms.std() / np.sqrt(n))


if __name__ == "__main__":
    print("{:.4e} with a standard error of {:.1e}".format(*reference()))
