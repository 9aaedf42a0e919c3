"""Every Kriging criterion, and the classifiers, on problems with known answers.

    python benchmarks/criteria.py [--seeds 10] [WORD ...]
    python benchmarks/criteria.py --generated 30 [METHOD ...]
    python benchmarks/criteria.py --published [--seeds 10] [METHOD ...]
    python benchmarks/criteria.py --ranking [--seeds 10]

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
from surrogate_rare.active_learning import Population, WholeBudget, WideDesign
from surrogate_rare.active_learning.criteria.names import WITH_CONTROL
from surrogate_rare.active_learning.published.recipes import PUBLISHED
from surrogate_rare.cases import CASES
from surrogate_rare.comparison import Comparison, Run
from surrogate_rare.randomness import Random
from surrogate_rare.tensors import CPU

STAIR_DIMENSION, STAIR_THRESHOLD = 50, 4.9
GENERATED_SEEDS = 100  # the first; the classifiers were developed on lower ones
BUDGETS = {"meta-is": 800, "2smart": 2000, "bayesian-subset": 300}
RANKED_CASES = {
    "four-branch": 50, "oscillator": 30, "shaft": 40, "rastrigin": 120, "exponential-sum-20": 80,
}  # fmt: skip
RANKED_CRITERIA = (
    "random", "u", "bichon", "ranjan", "timse", "misclassification", "sur-j1", "sur-j3",
    "variance-reduction", "max-min", "generalised-max-min",
)  # fmt: skip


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
    for name, criterion in WITH_CONTROL.items():
        method = sr.ActiveLearning(criterion=criterion)
        budget = 200 if "max-min" in name else 130
        if name != "nearest-boundary":  # the SVM's rule, which the classifiers' rows measure
            yield on_case(f"criterion {name}", method, "four-branch", budget)
    for name in ("ak-ss", "bayesian-subset", "sur"):
        yield on_case(f"method {name}", name, "four-branch-rare", 150)
    for name in ("neural", "svm"):
        for case, budget, rtol in (("four-branch", 400, 0.15), ("four-branch-rare", 600, 0.3)):
            row = on_case(f"classifier {name}", name, case, budget, pass_fail=True)
            yield replace(row, rtol=rtol)
    yield stairs()


def measure(row, seeds):
    runs = sr.compare(
        {"case": row.problem}, row.method, seeds=seeds, references={"case": row.reference},
        budget=row.budget, rtol=row.rtol, curves=False,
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


def population_of(problem, size, seed):
    """Its points in standard normal space, and which of them truly fail."""
    space = problem.space
    u = Population(size).points(space.dimension, Random(seed, CPU))
    return u, problem.margin(problem.model(space.to_physical(u).numpy())) < 0


def published(names, seeds):
    """Each method as published, with its own stop."""
    for name in names:
        case = CASES["four-branch-rare" if name == "bayesian-subset" else "four-branch"]
        method, budget = sr.build_method(name, as_published=True), BUDGETS.get(name, 200)
        results = [sr.estimate(case.problem, method, budget=budget, seed=s) for s in range(seeds)]
        errors = [f"{each.probability / case.reference - 1:+.1%}" for each in results]
        held = sum(each.interval[0] <= case.reference <= each.interval[1] for each in results)
        calls = ", ".join(str(each.n_calls) for each in results)
        print(f"| `{name}` | {budget} | {calls} | {', '.join(errors)} | {held} |", flush=True)
        for each in results if name == "ak-mcs" else ():
            size, least = each.details["sample_size"], each.details["least_u"]
            count = population_of(case.problem, size, each.seed)[1].sum()
            print(f"  least U {least:.2f}; counted {each.probability * size:.0f} of {count}")


def ranking(seeds):
    """Criteria in the loop of AK-MCS, at equal calls, by the probability that they misjudge."""
    runs = []
    for name, calls in RANKED_CASES.items():
        problem = CASES[name].problem
        u, failed = population_of(problem, 300_000, seed=2**20)
        for criterion in RANKED_CRITERIA:
            method = sr.build_method(
                "ak-mcs", as_published=True, criterion=criterion, stopping=WholeBudget(),
                first_design=WideDesign(), final_samples=100_000,
            )  # fmt: skip
            for seed in range(seeds):
                with sr.Study(problem, method, budget=calls, seed=seed, rtol=0.5) as study:
                    while not study.finished:
                        points = study.ask(5)
                        study.tell(points, problem.model(points))
                    # From the loop itself, since a result's interval would double the time.
                    predicted = (study._loop.step.assessor.beliefs[0].mean(u) < 0).numpy()
                error = (predicted != failed).sum() / failed.sum()
                blank = Run(problem=name, method=criterion, seed=seed, reference=1.0)
                runs.append(replace(blank, probability=1 + error))
        print(name, "is done", file=sys.stderr, flush=True)
    comparison = Comparison(tuple(runs))
    for place in comparison.ranking:
        errors = [row.median_error for row in comparison.rows if row.method == place["method"]]
        rank = "{rank:.1f} ({rank_low:.1f} to {rank_high:.1f})".format(**place)
        print(f"| `{place['method']}` | {rank} |", *(f"{each:.1%} |" for each in errors))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--generated", type=int, metavar="COUNT")
    parser.add_argument("--published", action="store_true")
    parser.add_argument("--ranking", action="store_true")
    options = parser.parse_args()
    if options.published:
        return published(options.words or PUBLISHED, options.seeds)
    if options.ranking:
        return ranking(options.seeds)
    if options.generated:
        return 0 if generated(options.generated, options.words or ["neural", "svm"]) else 1
    chosen = [row for row in rows() if any(word in row.label for word in options.words or [""])]
    print("| row | budget | median calls | median error | worst | held | converged | s |")
    print("|---" * 8 + "|")
    return 0 if all([measure(row, options.seeds) for row in chosen]) else 1  # noqa: C419


if __name__ == "__main__":
    sys.exit(main())
