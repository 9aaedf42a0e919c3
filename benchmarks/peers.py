"""The default method against pystra's PC-Kriging and OpenTURNS' best sampler.

    python3.12 -m venv build/pystra && build/pystra/bin/pip install "pystra[al]>=2"
    python benchmarks/peers.py [--seeds 3] [--only NAME ...] [--pystra build/pystra/bin/python]

Each cell gives the median calls, error and processor seconds. The peers see standard normal
inputs, and the case's own map to physical units.
"""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import torch
from default_method import BUDGET, CORE, HARD
from wrong_answers import confidently_wrong

import surrogate_rare as sr
from estimators import openturns_run
from surrogate_rare.cases import CASES
from surrogate_rare.tensors import one_thread

SAMPLERS = ("subset", "nais", "cross-entropy", "directional")
Outcome = tuple[int, float, float, bool]  # calls, probability, seconds, whether it converged


def ours(name: str, seed: int) -> Outcome:
    start = time.process_time()
    result = sr.estimate(CASES[name].problem, budget=BUDGET, seed=seed, progress=False)
    return result.n_calls, result.probability, time.process_time() - start, result.converged


def pystra(name: str, seed: int, python: str, seconds: int) -> Outcome:
    """It needs a newer Python, so it runs in its own, and asks this process for each run."""
    problem = CASES[name].problem
    script = Path(__file__).with_name("pystra_study.py")
    command = [python, *map(str, (script, problem.space.dimension, seed, BUDGET, seconds))]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as peer:
        for line in peer.stdout:
            message = json.loads(line)
            if "outcome" in message:
                return tuple(message["outcome"])
            x = problem.space.to_physical(torch.tensor(message["points"], dtype=torch.float64))
            margins = problem.margin(problem.model(x.numpy()))
            print(json.dumps(margins.tolist()), file=peer.stdin, flush=True)
    raise RuntimeError(f"pystra gave no answer on {name}")


def openturns(name: str, sampler: str, seed: int) -> Outcome:
    run = openturns_run(name, sampler, seed)
    return (0, np.nan, 0, False) if run.error else (run.n_calls, run.probability, run.seconds, True)


def errors(name: str, outcomes: list[Outcome]) -> np.ndarray:
    found = np.array([outcome[1] for outcome in outcomes])
    return np.nan_to_num(np.abs(found / CASES[name].reference - 1), nan=np.inf, posinf=np.inf)


def cell(name: str, outcomes: list[Outcome]) -> str:
    calls, _, seconds, _ = np.median(outcomes, axis=0)
    error, unconverged = np.median(errors(name, outcomes)), sum(not each[3] for each in outcomes)
    figures = f"{calls:,.0f} / {f'{error:.1%}' if error < np.inf else 'none'} / {seconds:.2f} s"
    return figures + f" ({unconverged} unconverged)" * bool(unconverged)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", nargs="+", default=CORE + HARD)
    parser.add_argument("--pystra", default="build/pystra/bin/python")
    parser.add_argument("--seconds", type=int, default=60, help="the limit on a pystra study")
    options = parser.parse_args()
    seeds, wrong = range(options.seeds), False
    print("| case | surrogate-rare | pystra | OpenTURNS | its best sampler |\n" + "|---" * 5 + "|")
    for name in options.only:
        sampled = {each: [openturns(name, each, seed) for seed in seeds] for each in SAMPLERS}
        best = min(sampled, key=lambda each: np.median(errors(name, sampled[each])))
        columns = (
            [ours(name, seed) for seed in seeds],
            [pystra(name, seed, options.pystra, options.seconds) for seed in seeds],
            sampled[best],
        )
        print(
            "|", " | ".join([name, *(cell(name, each) for each in columns), best]), "|", flush=True
        )
        converged = [outcome[3] for outcome in columns[0]]
        wrong |= any(map(confidently_wrong, errors(name, columns[0]), converged))
    return int(wrong)


if __name__ == "__main__":
    with one_thread():
        sys.exit(main())
