"""The estimators against their published efficiency, against OpenTURNS, and in memory.

    pip install -r benchmarks/requirements.txt
    python benchmarks/estimators.py [memory published widths tails cone peers] [--seeds 50]

Prints Markdown tables, a row at a time. Exits with 1 for a wrong answer.
"""

import argparse
import math
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import torch
from scipy import stats
from wrong_answers import any_wrong, confidently_wrong, too_few_held

import surrogate_rare as sr
from surrogate_rare.cases import CASES
from surrogate_rare.comparison import Row, Run
from surrogate_rare.estimators import CrossEntropy, MovingParticles, PeaksOverThreshold
from surrogate_rare.tensors import one_thread

WORKERS = 100
GIVE_UP = 25  # stages of a peer that has no budget of its own; a run that gets there is left out
LAPLACE = CrossEntropy(family="laplace")
ORTHANTS = sr.estimators.AdaptiveDirectionalSampling(strata="orthants", pilot_share=0.5)
BATCHES = MovingParticles(n_batches=100, n_moves=20)
# The label, the method, the case, the published relative error and its calls.
PUBLISHED = [
    ("exponential twisting", "exponential-twisting", "identity", 0.07, 1_000),
    ("cross-entropy, Gaussian", "cross-entropy", "four-branch-rare", 0.32, 10_000),
    ("cross-entropy, Laplace", LAPLACE, "polynomial-product-5", 0.20, 8_000),
    ("cross-entropy, Laplace", LAPLACE, "polynomial-product-20", 0.21, 20_000),
    ("cross-entropy, Laplace", LAPLACE, "polynomial-product-50", 0.19, 60_000),
    ("NAIS", "nais", "four-branch-rare", 0.13, 7_120),
    ("NAIS", "nais", "polynomial-product-5", 0.23, 8_730),
    ("subset", "subset", "four-branch-rare", 0.32, 37_000),
    ("subset", "subset", "polynomial-product-5", 0.23, 28_000),
    ("subset", "subset", "polynomial-product-20", 0.22, 33_000),
    ("subset", "subset", "polynomial-product-50", 0.22, 50_000),
    ("subset", "subset", "polynomial-product-200", 0.21, 44_000),
    ("line", "line", "polynomial-sqrt", 0.12, 2_000),
    ("directional", "directional", "four-branch-rare", 0.04, 17_001),
    ("adaptive directional", "adaptive-directional", "four-branch-rare", 0.03, 2_000),
    ("adaptive directional", "adaptive-directional", "polynomial-product-5", 0.034, 24_600),
    ("moving particles", MovingParticles(n_parallel=500), "damped-oscillator", 0.12, 297_000),
    ("directional, orthants", ORTHANTS, "four-branch-rare", 0.03, 2_000),
    ("directional, orthants", ORTHANTS, "polynomial-product-5", 0.034, 24_600),
    ("moving particles, 100 batches", BATCHES, "damped-oscillator", 0.12, 297_000),
    ("peaks over threshold", "peaks-over-threshold", "four-branch", 0.09, 10_000),
    (
        "peaks, plain draws",
        PeaksOverThreshold(sampling="random"),
        "four-branch",
        0.09,
        10_000,
    ),
]
WIDTHS = [
    ("importance", "four-branch-rare", 2_000),
    ("importance", "hyperbola", 1_000),
    ("exponential-twisting", "exponential-sum-20", 2_000),
    ("cross-entropy", "shaft", 2_000),
    ("cross-entropy", "damped-oscillator", 8_000),
    ("cross-entropy", "polynomial-product-5", 8_000),
    ("nais", "four-branch-rare", 3_000),
    ("nais", "polynomial-product-5", 8_700),
    ("peaks-over-threshold", "four-branch", 10_000),
    ("peaks-over-threshold", "wake-vortex", 10_000),
    ("peaks-over-threshold", "lognormal-sum-40", 5_000),
]
LAWS = [stats.norm(), stats.gumbel_r(), stats.lognorm(0.5), stats.t(3), stats.beta(2, 3)]

Lines = Iterator[tuple[list[Any], bool]]  # the cells, and whether the answers were wrong


class Counted:
    """A case's model, which counts its runs and how many of them would follow one another."""

    def __init__(self, model: Any) -> None:
        self.model, self.calls, self.in_sequence = model, 0, 0

    def __call__(self, x: np.ndarray) -> np.ndarray:
        self.calls += len(x)
        self.in_sequence += math.ceil(len(x) / WORKERS)
        return self.model(x)


def published(options: argparse.Namespace) -> Lines:
    """method | case | calls | error | published | bias | standard errors | coverage | seconds"""
    for label, method, name, error, budget in PUBLISHED:
        if options.only not in f"{label} {name}":
            continue
        problem = CASES[name].problem
        problem.model = model = Counted(problem.model)
        case = replace(CASES[name], build=lambda problem=problem: problem)
        comparison = sr.compare(case, method, seeds=options.seeds, budget=budget)
        (row,) = comparison.rows
        calls, sigmas = f"{row.mean_calls:,.0f}", row.relative_bias / row.bias_error
        if isinstance(method, MovingParticles):
            calls += f" ({model.in_sequence / options.seeds:,.0f} in sequence)"
        figures = [f"{row.relative_error:.1%}", f"{error:.1%}", f"{row.relative_bias:+.2%}"]
        figures += [f"{sigmas:+.1f}", f"{row.coverage:.0%}", f"{row.seconds:.2f}"]
        yield [label, name, calls, *figures], any_wrong(comparison.runs)


def widths(options: argparse.Namespace) -> Lines:
    """method | case | calls | RMS error | half-width | coverage"""
    for method, name, budget in WIDTHS:
        if options.only not in f"{method} {name}":
            continue
        runs = sr.compare(name, method, seeds=4 * options.seeds, budget=budget).runs
        found = np.array([(run.probability, *run.interval) for run in runs])
        estimates, low, high = found.T / CASES[name].reference
        figures = [np.mean((estimates - 1) ** 2) ** 0.5, np.median(high - low) / 2]
        figures.append(np.mean((low <= 1) & (high >= 1)))
        yield [method, name, f"{budget:,}", *(f"{each:.1%}" for each in figures)], any_wrong(runs)


def tails(options: argparse.Namespace) -> Lines:
    """method | expected failures | question | half-width | coverage | truth above"""
    samples = [
        (law, y)
        for seed, (law, size) in enumerate(product(LAWS, (500, 5_000)))
        for y in law.rvs((options.seeds, size), random_state=seed)
    ]
    methods, questions = ("peaks-over-threshold", "block-maxima"), ("probability", "quantile")
    for method, expected, question in product(methods, (8, 1.5, 0.15), questions):
        ends = []
        for law, y in samples:
            level = law.isf(probability := expected / len(y))
            if question == "probability":
                result = sr.estimators.tail_probability(y, method, fails_above=level)
                ends.append(np.array(result.interval) / probability - 1)
            else:
                result = sr.estimators.tail_quantile(y, probability, method)
                ends.append((np.array(result.interval) - level) / (level - law.median()))
        low, high = np.transpose(ends)
        held = int(((low <= 0) & (high >= 0)).sum())
        figures = [f"{np.median(high - low) / 2:.0%}", f"{held / len(ends):.1%}"]
        figures.append(f"{np.mean(high < 0):.1%}")
        yield [method, f"{expected:g}", question, *figures], too_few_held(held, len(ends))


def cone(options: argparse.Namespace) -> Lines:
    """method | question | calls | truth | mean | standard deviation | coverage"""
    case, budget = CASES["watermarking-cone"], 100_000
    for method in ("moving-particles", "subset"):
        for question, truth in (("probability", case.reference), ("value", 0.95)):
            given = (case.problem,) if question == "probability" else (case.problem, case.reference)
            solve = sr.estimate if question == "probability" else sr.quantile
            answers, held = [], 0
            for seed in range(options.seeds):
                result = solve(*given, method, budget=budget, seed=seed, progress=False)
                answers.append(getattr(result, question))
                held += result.interval[0] <= truth <= result.interval[1]
            figures = [f"{truth:.4g}", f"{np.mean(answers):.4g}", f"{np.std(answers, ddof=1):.2g}"]
            figures.append(f"{held / options.seeds:.0%}")
            yield [method, question, f"{budget:,}", *figures], too_few_held(held, options.seeds)


def quickest_map(space: Any) -> Callable[[np.ndarray], np.ndarray]:
    """So that a peer does not pay for our tables where a line, or its exponential, will do."""

    def general(u: np.ndarray) -> np.ndarray:
        return space.to_physical(torch.from_numpy(u)).numpy()

    ends = general(np.outer([0.0, 1.0, 3.0], np.ones(space.dimension)))
    if space.is_standard:
        return lambda u: ends[0] + u * (ends[1] - ends[0])
    logs = np.log(ends)
    if np.allclose(logs[2] - logs[0], 3 * (logs[1] - logs[0])):
        return lambda u: np.exp(logs[0] + u * (logs[1] - logs[0]))
    return general


def openturns_run(name: str, method: str, seed: int) -> Run:
    """OpenTURNS on the same Python model, in batches where it takes them."""
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    ot.TBB.Disable()
    ot.RandomGenerator.SetSeed(seed)
    problem = CASES[name].problem
    model, dimension = Counted(problem.model), problem.space.dimension
    # Its NAIS refuses bounded inputs, so it gets standard normal ones and the map to the case's.
    to_physical = quickest_map(problem.space)

    def outputs(u: Any) -> np.ndarray:
        if model.calls >= GIVE_UP * outer * block:
            raise RuntimeError(f"still adapting after {model.calls} calls")
        return problem.margin(model(to_physical(np.array(u))))[:, None]

    start = time.process_time()
    function = ot.PythonFunction(dimension, 1, func_sample=outputs)
    inputs = ot.RandomVector(ot.Normal(dimension))
    event = ot.ThresholdEvent(ot.CompositeRandomVector(function, inputs), ot.Less(), 0.0)
    kind, outer, block = {
        # A block is as large as the set of seeds, since its chains take one step a block.
        "subset": (ot.SubsetSampling, 10, 500),
        "nais": (ot.NAIS, 1, 1000),
        "cross-entropy": (ot.StandardSpaceCrossEntropyImportanceSampling, 1, 1000),
        "directional": (ot.DirectionalSampling, 700, 1),
    }[method]
    # Its default level for these two stalls on the oscillator, so they get the same as ours.
    adaptive = method in ("nais", "cross-entropy")
    algorithm = kind(event, CrossEntropy.level_probability) if adaptive else kind(event)
    algorithm.setMaximumOuterSampling(outer)
    algorithm.setBlockSize(block)
    algorithm.setMaximumCoefficientOfVariation(-1)
    blank = Run(problem=name, method=method, seed=seed, reference=CASES[name].reference)
    try:
        algorithm.run()
    except (RuntimeError, TypeError) as error:
        return replace(blank, error=str(error))
    probability = algorithm.getResult().getProbabilityEstimate()
    reach = 1.96 * algorithm.getResult().getStandardDeviation()
    return replace(
        blank,
        probability=probability,
        interval=(probability - reach, probability + reach),
        n_calls=model.calls,
        seconds=time.process_time() - start,
    )


def peers(options: argparse.Namespace) -> Lines:
    """method | case | calls | RMS error | OpenTURNS | coverage | OpenTURNS | seconds | OpenTURNS"""
    for method in ("subset", "nais", "cross-entropy", "directional"):
        for name in ("four-branch-rare", "damped-oscillator"):
            if options.only not in f"{method} {name}":
                continue
            theirs = Row.of([openturns_run(name, method, seed) for seed in range(options.seeds)])
            budget = int(theirs.mean_calls)
            comparison = sr.compare(name, method, seeds=options.seeds, budget=budget)
            (ours,) = comparison.rows
            errors = [
                math.hypot(row.relative_bias, row.bias_error * math.sqrt(row.n_runs - 1))
                for row in (ours, theirs)
            ]
            figures = [f"{error:.1%}" for error in errors]
            figures += [f"{row.coverage:.0%}" for row in (ours, theirs)]
            figures += [f"{row.seconds:.3f}" for row in (ours, theirs)]
            figures[1] += f" ({theirs.n_errors} runs raised)" if theirs.n_errors else ""
            yield [method, name, f"{budget:,}", *figures], any_wrong(comparison.runs)


def memory(options: argparse.Namespace) -> Lines:
    """Monte Carlo points | probability | peak memory, MB"""
    program = (
        "import resource, surrogate_rare as sr;"
        "result = sr.estimate(sr.cases.CASES['four-branch'].problem, 'monte-carlo', budget=1e8);"
        "print(result.probability, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
    )
    probability, peak = map(float, subprocess.check_output([sys.executable, "-c", program]).split())
    megabytes = peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    wrong = confidently_wrong(probability / CASES["four-branch"].reference - 1, True)
    yield ["1e8", f"{probability:.4e}", f"{megabytes:.0f}"], wrong


def main() -> int:
    # Memory comes first, since a child process inherits its parent's peak.
    parts = {part.__name__: part for part in (memory, published, widths, tails, cone, peers)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--only", default="", help="the rows whose method and case hold this text")
    options, status = parser.parse_args(), 0
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {min(unknown)!r}")
    for part in map(parts.get, options.parts):
        print(f"\n| {part.__doc__} |\n|" + "---|" * (part.__doc__.count("|") + 1))
        for cells, wrong in part(options):
            print("|", " | ".join(cells), "| wrong answers" if wrong else "|", flush=True)
            status |= wrong
    return int(status)


if __name__ == "__main__":
    with one_thread():
        sys.exit(main())
