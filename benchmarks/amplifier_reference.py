"""The answer to cases/ngspice/amplifier.toml, by importance sampling on ngspice itself.

It uses NumPy and SciPy alone. Each specification's likeliest failure centres one part of the
sampling density, and a wide third part would show a failure that lies elsewhere.
"""

import re
import subprocess
import tempfile
import tomllib
from pathlib import Path

import numpy as np
from scipy import special, stats

CASE = Path(__file__).parents[1] / "cases" / "ngspice"
STUDY = tomllib.loads((CASE / "amplifier.toml").read_text())
LIMITS = np.array([STUDY["failure"]["below"][name] for name in ("gain", "bandwidth")])
DIMENSION = len(STUDY["inputs"])
CIRCUITS_PER_PROCESS = 128
WIDE = 1.8


def physical(u: np.ndarray) -> np.ndarray:
    x = np.empty_like(u)
    for column, law in enumerate(STUDY["inputs"].values()):
        if law["distribution"] == "normal":
            x[:, column] = law["mean"] + u[:, column] * (law.get("std") or law["mean"] * law["cov"])
        else:
            variance = np.log1p(law["cov"] ** 2)
            x[:, column] = law["mean"] * np.exp(np.sqrt(variance) * u[:, column] - variance / 2)
    return x


def simulate(x: np.ndarray) -> np.ndarray:
    """The gain and the bandwidth at each row of `x`."""
    deck, found = (CASE / "amp.cir.template").read_text().replace("quit\n", ""), []
    with tempfile.TemporaryDirectory() as folder:
        for start in range(0, len(x), CIRCUITS_PER_PROCESS):
            script = ["many circuits", ".control", "set num_threads=1"]
            for index, row in enumerate(x[start : start + CIRCUITS_PER_PROCESS].tolist()):
                values = dict(zip(STUDY["inputs"], row, strict=True))
                Path(folder, f"{index}.cir").write_text(deck.format(**values))
                script += [f"source {index}.cir", "destroy all", "remcirc"]
            Path(folder, "all.cir").write_text("\n".join([*script, "quit", ".endc", ".end", ""]))
            done = subprocess.run(["ngspice", "-b", "all.cir"], cwd=folder, capture_output=True)
            found += re.findall(rb"^gain\s*=\s*(\S+)\nugf\s*=\s*(\S+)", done.stdout, re.MULTILINE)
    if len(found) != len(x):
        raise RuntimeError(f"ngspice measured {len(found)} of {len(x)} circuits.")
    return np.array(found, dtype=float)


def margins(u: np.ndarray) -> np.ndarray:
    return simulate(physical(u)) / LIMITS - 1


def likeliest_failure(specification: int, step: float = 0.05) -> np.ndarray:
    u = np.zeros(DIMENSION)
    for _ in range(12):  # Hasofer and Lind's iteration, damped
        values = margins(np.vstack([u, u + step * np.eye(DIMENSION)]))[:, specification]
        slope = (values[1:] - values[0]) / step
        u = (u + slope * (slope @ u - values[0]) / (slope @ slope)) / 2
    return u


def reference(n: int = 1024, repeats: int = 24, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The probabilities of missing the gain, the bandwidth and either, and their standard errors.

    Each repeat has `n` scrambled Sobol points about each centre, and a quarter as many wide ones.
    """
    random, centres = np.random.default_rng(seed), [likeliest_failure(each) for each in (0, 1)]
    counts = np.array([n, n, n // 4])
    laws = [stats.multivariate_normal(each) for each in centres]
    laws.append(stats.multivariate_normal(np.zeros(DIMENSION), WIDE**2))
    estimates = []
    for _ in range(repeats):
        *near, wide = (
            special.ndtri(stats.qmc.Sobol(DIMENSION, seed=random).random(count)) for count in counts
        )
        # Sobol points are most even in their first coordinate, so it is turned towards the centre.
        axes = [np.linalg.qr(each[:, None], mode="complete").Q for each in centres]
        u = np.vstack([c + z @ q.T for c, z, q in zip(centres, near, axes, strict=True)])
        u = np.vstack([u, WIDE * wide])
        weights = stats.norm.pdf(u).prod(axis=1) / (counts @ [law.pdf(u) for law in laws])
        fails = margins(u) < 0
        estimates.append(weights @ np.column_stack([fails, fails.any(axis=1)]))
    return np.mean(estimates, axis=0), stats.sem(estimates, axis=0)


if __name__ == "__main__":
    for name, value, error in zip(("gain", "bandwidth", "either"), *reference(), strict=True):
        print(f"{name}: {value:.4e} with a standard error of {error:.1e}")
