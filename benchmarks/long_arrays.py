"""Time and memory of a study on a long array: a random field in 20 inputs, run to 200 runs.

python benchmarks/long_arrays.py [--components 10000] [--first-runs 176]

The field is rough in the inputs and as likely to fail everywhere, so no component can be left out.
"""

import argparse
import resource
import time

import numpy as np
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.active_learning import WholeBudget

INPUTS, RUNS = 20, 200


def field(components: int) -> sr.Problem:
    place = np.linspace(0, 1, components)
    waves = np.pi * np.arange(1, INPUTS // 2 + 1)[:, None] * place
    modes = np.vstack([np.cos(waves), np.sin(waves)]) / (INPUTS / 2) ** 0.5

    def model(x: np.ndarray) -> np.ndarray:
        gaussian = x @ modes
        return gaussian + 0.3 * np.sin(gaussian) + 0.02 * (x[:, :3] ** 2).sum(1, keepdims=True)

    return sr.Problem(model, {f"x{i}": stats.norm() for i in range(INPUTS)}, fails_above=4.5)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--components", type=int, default=10_000)
    parser.add_argument("--batch", type=int, default=8, help="runs a step, up to --first-runs")
    parser.add_argument("--first-runs", type=int, default=176)
    options = parser.parse_args()
    problem, seconds, size = field(options.components), [], 0
    with sr.Study(problem, sr.ActiveLearning(stopping=WholeBudget()), budget=RUNS) as study:
        while size < RUNS:
            start = time.process_time()
            x = study.ask(options.batch if size < options.first_runs else 1)
            seconds += [time.process_time() - start] * (size > options.first_runs)
            study.tell(x, problem.model(x))
            size += len(x)
        start = time.process_time()
        result = study.result()
    print(result.probability, result.interval, result.details["surrogate"], sep="\n")
    print(f"A step: median {np.median(seconds):.2f} s, longest {max(seconds):.2f} s")
    print(f"The result: {time.process_time() - start:.1f} s")
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024} MB")


if __name__ == "__main__":
    main()
