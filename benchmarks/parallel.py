"""How much sooner do 8 workers finish than one, and at how many more calls?

python benchmarks/parallel.py --seeds 3
"""

import argparse
import sys
import time

from wrong_answers import confidently_wrong

import surrogate_rare as sr
from surrogate_rare.cases import CASES

SOLVER = """
import sys, time
seconds, x1, x2 = map(float, sys.argv[1:])
time.sleep(seconds)
print(min(3 + 0.1 * (x1 - x2) ** 2 - abs(x1 + x2) / 2**0.5, 7 / 2**0.5 - abs(x1 - x2)))
"""


def sleepy_four_branch(seconds: float) -> sr.Problem:
    model = sr.Command(["{python}", "-S", "-c", SOLVER, str(seconds), "{x1}", "{x2}"])
    inputs = {name: sr.Normal(mean=0, std=1) for name in ("x1", "x2")}
    return sr.Problem(model, inputs, fails_below=0)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--sleep", type=float, default=5.0)
    parser.add_argument("--workers", type=int, default=8)
    options = parser.parse_args()
    problem = sleepy_four_branch(options.sleep)
    seconds, calls = {1: 0.0, options.workers: 0.0}, {1: 0, options.workers: 0}
    wrong = False
    print("| seed | workers | seconds | own CPU seconds | calls | error | status |")
    for seed in range(options.seeds):
        for workers in (options.workers, 1):
            started, cpu = time.monotonic(), time.process_time()
            result = sr.estimate(problem, seed=seed, workers=workers, progress=False)
            elapsed = time.monotonic() - started
            seconds[workers] += elapsed
            calls[workers] += result.n_calls
            error = result.probability / CASES["four-branch"].reference - 1
            wrong |= confidently_wrong(error, result.converged)
            print(
                f"| {seed} | {workers} | {elapsed:.0f} | {time.process_time() - cpu:.0f} "
                f"| {result.n_calls} | {error:+.1%} | {result.status} |",
                flush=True,
            )
    sooner, more = seconds[1] / seconds[options.workers], calls[options.workers] / calls[1]
    print(f"{sooner:.1f} times sooner, with {more:.2f} times the calls")
    return int(wrong)


if __name__ == "__main__":
    sys.exit(main())
