"""Metamodel importance sampling, and the time of a look-ahead step.

    python benchmarks/meta_is.py [--seeds 10] [step] [wrong] [oscillator]

Exits with 1 for a wrong answer.
"""

import argparse
import sys
import time
from dataclasses import dataclass

import numpy as np
import torch
from wrong_answers import any_wrong, any_wrong_result

import surrogate_rare as sr
from surrogate_rare.active_learning import WholeBudget
from surrogate_rare.cases import CASES


@dataclass
class Wrong:
    """Ignores the runs. It knows one of the four branches, misplaces it, and is sure of itself."""

    def learn(self, data, previous, random):
        return self

    def mean(self, points):
        return 3.3 - points.sum(1) / 2**0.5

    def predict(self, points):
        return self.mean(points), torch.full_like(points[:, 0], 0.01)

    def to_latent(self, values):
        return values

    from_latent = to_latent


def wrong(seeds):
    method = sr.ActiveLearning(surrogate=Wrong(), criterion="u", verify=400)
    comparison = sr.compare(
        "four-branch", method, seeds=5 * seeds, budget=410, batch_size=400, curves=False
    )
    (row,) = comparison.rows
    print(
        f"wrong surrogate (78 % low), {row.n_runs} seeds: bias {row.relative_bias:+.1%} with a "
        f"standard error of {row.bias_error:.1%}; error {row.relative_error:.0%}, "
        f"held {row.coverage:.0%}, converged {row.converged:.0%}"
    )
    return not any_wrong(comparison.runs) and abs(row.relative_bias) < 3 * row.bias_error


def oscillator(seeds):
    case, results = CASES["damped-oscillator"], []
    for seed in range(seeds):
        results.append(sr.estimate(case.problem, "meta-is", budget=400, batch_size=15, seed=seed))
        last = results[-1]
        print(
            f"seed {seed}: {last.probability / case.reference:.3f} of the reference, "
            f"{last.n_calls} calls, {last.details['coefficient_of_variation']:.1%}, {last.status}",
            flush=True,
        )
    ratios = np.array([result.probability for result in results]) / case.reference
    held = sum(result.interval[0] <= case.reference <= result.interval[1] for result in results)
    variation = ratios.std(ddof=1) / ratios.mean()
    print(
        f"damped oscillator: variation {variation:.1%}, bias {ratios.mean() - 1:+.1%}, held {held}"
    )
    return not any_wrong_result(results, case.reference)


def step(seeds):
    """A whole step: the refit, the sample of the surrogate, the scores and the choice."""
    problem = CASES["four-branch"].problem
    x = sr.design.sobol(problem, 200, reach=5)
    for criterion in ("sur-j1", "sur-j4", "timse"):
        study = sr.Study(
            problem, sr.ActiveLearning(criterion=criterion, stopping=WholeBudget(), probes=0)
        )
        study.tell(x, problem.model(x))
        point, seconds = study.ask(), []
        for _ in range(seeds):
            start = time.process_time()
            study.tell(point, problem.model(point))
            point = study.ask()
            seconds.append(time.process_time() - start)
        print(f"{criterion} step: median {np.median(seconds):.2f} s, worst {max(seconds):.2f} s")
    return True  # it only times


if __name__ == "__main__":
    parts = {part.__name__: part for part in (step, wrong, oscillator)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    sys.exit(0 if all([parts[name](options.seeds) for name in options.parts]) else 1)  # noqa: C419
