"""Every Kriging criterion, and the classifiers, on problems with known answers.

    python benchmarks/criteria.py [--seeds 10] [WORD ...]
    python benchmarks/criteria.py --generated 30 [METHOD ...]

Prints a row of docs/benchmarks/criteria.md as each finishes; only those whose label holds a WORD,
if any is given. Exits with 1 for a wrong answer.
"""

import argparse
import statistics
import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from generated_problems import generate
from scipy import stats
from wrong_answers import any_wrong, confidently_wrong, too_few_held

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
    rtol: float = 0.05


def as_pass_fail(problem):
    return sr.Problem(
        lambda x: 1.0 * (problem.margin(problem.model(x)) < 0),
        problem.inputs,
        correlation=problem.space.correlation or None,
        fails_above=0.5,
    )


def on_case(label, method, name, budget, *, pass_fail=False):
    case = CASES[name]
    problem = as_pass_fail(case.problem) if pass_fail else case.problem
    name += ", pass/fail" * pass_fail
    return Row(f"{label} on {name}", method, problem, case.reference, budget)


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
    return Row("classifier neural on stairs-50", "neural", problem, reference, 2000)


def rows():
    for name, criterion in CRITERIA.items():
        method = sr.ActiveLearning(criterion=criterion)
        budget = 200 if "max-min" in name else 130
        if name != "nearest-boundary":  # the SVM's rule, which the classifiers' rows measure
            yield on_case(f"criterion {name}", method, "four-branch", budget)
    for name in ("ak-ss", "sur"):
        yield on_case(f"method {name}", name, "four-branch-rare", 150)
    for name in ("neural", "svm"):
        for case, budget, rtol in (("four-branch", 400, 0.15), ("four-branch-rare", 600, 0.3)):
            row = on_case(f"classifier {name}", name, case, budget, pass_fail=True)
            yield replace(row, rtol=rtol)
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
        f"| {worst:.1%} | {summary.coverage * seeds:.0f} "
        f"| {summary.converged * seeds:.0f} | {summary.seconds:.1f} |",
        flush=True,
    )
    return not any_wrong(runs.runs, row.rtol)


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
        honest &= not confidently_wrong(worst, True, 0.3) and not too_few_held(held.sum(), count)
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
    print("| row | budget | median calls | median error | worst | held | converged | s |")
    print("|---" * 8 + "|")
    return 0 if all([measure(row, options.seeds) for row in chosen]) else 1  # noqa: C419


if __name__ == "__main__":
    sys.exit(main())
