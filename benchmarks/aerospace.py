"""The figures of docs/benchmarks/aerospace.md.

python benchmarks/aerospace.py {paths,islands,bounds,launcher,sensitivity} [--seeds N] [--only NAME]
"""

import argparse
import math
import sys
import time

import numpy as np
from scipy import stats
from wrong_answers import confidently_wrong, too_few_held

import surrogate_rare as sr
from surrogate_rare import epistemic, sensitivity
from surrogate_rare.cases import CASES, INTERVAL_CASES, PROCESS_CASES
from surrogate_rare.estimators import paths

STANDARD = sr.Normal(mean=0, std=1)
WRONG = "WRONG ANSWERS"


def repeat(run, seeds):
    """The results, and the seconds of CPU that each took on average."""
    started = time.process_time()
    results = [run(seed) for seed in range(seeds)]
    return results, (time.process_time() - started) / seeds


def accuracy(answers, truth, studies=None):
    """`studies` hold the status, where the answers are only parts of theirs."""
    errors = np.array([answer.probability for answer in answers]) / truth - 1
    held = sum(answer.interval[0] <= truth <= answer.interval[1] for answer in answers)
    converged = [study.converged for study in studies or answers]
    wrong = too_few_held(held, len(answers)) or any(map(confidently_wrong, errors, converged))
    return (
        f"rms error {math.sqrt(np.mean(errors**2)):.1%}, worst {np.abs(errors).max():.1%}, "
        f"bias {errors.mean():+.1%}, intervals held {held}/{len(answers)}"
    ) + f", {WRONG}" * bool(wrong)


def cost(results, seconds):
    calls = [result.n_calls for result in results]
    converged = sum(result.converged for result in results)
    return f"calls {min(calls)} to {max(calls)}, {converged} converged, {seconds:.1f} s"


def path_rows():
    def row(name, method, budget):
        def measure(seeds):
            case = PROCESS_CASES[name]
            results, seconds = repeat(
                lambda seed: paths.estimate(case.problem, method, budget=budget, seed=seed), seeds
            )
            return f"{accuracy(results, case.reference)}; {cost(results, seconds)}"

        return f"{name}/{method}", measure

    yield row("brownian-bridge", "importance", 1_000)
    yield row("brownian-bridge", "weighted-resampling", 10_000)
    yield row("brownian-bridge", "gaisa", 89_000)
    for method in ("importance", "weighted-resampling", "gaisa"):
        yield row("aircraft-conflict", method, 10_000)


def island_rows():
    def row(threshold, levels):
        def measure(seeds):
            problem = sr.Problem(lambda x: x[:, 0], {"x": STANDARD}, fails_above=threshold)
            results, seconds = repeat(
                lambda seed: epistemic.island_mcmc(
                    problem, {"x.mean": STANDARD}, levels=levels, seed=seed
                ),
                seeds,
            )
            draws = np.array([result.parameters["x.mean"] for result in results])
            mean, std = (
                f"{each.mean():.3f} +- {stats.sem(each):.3f}"
                for each in (draws.mean(1), draws.std(1, ddof=1))
            )
            truth = stats.norm.sf(threshold / math.sqrt(2))
            return f"mean {mean}, std {std}; {accuracy(results, truth)}; {cost(results, seconds)}"

        return f"S={threshold}/{'adaptive' if levels is None else 'fixed'}", measure

    for threshold in (2, 4, 6):
        yield row(threshold, np.arange(0, threshold, 0.5))
    yield row(6, None)


def bound_rows():
    def row(name, problem, intervals, lowest, highest, budget):
        def measure(seeds):
            results, seconds = repeat(
                lambda seed: epistemic.bounds(problem, intervals, budget=budget, seed=seed), seeds
            )
            return (
                f"{cost(results, seconds)}\n"
                f"  upper: {accuracy([result.upper for result in results], highest, results)}\n"
                f"  lower: {accuracy([result.lower for result in results], lowest, results)}"
            )

        return name, measure

    sf = stats.norm.sf
    two_sided = sr.Problem(lambda x: x[:, 0] ** 2, {"x": STANDARD}, fails_above=16)
    intervals = {"x.mean": (-0.2, 0.5), "x.std": (0.9, 1.1)}
    yield row(
        "two-sided", two_sided, intervals, 2 * sf(4 / 0.9), sf(3.5 / 1.1) + sf(4.5 / 1.1), 100
    )
    skewed = sr.Problem(
        lambda x: x[:, 0] / x[:, 1],
        {
            "load": sr.LogNormal(log_mean=0, log_std=0.3),
            "strength": sr.LogNormal(log_mean=2, log_std=0.4),
        },
        fails_above=1,
    )
    intervals = {"load.log_mean": (-0.1, 0.1), "strength.log_std": (0.3, 0.4)}
    yield row("lognormal", skewed, intervals, sf(2.1 / math.hypot(0.3, 0.3)), sf(1.9 / 0.5), 100)
    wavy = sr.Problem(
        lambda x: x[:, 0] + x[:, 1] + np.sin(3 * x[:, 2]),
        {"a": STANDARD, "b": STANDARD, "gap": 0},
        fails_above=6,
    )
    ends = sf((6 + math.sin(0.6)) / math.sqrt(2)), sf(5 / math.sqrt(2))
    yield row("wavy", wavy, {"gap": (-0.2, 1)}, *ends, 100)
    for name, case in INTERVAL_CASES.items():
        yield row(
            name, case.problem, case.parameters, case.lower_reference, case.reference, case.budget
        )


def launcher_rows():
    def measure(seeds):
        case = CASES["launcher"]
        results, seconds = repeat(
            lambda seed: sr.estimate(case.problem, budget=150, seed=seed), seeds
        )
        modes = [[round(point.share, 2) for point in result.design_points] for result in results]
        return f"{accuracy(results, case.reference)}; {cost(results, seconds)}; modes {modes}"

    yield "launcher/auto", measure


def sensitivity_rows():
    def ishigami(seeds):
        problem = sr.Problem(
            lambda x: np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2,
            dict.fromkeys("abc", sr.Uniform(low=-math.pi, high=math.pi)),
            fails_above=15,
        )
        parts = np.array([(1 + math.pi**4 / 50) ** 2 / 2, 49 / 8, math.pi**8 * 8 / 22_500])
        a, b, ac = parts / parts.sum()
        exact, errors = np.array([a, b, 0, a + ac, b, ac, 0, ac, 0]), []
        for seed in range(seeds):
            found = sensitivity.sobol(problem, second_order=True, budget=65_536, seed=seed)
            values = [*found["first"].values(), *found["total"].values(), *found.pairs.values()]
            errors.append(np.abs(values - exact).max())
        return f"largest error of any index {max(errors):.4f}, in {found.n_calls} calls"

    def derivatives(seeds):
        slopes = np.array([0.6, 0.8])
        problem = sr.Problem(lambda x: x @ slopes, dict.fromkeys("ab", STANDARD), fails_above=4)
        exact, errors = stats.norm.pdf(4) * np.r_[slopes, 4 * slopes**2], []
        for seed in range(seeds):
            found = sensitivity.probability_derivatives(sr.estimate(problem, seed=seed))
            errors.append(
                np.abs([*found["mean"].values(), *found["std"].values()] / exact - 1).max()
            )
        return f"largest relative error of any derivative {max(errors):.1%}"

    yield "ishigami", ishigami
    yield "derivatives", derivatives


TOPICS = {
    "paths": path_rows,
    "islands": island_rows,
    "bounds": bound_rows,
    "launcher": launcher_rows,
    "sensitivity": sensitivity_rows,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topic", choices=TOPICS)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only", default="", help="the rows whose names contain this")
    options, status = parser.parse_args(), 0
    for label, measure in TOPICS[options.topic]():
        if options.only in label:
            figures = measure(options.seeds)
            print(f"{label}: {figures}", flush=True)
            status |= WRONG in figures
    sys.exit(status)
