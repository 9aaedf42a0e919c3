"""Every Kriging criterion, and the classifiers, against their targets.

    python benchmarks/criteria.py [--seeds 10] [WORD ...]
    python benchmarks/criteria.py --generated 30 [METHOD ...]

Prints a row of docs/benchmarks/criteria.md as each finishes; only those whose label holds a WORD,
if any is given. Exits with 1 if a target is missed.
"""

import argparse
import statistics
import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from generated_problems import generate
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.active_learning.criteria.names import CRITERIA
from surrogate_rare.cases import CASES

STAIR_DIMENSION, STAIR_THRESHOLD = 50, 4.9
GENERATED_SEEDS = 100  # the first; the classifiers were developed on lower ones


@dataclass(frozen=True)
class Row:
    label: str
    method: Any
    problem: Any
    reference: float
    budget: int
    target: float  # for the median error
    rtol: float = 0.05


def as_pass_fail(problem):
    return sr.Problem(
        lambda x: 1.0 * (problem.margin(problem.model(x)) < 0),
        problem.inputs,
        correlation=problem.space.correlation or None,
        fails_above=0.5,
    )


def on_case(label, method, name, budget, target, *, pass_fail=False):
    case = CASES[name]
    problem = as_pass_fail(case.problem) if pass_fail else case.problem
    name += ", pass/fail" * pass_fail
    return Row(f"{label} on {name}", method, problem, case.reference, budget, target)


def stairs():
    """a + floor(b), for two random orthogonal directions: the boundary itself is a staircase."""
    normals = np.random.default_rng(0).standard_normal((STAIR_DIMENSION, 2))
    directions = np.linalg.qr(normals).Q

    def model(x):
        slope, steps = (x @ directions).T
        return slope + np.floor(steps)

    levels = np.arange(-10, 11)
    shares = stats.norm.sf(levels) - stats.norm.sf(levels + 1)
    reference = float(shares @ stats.norm.sf(STAIR_THRESHOLD - levels))
    inputs = {f"x{i}": sr.Normal(mean=0, std=1) for i in range(STAIR_DIMENSION)}
    problem = sr.Problem(model, inputs, fails_above=STAIR_THRESHOLD)
    return Row("classifier neural on stairs-50", "neural", problem, reference, 2000, 0.2)


def rows():
    for name, criterion in CRITERIA.items():
        method = sr.ActiveLearning(criterion=criterion)
        budget = 200 if "max-min" in name else 130
        if name != "nearest-boundary":  # the SVM's rule, which the classifiers' rows measure
            yield on_case(f"criterion {name}", method, "four-branch", budget, 0.05)
    for name in ("ak-ss", "sur"):
        yield on_case(f"method {name}", name, "four-branch-rare", 150, 0.05)
    for name in ("neural", "svm"):
        for case, budget, target in (("four-branch", 400, 0.15), ("four-branch-rare", 600, 0.3)):
            row = on_case(f"classifier {name}", name, case, budget, target, pass_fail=True)
            yield replace(row, rtol=target)
    yield stairs()


def measure(row, seeds):
    runs = sr.compare(
        {"case": row.problem}, row.method, seeds=seeds, references={"case": row.reference},
        budget=row.budget, rtol=row.rtol,
    )  # fmt: skip
    if errors := [run.error for run in runs.runs if run.error]:
        raise RuntimeError(f"{row.label}: {errors[0]}")
    (summary,) = runs.rows
    worst = max(abs(run.probability / row.reference - 1) for run in runs.runs)
    calls = statistics.median(run.n_calls for run in runs.runs)
    print(
        f"| {row.label} | {row.budget} | {calls:.0f} | {summary.median_error:.1%} "
        f"| {row.target:.0%} | {worst:.1%} | {summary.coverage * seeds:.0f} "
        f"| {summary.converged * seeds:.0f} | {summary.seconds:.1f} |",
        flush=True,
    )
    return summary.median_error <= row.target


def generated(count, methods):
    """Whether the classifiers know what they do not know, on problems that only pass or fail."""
    honest = True
    for method in methods:
        outcomes = []
        for seed in range(GENERATED_SEEDS, GENERATED_SEEDS + count):
            case = generate(seed)
            problem, truth = as_pass_fail(case.problem), case.probability
            result = sr.estimate(problem, method, budget=600, rtol=0.3, seed=seed)
            low, high = (end / truth for end in result.interval)
            ratio = result.probability / truth
            outcomes.append((abs(ratio - 1), low <= 1 <= high, result.converged))
            print(
                f"{method} on {seed}, {case.family} in {problem.space.dimension} at {truth:.0e}: "
                f"{ratio:.3g} ({low:.3g} to {high:.3g}), {result.n_calls} calls, {result.status}",
                flush=True,
            )
        errors, held, converged = map(np.array, zip(*outcomes, strict=True))
        worst = errors[converged].max(initial=0)
        print(
            f"{method}: median error {np.median(errors):.1%}, held {held.sum()} of {count}; "
            f"{converged.sum()} converged, {held[converged].sum()} of them held, worst {worst:.1%}"
        )
        honest &= worst <= 0.3
    return honest


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--generated", type=int, metavar="COUNT")
    options = parser.parse_args()
    if options.generated:
        return 0 if generated(options.generated, options.words or ["neural", "svm"]) else 1
    chosen = [row for row in rows() if any(word in row.label for word in options.words or [""])]
    print("| row | budget | median calls | median error | target | worst | held | converged | s |")
    print("|---" * 9 + "|")
    return 0 if all([measure(row, options.seeds) for row in chosen]) else 1  # noqa: C419


if __name__ == "__main__":
    sys.exit(main())
