"""The default method on simulators that crash: python benchmarks/crashes.py [--seeds 5]

Failure is x1 > 3 throughout. Each row is a crashing region and what the user says it means.
"""

import argparse
import sys
from collections.abc import Callable

import numpy as np
from scipy import stats
from wrong_answers import confidently_wrong

import surrogate_rare as sr

BUDGET = 100
tail = stats.norm.sf
FAILURE = tail(3)
Region = Callable[[np.ndarray], np.ndarray]


def apart(inputs: int, region: Region, share: float) -> tuple[int, Region, float, float]:
    """A region that is independent of failure."""
    return inputs, region, share, share * FAILURE


# Inputs, the region, its probability, and that of its overlap with failure.
REGIONS = {
    "one input too large": apart(2, lambda x: x[:, 1] > 2.5, tail(2.5)),
    "the same, of six": apart(6, lambda x: x[:, 1] > 2.5, tail(2.5)),
    "an oblique edge": apart(5, lambda x: x[:, 1:].sum(1) > 5.6, tail(2.8)),
    "both tails": apart(2, lambda x: np.abs(x[:, 1]) > 2.8, 2 * tail(2.8)),
    "an island": apart(
        3, lambda x: np.hypot(x[:, 1] - 2.5, x[:, 2]) < 1.3, stats.ncx2(2, 2.5**2).cdf(1.3**2)
    ),
    "far from failure": apart(4, lambda x: x[:, 1] < -3.9, tail(3.9)),
    "deep in failure": (3, lambda x: x[:, 0] > 3.5, tail(3.5), tail(3.5)),
    "one run in ten": apart(3, lambda x: (1e6 * x[:, 1]) % 1 > 0.9, 0.1),
}


def measure(name: str, meaning: str | None, seed: int) -> tuple[int, bool, bool, float, bool]:
    """Calls, whether it ended by itself, whether it held, its upper end over the truth, and
    whether it was wrong.
    """
    inputs, region, share, overlap = REGIONS[name]
    readings = {"safe": FAILURE - overlap, "failure": FAILURE - overlap + share}
    truths = [readings[meaning]] if meaning else list(readings.values())
    problem = sr.Problem(
        lambda x: np.where(region(x), np.nan, x[:, 0]),
        {f"x{i + 1}": stats.norm() for i in range(inputs)},
        fails_above=3,
        crash_means=meaning,
    )
    result = sr.estimate(problem, budget=BUDGET, seed=seed, progress=False)
    low, high = result.interval
    held = low <= min(truths) and max(truths) <= high
    error = max(abs(result.probability / truth - 1) for truth in truths)
    wrong = confidently_wrong(error, result.converged)
    return result.n_calls, result.status != "budget_spent", held, high / max(truths), wrong


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--meanings", nargs="+", default=["unsaid", "failure", "safe"])
    options, status = parser.parse_args(), 0
    print("| crashes | meaning | calls | finished | covered | upper end / truth | wrong |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for name in REGIONS:
        for meaning in options.meanings:
            declared = None if meaning == "unsaid" else meaning
            rows = np.array([measure(name, declared, seed) for seed in range(options.seeds)])
            calls, _, _, reach, _ = np.median(rows, axis=0)
            _, finished, held, _, wrong = rows.sum(0)
            figures = f"{calls:.0f} | {finished:.0f} | {held:.0f} | {reach:.2f} | {wrong:.0f}"
            print(f"| {name} | {meaning} | {figures} |", flush=True)
            status |= wrong > 0
    return int(status)


if __name__ == "__main__":
    sys.exit(main())
