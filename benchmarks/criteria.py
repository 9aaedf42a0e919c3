"""Every Kriging criterion, and the classifiers, against their targets.

    python benchmarks/criteria.py [--seeds 10] [WORD ...]

Prints a row of docs/benchmarks/criteria.md as each finishes; only those whose label holds a WORD,
if any is given. Exits with 1 if a target is missed.
"""

import argparse
import statistics
import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.active_learning.criteria.names import CRITERIA
from surrogate_rare.cases import CASES

STAIR_DIMENSION, STAIR_THRESHOLD = 50, 4.9
# One form for all, so that the criteria are compared, and not the luck of a model search.
PLAIN_KRIGING = sr.Kriging(kernel="matern52", warp="none", max_rank=0, additive=False)


@dataclass(frozen=True)
class Row:
    label: str
    method: Any
    problem: Any
    reference: float
    budget: int
    target: float  # for the median error
    batch_size: int | None = None
    rtol: float = 0.05


def on_case(label, method, name, budget, target, *, pass_fail=False):
    case = CASES[name]
    problem = original = case.problem
    if pass_fail:
        problem = sr.Problem(
            lambda x: 1.0 * (original.margin(original.model(x)) < 0),
            original.inputs,
            fails_above=0.5,
        )
    name += ", pass/fail" * pass_fail
    return Row(f"{label} on {name}", method, problem, case.reference, budget, target)


def stairs(label, method, target, *, pass_fail=False):
    """a + floor(b), for two random orthogonal directions: the boundary itself is a staircase."""
    normals = np.random.default_rng(0).standard_normal((STAIR_DIMENSION, 2))
    directions = np.linalg.qr(normals).Q

    def model(x):
        slope, steps = (x @ directions).T
        output = slope + np.floor(steps)
        return STAIR_THRESHOLD + np.sign(output - STAIR_THRESHOLD) if pass_fail else output

    levels = np.arange(-10, 11)
    shares = stats.norm.sf(levels) - stats.norm.sf(levels + 1)
    reference = float(shares @ stats.norm.sf(STAIR_THRESHOLD - levels))
    inputs = {f"x{i}": sr.Normal(mean=0, std=1) for i in range(STAIR_DIMENSION)}
    problem = sr.Problem(model, inputs, fails_above=STAIR_THRESHOLD)
    label = f"{label} on stairs-50{', pass/fail' * pass_fail}"
    return Row(label, method, problem, reference, 2000, target)


def rows():
    for name, criterion in CRITERIA.items():
        method = sr.ActiveLearning(criterion=criterion, surrogate=PLAIN_KRIGING)
        budget = 200 if "max-min" in name else 130
        if name != "nearest-boundary":  # the SVM's rule, which the classifiers' rows measure
            row = on_case(f"criterion {name}", method, "four-branch", budget, 0.05)
            yield replace(row, batch_size=5, rtol=0.1)  # fewer fits, and no easier a target
    for name in ("ak-ss", "sur"):
        row = on_case(f"method {name}", name, "four-branch-rare", 150, 0.05)
        yield replace(row, batch_size=5, rtol=0.1)
    for name in ("neural", "svm"):
        for case, budget, target in (("four-branch", 400, 0.15), ("four-branch-rare", 600, 0.3)):
            row = on_case(f"classifier {name}", name, case, budget, target, pass_fail=True)
            yield replace(row, rtol=target)
    yield stairs("classifier neural", "neural", 0.20)


def measure(row, seeds):
    runs = sr.compare(
        {"case": row.problem}, row.method, seeds=seeds, references={"case": row.reference},
        budget=row.budget, batch_size=row.batch_size, rtol=row.rtol,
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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    chosen = [row for row in rows() if any(word in row.label for word in options.words or [""])]
    print("| row | budget | median calls | median error | target | worst | held | converged | s |")
    print("|---" * 9 + "|")
    return 0 if all([measure(row, options.seeds) for row in chosen]) else 1  # noqa: C419


if __name__ == "__main__":
    sys.exit(main())
