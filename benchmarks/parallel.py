"""How much sooner do 8 workers finish than one, and at how many more calls?

python benchmarks/parallel.py --seeds 3
"""

import argparse
import sys
import time

import surrogate_rare as sr
from surrogate_rare.cases import CASES


def sleepy_problem(name: str, seconds: float) -> sr.Problem:
    problem = CASES[name].problem
    function = problem.model

    def model(x):
        time.sleep(seconds * len(x))
        return function(x)

    threshold = {f"fails_{problem.side}": problem.threshold}
    return sr.Problem(model, problem.inputs, **threshold)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", default="four-branch")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--sleep", type=float, default=5.0)
    parser.add_argument("--workers", type=int, default=8)
    options = parser.parse_args()
    problem = sleepy_problem(options.case, options.sleep)
    seconds, calls = {1: 0.0, options.workers: 0.0}, {1: 0, options.workers: 0}
    print("| seed | workers | seconds | own CPU seconds | calls | error | status |")
    for seed in range(options.seeds):
        for workers in (options.workers, 1):
            started, cpu = time.monotonic(), time.process_time()
            result = sr.estimate(problem, seed=seed, workers=workers, progress=False)
            elapsed = time.monotonic() - started
            seconds[workers] += elapsed
            calls[workers] += result.n_calls
            error = result.probability / CASES[options.case].reference - 1
            print(
                f"| {seed} | {workers} | {elapsed:.0f} | {time.process_time() - cpu:.0f} "
                f"| {result.n_calls} | {error:+.1%} | {result.status} |",
                flush=True,
            )
    sooner, more = seconds[1] / seconds[options.workers], calls[options.workers] / calls[1]
    print(f"{sooner:.1f} times sooner (target: 4), with {more:.2f} times the calls (target: 1.6)")
    return int(sooner < 4 or more > 1.6)


if __name__ == "__main__":
    sys.exit(main())
