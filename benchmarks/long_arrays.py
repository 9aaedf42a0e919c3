"""Time and memory of a study on a long array: a random field in 20 inputs, run to 200 runs.

python benchmarks/long_arrays.py [--components 10000]

The field is rough in the inputs and as likely to fail everywhere, so no component can be left out.
"""

import argparse
import resource
import time

import numpy as np
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.active_learning import WholeBudget

INPUTS, RUNS, STEPS = 20, 200, 10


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
    problem, seconds = field(parser.parse_args().components), []
    with sr.Study(problem, sr.ActiveLearning(stopping=WholeBudget()), budget=RUNS) as study:
        x = 1.5 * np.random.default_rng(0).normal(size=(RUNS - STEPS, INPUTS))
        study.tell(x, problem.model(x))
        for _ in range(STEPS):
            start = time.process_time()
            x = study.ask()
            seconds.append(time.process_time() - start)
            study.tell(x, problem.model(x))
        start = time.process_time()
        result = study.result()
    print(result.probability, result.interval, result.details["surrogate"], sep="\n")
    first, *later = seconds
    print(f"The first step, from nothing: {first:.2f} s")
    print(f"A later step: median {np.median(later):.2f} s, longest {max(later):.2f} s")
    print(f"The result: {time.process_time() - start:.1f} s")
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024} MB")


if __name__ == "__main__":
    main()
