"""How often the interval holds on generated noisy problems, whose answers are known by quadrature.

python benchmarks/noise.py [--problems 40] [--first 0] [--budget 120]
"""

import argparse
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, stats
from wrong_answers import too_few_held

import surrogate_rare as sr

LAWS = {
    "normal": stats.norm(),
    "student": stats.t(4),
    "skewed": stats.gumbel_r(),
    "uniform": stats.uniform(),
    "laplace": stats.laplace(),
}
READINGS = ("physical", "numerical", "physical", None)
GRID = np.linspace(-8, 8, 1601)


@dataclass(frozen=True)
class Noisy:
    """A curved ridge in two hidden directions, with noise whose size may vary along either."""

    axes: np.ndarray
    curvature: float
    wave: float
    size: float
    growth: np.ndarray
    law: Any

    @classmethod
    def drawn(cls, number: int, random: np.random.Generator) -> "Noisy":
        dimension = int(random.integers(2, 7))
        return cls(
            np.linalg.qr(random.normal(size=(dimension, 2))).Q,
            random.uniform(-0.08, 0.08),
            random.uniform(0, 0.3),
            float(np.exp(random.uniform(np.log(0.03), np.log(0.6)))),
            random.uniform(-0.25, 0.25, 2) * random.integers(2),
            list(LAWS.values())[number % len(LAWS)],
        )

    def moments(self, along: np.ndarray, across: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = along + self.curvature * across**2 + self.wave * np.sin(across)
        return mean, self.size * np.exp(self.growth[0] * (along - 3) + self.growth[1] * across)

    def run(self, x: np.ndarray, seed: int) -> np.ndarray:
        mean, std = self.moments(*(x @ self.axes).T)
        draws = self.law.rvs(len(x), random_state=seed)
        return mean + std * (draws - self.law.mean()) / self.law.std()

    def without_noise(self, threshold: float) -> float:
        chances = stats.norm.sf(threshold - self.moments(0 * GRID, GRID)[0])
        return float(np.average(chances, weights=stats.norm.pdf(GRID)))

    def with_noise(self, threshold: float) -> float:
        mean, std = self.moments(GRID[:, None], GRID[::10])
        with np.errstate(over="ignore"):
            chances = self.law.sf(self.law.mean() + self.law.std() * (threshold - mean) / std)
        weights = np.outer(stats.norm.pdf(GRID), stats.norm.pdf(GRID[::10]))
        return float(np.average(chances, weights=weights))


def study(number: int, budget: int) -> dict[str, Any]:
    random, noise = np.random.default_rng([14, number]), READINGS[number % len(READINGS)]
    case, rarity = Noisy.drawn(number, random), 10 ** random.uniform(-5, -2.5)
    threshold = optimize.brentq(lambda each: case.without_noise(each) - rarity, 0, 9)
    truths = {"numerical": rarity, "physical": case.with_noise(threshold)}
    inputs = {f"x{i}": stats.norm() for i in range(len(case.axes))}
    problem = sr.Problem(case.run, inputs, fails_above=threshold, noise=noise)
    result = sr.estimate(problem, budget=budget, seed=number, progress=False)
    (low, high), wanted = result.interval, [truths[noise]] if noise else list(truths.values())
    row = {
        "noise": noise or "unsaid",
        "held": low <= min(wanted) and max(wanted) <= high,
        "width": high / low if low else np.inf,
        "wrong": result.converged and max(abs(result.probability / p - 1) for p in wanted) > 0.2,
        "measured": "noise" in result.details,
    }
    print(
        f"{number:3} {row['noise']:9} {list(LAWS)[number % len(LAWS)]:8} size {case.size:.2f} "
        f"{'varying' if case.growth.any() else 'even':7} {result.n_calls} runs {result.status} "
        f"{low / min(wanted):.2f} to {high / max(wanted):.2f} of the truth"
        f"{'' if row['held'] else ', missed'}{'' if row['measured'] else ', not detected'}",
        flush=True,
    )
    return row


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=40)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--budget", type=int, default=120)
    args = parser.parse_args()
    rows = [study(args.first + number, args.budget) for number in range(args.problems)]
    print("| noise | held | median ratio of the ends | size reported | converged 20 % off |")
    for noise in ("numerical", "physical", "unsaid"):
        own = [row for row in rows if row["noise"] == noise]
        held, measured, wrong = (sum(row[k] for row in own) for k in ("held", "measured", "wrong"))
        width = np.median([row["width"] for row in own])
        print(f"| {noise} | {held} of {len(own)} | {width:.2f} | {measured} | {wrong} |")
    held = sum(row["held"] for row in rows)
    return int(too_few_held(held, len(rows)) or any(row["wrong"] for row in rows))


if __name__ == "__main__":
    sys.exit(main())
