"""Measure the default method on problems with known answers.

python benchmarks/default_method.py cases [--only NAME ...] [--seeds 10]
python benchmarks/default_method.py quantiles [--seeds 2]
python benchmarks/default_method.py generated [--first-seed 5000] [--seeds 200]
python benchmarks/default_method.py systems [--first-seed 5000] [--seeds 100]

Rows are kept in build/ as they finish, so an interrupted run goes on where it was. `--share 0/2`
and `--share 1/2` split the work between two processes.
"""

import argparse
import json
import resource
import sys
import time
from collections import defaultdict
from pathlib import Path

import generated_problems
import generated_systems
import numpy as np
from scipy import special, stats
from wrong_answers import confidently_wrong, too_few_held

import surrogate_rare as sr
from surrogate_rare.cases import CASES

CORE = [
    "four-branch", "four-branch-rare", "polynomial-sqrt", "hyperbola", "shaft", "oscillator",
    "oscillator-rare", "exponential-sum-20", "lognormal-sum-40",
]  # fmt: skip
HARD = ["damped-oscillator", "polynomial-product-5", "miss-distance-12", "rastrigin"]
BUDGET = 400


def hundred_inputs() -> tuple[sr.Problem, float]:
    """Three active directions among a hundred inputs, none along an axis."""
    directions = stats.ortho_group.rvs(100, random_state=1)[:, :3]

    def offset(second: np.ndarray, third: np.ndarray) -> np.ndarray:
        return 3.8 + 0.15 * second**2 + 0.4 * np.sin(third)

    def model(x: np.ndarray) -> np.ndarray:
        first, second, third = (x @ directions).T
        return offset(second, third) - first

    nodes, weights = special.roots_hermitenorm(80)
    truth = weights @ special.ndtr(-offset(nodes[:, None], nodes)) @ weights / weights.sum() ** 2
    return sr.Problem(model, {f"x{i}": stats.norm() for i in range(100)}, fails_below=0), truth


def named(name: str) -> tuple[sr.Problem, float]:
    if name == "hundred-inputs":
        return hundred_inputs()
    return CASES[name].problem, CASES[name].reference


def probability_of(problem: sr.Problem, threshold: float) -> float:
    """To 0.5 %, by importance sampling on the true model."""
    from surrogate_rare.estimators.importance.scouted import ScoutedSampling

    moved = sr.Problem(problem.model, problem.inputs, **{f"fails_{problem.side}": threshold})
    return sr.estimate(moved, ScoutedSampling(variation=0.005), budget=3_000_000).probability


def measure(suite: str, name: str, seed: int) -> dict:
    groups = [name]
    if suite == "generated":
        made = generated_problems.generate(seed)
        problem, truth = made.problem, made.probability
        groups = [made.family, "all misleading" if made.misleading else "all smooth"]
    elif suite == "systems":
        made = generated_systems.generate(seed)
        problem, truth, groups = made.problem, made.probability, [made.family]
    else:
        problem, truth = named(name)
    start = time.process_time()
    options = {"budget": BUDGET, "seed": seed, "progress": False}
    if suite == "quantiles":
        result = sr.quantile(problem, truth, **options)
    else:
        result = sr.estimate(problem, **options)
    seconds = time.process_time() - start
    found, answer = result.probability, truth
    if suite == "quantiles":
        found, answer = probability_of(problem, result.value), problem.threshold
    return {
        "key": [name, seed],
        "groups": [*groups, "all"],
        "calls": result.n_calls,
        "error": found / truth - 1,
        "converged": result.converged,
        "covered": bool(result.interval[0] <= answer <= result.interval[1]),
        "seconds": seconds,
        "peak_megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
    }


def summarise(rows: list[dict]) -> None:
    by_group = defaultdict(list)
    for row in rows:
        for group in row["groups"]:
            by_group[group].append(row)
    columns = (
        "runs",
        "calls",
        "error",
        "worst",
        "converged",
        "covered",
        "confidently wrong",
        "s/call",
    )
    print("| problem |", " | ".join(columns), "|\n|---|" + "--:|" * len(columns))
    for group in sorted(by_group, key=lambda name: name.startswith("all")):
        calls, errors, converged, covered, seconds = (
            np.array([row[field] for row in by_group[group]])
            for field in ("calls", "error", "converged", "covered", "seconds")
        )
        errors, wrong = np.abs(errors), sum(map(confidently_wrong, errors, converged))
        print(
            f"| {group} | {len(calls)} | {np.median(calls):.0f} | {np.median(errors):.1%}"
            f" | {errors.max():.1%} | {converged.sum()} | {covered.sum()}"
            f" | {wrong} | {np.median(seconds / calls):.2f} |"
        )
    print(f"\nPeak memory: {max(row['peak_megabytes'] for row in rows)} MB")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=["cases", "quantiles", "generated", "systems"])
    parser.add_argument("--only", nargs="+", help="case names, or hundred-inputs")
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--first-seed", type=int)
    parser.add_argument("--share", default="0/1")
    parser.add_argument("--rows", type=Path, help="default: build/SUITE.jsonl")
    options = parser.parse_args()
    # The method was developed on generated seeds below 5000.
    names, first, count = {
        "cases": (CORE + HARD, 0, 10),
        "quantiles": (CORE, 0, 2),
        "generated": (["generated"], 5000, 200),
        "systems": (["systems"], 5000, 100),
    }[options.suite]
    first = first if options.first_seed is None else options.first_seed
    seeds = range(first, first + (options.seeds or count))
    keys = [[name, seed] for seed in seeds for name in options.only or names]
    path = options.rows or Path("build") / f"{options.suite}.jsonl"
    path.parent.mkdir(exist_ok=True)
    path.touch()

    def finished() -> list[dict]:
        return [row for row in map(json.loads, path.read_text().splitlines()) if row["key"] in keys]

    part, parts = map(int, options.share.split("/"))
    for key in keys[part::parts]:
        if key not in [row["key"] for row in finished()]:
            row = measure(options.suite, *key)
            with path.open("a") as file:
                print(json.dumps(row), file=file)
    rows = finished()
    summarise(rows)
    wrong = any(confidently_wrong(row["error"], row["converged"]) for row in rows)
    return int(wrong or too_few_held(sum(row["covered"] for row in rows), len(rows)))


if __name__ == "__main__":
    sys.exit(main())
