"""The default method on generated problems, with and without their gradient.

    python benchmarks/gradients.py --seeds 0 1 2 [--without]

The gradients are central differences, which stand in for an adjoint and are not counted.
"""

import argparse
import time
from collections.abc import Callable

import numpy as np
from generated_problems import generate

import surrogate_rare as sr
from surrogate_rare.simulators.stand_in import varied


def differenced(problem: sr.Problem) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    model, moves = problem.model, np.diag(1e-7 * problem.space.spreads)

    def both(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rises = [(model(x + move) - model(x - move)) / (2 * move.sum()) for move in moves]
        return model(x), np.column_stack(rises)

    return both


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(18))
    parser.add_argument("--budget", type=int, default=100)
    parser.add_argument("--without", action="store_true", help="leave the gradient out")
    options = parser.parse_args()
    for seed in options.seeds:
        case, started = generate(seed), time.process_time()
        problem = case.problem
        if not options.without:
            problem = varied(problem, model=sr.with_gradient(differenced(problem)))
        result = sr.estimate(problem, budget=options.budget, seed=seed, progress=False)
        low, high = (end / case.probability for end in result.interval)
        seconds = (time.process_time() - started) / result.n_calls
        print(
            f"{seed:3} {case.family:10} {problem.space.dimension:2} inputs {result.n_calls:3} runs "
            f"{result.status:12} {result.probability / case.probability:.3f} of the truth "
            f"({low:.3g} to {high:.3g}) {seconds:.2f} s a call, {result.details.get('surrogate')}",
            *(each[:70] for each in result.warnings),
            flush=True,
        )


if __name__ == "__main__":
    main()
