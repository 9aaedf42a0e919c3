"""Coarse models that help, mislead or crash: python benchmarks/coarse_models.py [--seeds 10]

Each seed is another problem: 3 to 8 standard normal inputs, turned at random, and one or two modes
of failure on separate axes, so that the answer is known by quadrature. With --calculix, it measures
the plate of cases/calculix instead, with and without its coarse mesh.
"""

import argparse
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

import numpy as np
from scipy import stats
from wrong_answers import confidently_wrong

import surrogate_rare as sr
from surrogate_rare.studies.study_file import StudyFile

BUDGET, COST = 100, 0.05
Model = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Modes:
    """A wavy mode and a flat one, each failing below 0."""

    axes: np.ndarray
    beta: float
    second_beta: float
    steepness: float

    @classmethod
    def drawn(cls, seed: int) -> "Modes":
        rng = np.random.default_rng([seed, 18])
        axes = stats.ortho_group(rng.integers(3, 9), seed=rng).rvs()
        beta = rng.uniform(2.8, 3.8)
        return cls(axes, beta, beta + rng.uniform(-0.1, 0.3), 3 ** rng.uniform(-0.5, 1))

    def wave(self, across: np.ndarray) -> np.ndarray:
        return self.beta + 0.4 * np.sin(2 * across) + 0.05 * across**2

    def first(self, x: np.ndarray) -> np.ndarray:
        return self.wave(x @ self.axes[1]) - x @ self.axes[0]

    def both(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(self.first(x), self.steepness * (self.second_beta - x @ self.axes[2]))

    def biased(self, model: Model) -> Model:
        return lambda x: 0.9 * model(x) + 0.3 + 0.05 * x[:, 0] + 0.01 * x[:, 1] ** 2

    def probability(self, model: Model) -> float:
        first = stats.norm.expect(lambda across: stats.norm.sf(self.wave(across)))
        return first + (model == self.both) * (1 - first) * stats.norm.sf(self.second_beta)


def wrong_near_failure(modes: Modes) -> Model:
    """Exact where most first runs lie, and too safe along half of the boundary."""

    def model(x: np.ndarray) -> np.ndarray:
        nearness = np.exp(-(modes.first(x) ** 2))
        return modes.first(x) + 0.5 * nearness * stats.norm.cdf(-2 * x @ modes.axes[1])

    return model


def crashing(model: Model, where: Model) -> Model:
    return lambda x: np.where(where(x), np.nan, model(x))


# The full model, and the coarse one.
PAIRS: dict[str, Callable[[Modes], tuple[Model, Model | None]]] = {
    "none": lambda m: (m.first, None),
    "biased": lambda m: (m.first, m.biased(m.first)),
    "unrelated": lambda m: (m.first, lambda x: np.sin(3 * x[:, 0]) + x @ m.axes[2]),
    "wrong near failure": lambda m: (m.first, wrong_near_failure(m)),
    "has a false mode": lambda m: (m.first, m.biased(m.both)),
    "crashes in failure": lambda m: (m.first, crashing(m.first, lambda x: m.first(x) < 0.3)),
    "lacks one of two modes": lambda m: (m.both, m.biased(m.first)),
}


def measure(name: str, seed: int) -> tuple[float, ...]:
    modes = Modes.drawn(seed)
    full, coarse = PAIRS[name](modes)
    inputs = {f"x{i + 1}": stats.norm() for i in range(len(modes.axes))}
    problem = sr.Problem(full, inputs, fails_below=0, coarse=coarse and [(coarse, COST)])
    start = time.process_time()
    result = sr.estimate(problem, budget=BUDGET, seed=seed, progress=False)
    calls = result.n_calls + sum(each.n_calls for each in result.coarse)
    seconds, truth = (time.process_time() - start) / calls, modes.probability(full)
    low, high = np.array(result.interval) / truth
    error = abs(result.probability / truth - 1)
    print(
        f"{name}, seed {seed}: {result.n_calls} calls, cost {result.cost:.1f}, {result.status}, "
        f"{low:.3f} to {high:.3f} times the truth",
        file=sys.stderr,
    )
    outcome = (result.converged, low <= 1 <= high, confidently_wrong(error, result.converged))
    return result.cost, result.cost - result.n_calls, seconds, *outcome


def plate(seeds: range) -> None:
    print("| meshes | seed | full runs | coarse runs | cost | as timed | solver | probability |")
    print("|---|--:|--:|--:|--:|--:|--:|---|")
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(files("surrogate_rare.cases") / "calculix", folder, dirs_exist_ok=True)
        both = StudyFile(Path(folder, "plate.toml")).problem
        fine = sr.Problem(both.model, both.inputs, fails_below=both.fails_below)
        for name, problem in (("fine", fine), ("both", both)):
            for seed in seeds:
                start, own = time.perf_counter(), time.process_time()
                result = sr.estimate(problem, budget=BUDGET, seed=seed, progress=False)
                solver = time.perf_counter() - start - (time.process_time() - own)
                runs, timed = next(((e.n_calls, e.measured_cost) for e in result.coarse), (0, 0))
                ends = " to ".join(f"{end:.2e}" for end in result.interval)
                print(
                    f"| {name} | {seed} | {result.n_calls} | {runs} | {result.cost:.1f} | "
                    f"{timed:.3f} | {solver:.0f} s | {ends}, {result.status} |",
                    flush=True,
                )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", choices=PAIRS, default=list(PAIRS))
    parser.add_argument("--calculix", action="store_true")
    options, status = parser.parse_args(), 0
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    if options.calculix:
        plate(seeds)
        return 0
    print("| coarse model | cost | of which coarse | converged | held | wrong | s a call |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name in options.only:
        rows = np.array([measure(name, seed) for seed in seeds])
        cost, coarse, seconds = np.median(rows[:, :3], axis=0)
        converged, held, wrong = rows[:, 3:].sum(0)
        counts = f"{converged:.0f} | {held:.0f} | {wrong:.0f}"
        print(f"| {name} | {cost:.0f} | {coarse:.1f} | {counts} | {seconds:.2f} |", flush=True)
        status |= wrong > 0
    return int(status)


if __name__ == "__main__":
    sys.exit(main())
