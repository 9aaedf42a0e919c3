"""The default method on counts, choices, copulas, fitted laws and fields, against known answers.

python benchmarks/inputs.py [--seeds 10] [name ...]
"""

import argparse
import time
from collections.abc import Callable

import numpy as np
from scipy import integrate, stats
from wrong_answers import any_wrong_result

import surrogate_rare as sr

Case = tuple[sr.Problem, float]


def expected(function: Callable[[float], float]) -> float:
    """Over one standard normal variable."""
    return integrate.quad(lambda z: function(z) * stats.norm.pdf(z), -9, 9, epsabs=0, limit=200)[0]


def flaw() -> Case:
    """One weld in a thousand has lost 40 % of its strength, and causes nearly all the failures."""
    inputs = {
        "strength": sr.LogNormal(log_mean=np.log(300), log_std=0.06),
        "load": sr.Normal(mean=150, std=20),
        "flaw": stats.bernoulli(1e-3),
    }
    problem = sr.Problem(lambda x: x[:, 0] * (1 - 0.4 * x[:, 2]) - x[:, 1], inputs, fails_below=0)

    def given(strength: float) -> float:
        return expected(lambda z: stats.norm.sf(strength * np.exp(0.06 * z), 150, 20))

    return problem, 0.999 * given(300) + 1e-3 * given(180)


def count() -> Case:
    """Damage that grows with the number of shocks, against a capacity."""
    inputs = {
        "shocks": stats.poisson(4),
        "size": sr.LogNormal(log_mean=0, log_std=0.2),
        "capacity": sr.Normal(mean=24, std=2),
    }
    problem = sr.Problem(lambda x: x[:, 2] - x[:, 0] ** 1.1 * x[:, 1], inputs, fails_below=0)
    n = np.arange(50)
    chances = stats.poisson.pmf(n, 4)
    return problem, expected(lambda z: chances @ stats.norm.cdf(n**1.1 * np.exp(0.2 * z), 24, 2))


def corners() -> Case:
    """A gate's delay, with its own drive and threshold voltage in each process corner."""
    chances = {"ss": 0.05, "tt": 0.9, "ff": 0.05}
    process = {"ss": (1.1, 0.43), "tt": (1.0, 0.40), "ff": (0.9, 0.37)}

    def delay(corner: str, supply: float, load: float) -> float:
        slowness, threshold = process[corner]
        return slowness * load * supply / (supply - threshold) ** 1.3

    def given(corner: str) -> float:
        return expected(lambda z: stats.norm.sf(2.35 / delay(corner, 1.2 + 0.04 * z, 1), 1, 0.07))

    inputs = {
        "corner": sr.Choice(chances),
        "supply": sr.Normal(mean=1.2, std=0.04),
        "load": sr.Normal(mean=1, std=0.07),
    }
    problem = sr.Problem(sr.pointwise(delay), inputs, fails_above=2.35)
    return problem, sum(chance * given(corner) for corner, chance in chances.items())


def student() -> Case:
    """Student's variables under their own copula are jointly Student's, and so is their sum."""
    inputs = dict.fromkeys(("a", "b", "c"), stats.t(4))
    copula = sr.copulas.Student({("a", "b"): 0.5, ("a", "c"): 0.3, ("b", "c"): 0.2}, df=4)
    problem = sr.Problem(lambda x: x.sum(1), inputs, fails_above=50, copula=copula)
    return problem, stats.t.sf(50 / np.sqrt(5), 4)


def clayton() -> Case:
    """Two strengths in parallel, which tend to be low together."""
    law = stats.lognorm(0.15, scale=100)
    copula = sr.copulas.Clayton(["a", "b"], theta=2)
    problem = sr.Problem(lambda x: x.sum(1), {"a": law, "b": law}, fails_below=105, copula=copula)

    def given(z: float) -> float:
        u, v = stats.norm.cdf(z), law.cdf(105 - 100 * np.exp(0.15 * z))
        return (1 + u**2 * (v**-2 - 1)) ** -1.5 if v > 1e-100 else 0.0

    return problem, expected(given)


def fitted() -> Case:
    """Twelve loads, and a limit five of their standard deviations above their mean."""
    data = np.array([98.2, 104.1, 95.7, 101.3, 108.9, 99.4, 92.6, 103.0, 97.1, 105.5, 100.8, 96.3])
    limit, inputs = data.mean() + 5 * data.std(ddof=1), {"load": sr.Fitted(data, family="normal")}
    problem = sr.Problem(lambda x: x[:, 0] ** 3, inputs, fails_above=limit**3)
    return problem, stats.t.sf(5 / np.sqrt(1 + 1 / 12), 11)


def slope() -> Case:
    """The safety factor of a clay slope at forty depths, with the strength a random field."""
    depth = (np.arange(40) + 0.5) / 8
    law = sr.LogNormal(log_mean=np.log(22 + 9 * depth), log_std=0.22)
    inputs = {
        "strength": sr.RandomField(depth, law, length=1.25, terms=20),
        "weight": sr.Normal(mean=19, std=0.8),
        "angle": sr.Normal(mean=0.3, std=0.015),
    }

    def safety(x: np.ndarray) -> np.ndarray:
        strength, weight, angle = x[:, :40], x[:, 40:41], x[:, 41:]
        return strength / (weight * depth * np.sin(angle) * np.cos(angle))

    return sr.Problem(safety, inputs, fails_below=1.028), slope_by_brute_force(depth)


def slope_by_brute_force(depth: np.ndarray) -> float:
    """With an expansion of its own, and draws shifted towards the failure of a random depth."""
    variances, axes = np.linalg.eigh(np.exp(-np.abs(depth[:, None] - depth) / 1.25))
    shapes = 0.22 * (axes * np.sqrt(variances)).T[-20:]
    weak = -3.7 * (shapes / np.linalg.norm(shapes, axis=0)).T
    centres = np.column_stack([weak, np.full((40, 2), 0.6)])  # with a heavier, steeper slope
    random, found = np.random.default_rng(0), []
    for _ in range(30):
        u = centres[random.integers(40, size=100_000)] + random.normal(size=(100_000, 22))
        weight, angle = 19 + 0.8 * u[:, 20:21], 0.3 + 0.015 * u[:, 21:]
        strength = (22 + 9 * depth) * np.exp(u[:, :20] @ shapes)
        fails = (strength < 1.028 * weight * depth * np.sin(angle) * np.cos(angle)).any(1)
        odds = np.exp(u @ centres.T - np.square(centres).sum(1) / 2).mean(1)
        found.append((fails / odds).mean())
    return float(np.mean(found))


CASES = {each.__name__: each for each in (flaw, count, corners, student, clayton, fitted, slope)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    print("| case | probability | converged | runs | largest error | intervals that hold | time |")
    print("|---|---|---|---|---|---|---|")
    wrong = False
    for name in options.names:
        (problem, truth), started = CASES[name](), time.process_time()
        results = [sr.estimate(problem, seed=seed, budget=150) for seed in range(options.seeds)]
        runs = [each.n_calls for each in results]
        cells = (
            name,
            f"{truth:.3e}",
            sum(each.converged for each in results),
            f"{min(runs)} to {max(runs)}",
            f"{max(abs(each.probability / truth - 1) for each in results):.1%}",
            sum(each.interval[0] <= truth <= each.interval[1] for each in results),
            f"{(time.process_time() - started) / len(results):.0f} s",
        )
        print("|", " | ".join(map(str, cells)), "|", flush=True)
        wrong |= any_wrong_result(results, truth)
    return int(wrong)


if __name__ == "__main__":
    raise SystemExit(main())
