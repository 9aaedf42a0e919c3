"""Measure studies that have a target.

python benchmarks/decisions.py cases [--seeds 3]: the truth is a tenth of the target
python benchmarks/decisions.py generated [--first-seed 7000] [--seeds 200]: it is twice the target
python benchmarks/decisions.py changes [--seeds 1]: the probability under other laws
"""

import argparse
import itertools
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from generated_problems import generate
from scipy import stats
from wrong_answers import too_few_held

import surrogate_rare as sr
from surrogate_rare.cases import CASES

LONG = [
    "four-branch", "four-branch-rare", "hyperbola", "oscillator-rare", "lognormal-sum-40",
    "damped-oscillator", "polynomial-product-5", "miss-distance-12", "rastrigin",
]  # fmt: skip
WORDS = {True: "met", False: "missed", None: "undecided"}


def cases(seeds: range) -> int:
    wrong = 0
    for name in LONG:
        problem, truth = CASES[name].problem, CASES[name].reference
        found = [sr.estimate(problem, target=10 * truth, seed=seed) for seed in seeds]
        calls = [each.n_calls for each in found]
        held = sum(each.interval[0] <= truth <= each.interval[1] for each in found)
        met = sum(each.meets_target is True for each in found)
        wrong += len(found) - met
        print(f"| `{name}` | {np.median(calls):.0f} | {met} | {held} | {calls}", flush=True)
    return int(wrong > 0)


def generated(seeds: range, budget: int) -> int:
    counts, calls = defaultdict(Counter), defaultdict(list)
    for seed in seeds:
        made, start = generate(seed), time.process_time()
        result = sr.estimate(made.problem, target=made.probability / 2, seed=seed, budget=budget)
        held = result.interval[0] <= made.probability <= result.interval[1]
        word, seconds = WORDS[result.meets_target], time.process_time() - start
        print(seed, made.family, word, result.n_calls, held, f"{seconds:.1f} s", file=sys.stderr)
        for group in ("misleading" if made.misleading else "smooth", "all"):
            counts[group].update([word, *["held"] * bool(held)])
            calls[group].append(result.n_calls)
    for group, count in counts.items():
        print(group, len(calls[group]), f"median calls {np.median(calls[group]):.0f}", dict(count))
    return int(counts["all"]["met"] > 1)


def exactly_known() -> Iterator[tuple[str, sr.Problem, Callable[[dict], float]]]:
    """Each with its probability as a function of the inputs' SciPy laws."""
    z = np.linspace(-9, 9, 20_001)
    weights = stats.norm.pdf(z) * (z[1] - z[0])

    def values(law: Any) -> np.ndarray:
        return np.where(z < 0, law.ppf(stats.norm.cdf(z)), law.isf(stats.norm.sf(z)))

    pair = {"a": sr.Gumbel(mean=10, std=2), "b": sr.LogNormal(mean=30, std=3)}
    normals = {"a": sr.Normal(mean=0, std=1), "b": sr.Normal(mean=0, std=1)}

    def wave(b: np.ndarray) -> np.ndarray:
        return 3.6 + 0.5 * np.sin(1.5 * b) + 0.05 * b**2

    def system(x: np.ndarray) -> dict:
        return {"sag": np.exp(x[:, 0] / 3), "stress": 1e6 * np.outer(x[:, 1], np.hanning(41))}

    def either(a: Any, b: Any) -> float:
        return 1 - a.cdf(3.3) * (b.cdf(3.8) - b.cdf(-4))

    yield (
        "ratio",
        sr.Problem(lambda x: x[:, 0] / x[:, 1], pair, fails_above=1),
        lambda laws: weights @ laws["a"].sf(values(laws["b"])),
    )
    yield (
        "wave",
        sr.Problem(lambda x: wave(x[:, 1]) - x[:, 0], normals, fails_below=0),
        lambda laws: weights @ laws["a"].sf(wave(values(laws["b"]))),
    )
    yield (
        "kink",
        sr.Problem(lambda x: np.minimum(3.3 - x[:, 0], 3.8 - x[:, 1]), normals, fails_below=0),
        lambda laws: 1 - laws["a"].cdf(3.3) * laws["b"].cdf(3.8),
    )
    limits = {"fails_above": {"sag": np.exp(1.1), "stress": 3.8e6}, "fails_below": {"stress": -4e6}}
    yield "system", sr.Problem(system, normals, **limits), lambda laws: either(**laws)


def changes(seeds: range) -> int:
    rows = []
    for (name, problem, exact), seed in itertools.product(exactly_known(), seeds):
        truth = exact({key: each.law for key, each in problem.inputs.items()})
        for study, target in (("converged", None), ("missed", truth / 10)):
            result, found = sr.estimate(problem, target=target, seed=seed), []
            for key, each in problem.inputs.items():
                mean, std = each.law.mean(), each.law.std()
                moved = [{f"{key}.mean": mean + shift * std} for shift in (-2, -0.7, 0.7)]
                moved += [{f"{key}.std": factor * std} for factor in (0.6, 1.3)]
                found += [sr.sensitivity.what_if(result, change) for change in moved]
            for change in found:
                truth_then = exact({key: each.law for key, each in change.problem.inputs.items()})
                held = change.interval[0] <= truth_then <= change.interval[1]
                rows.append((study, change.is_covered, held, change.probability / truth_then - 1))
                if not held:
                    print(name, study, f"{truth_then:.3e}", change, file=sys.stderr)
    for key in itertools.product(("converged", "missed"), (True, False)):
        own = np.array([row[2:] for row in rows if row[:2] == key]).reshape(-1, 2)
        errors = np.percentile(np.abs(own[:, 1]), [50, 100]) if len(own) else ()
        print(*key, len(own), f"held {own[:, 0].sum():.0f}", *(f"{each:.1%}" for each in errors))
    return int(too_few_held(sum(row[2] for row in rows), len(rows)))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=["cases", "generated", "changes"])
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--first-seed", type=int)
    parser.add_argument("--misleading", action="store_true", help="only those generated problems")
    parser.add_argument("--budget", type=int, default=400)
    options = parser.parse_args()
    first, count = {"cases": (0, 3), "generated": (7000, 200), "changes": (0, 1)}[options.suite]
    first = first if options.first_seed is None else options.first_seed
    seeds = range(first, first + (options.seeds or count))
    if options.suite == "generated":
        return generated(seeds[-first % 3 :: 3] if options.misleading else seeds, options.budget)
    return cases(seeds) if options.suite == "cases" else changes(seeds)


if __name__ == "__main__":
    sys.exit(main())
