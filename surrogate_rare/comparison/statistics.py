"""What the seeds of a comparison can tell: bootstrap intervals, and ranks seed by seed."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import stats

if TYPE_CHECKING:
    from surrogate_rare.comparison.records import Run

RESAMPLES = 2000


def bootstrap(name: str, groups: Sequence[Any], statistic: Callable[..., Any]) -> dict[str, Any]:
    """The `statistic` of all values, and its 95 % interval. Each group is resampled apart."""
    if not groups:
        return {}
    figures = {name: float(statistic(np.concatenate(groups)))}
    if min(map(len, groups)) > 1:
        random = np.random.default_rng(0)
        resamples = np.hstack([random.choice(each, (RESAMPLES, len(each))) for each in groups])
        low, high = np.quantile(statistic(resamples, axis=1), [0.025, 0.975]).tolist()
        figures |= {f"{name}_low": low, f"{name}_high": high}
    return figures


def _learned(run: "Run") -> float:
    """The end of its curve, which leaves out the error of a published method's own sample."""
    return run.history[-1].probability if run.history else run.probability


def paired_ranks(runs: Iterable["Run"]) -> dict[tuple[str, str], dict[str, np.ndarray]]:
    """By problem and method, its "rank" and "calls_rank" on each seed that all methods have run.

    Ties share their places, and a run that raised comes last.
    """
    tables: dict[str, dict[str, dict[int, Run]]] = defaultdict(lambda: defaultdict(dict))
    for run in runs:
        tables[run.problem][run.method][run.seed] = run
    places = {}
    for problem, by_method in tables.items():
        seeds = sorted(set.intersection(*map(set, by_method.values())))
        if len(by_method) < 2 or not seeds:
            continue
        table = [[each[seed] for seed in seeds] for each in by_method.values()]
        losses: dict[str, Any] = {"calls_rank": [[run.n_calls for run in row] for row in table]}
        if truth := table[0][0].reference:
            losses["rank"] = [[abs(_learned(run) - truth) for run in row] for row in table]
        raised = [[run.error is not None for run in row] for row in table]
        ranks = {
            name: stats.rankdata(np.where(raised, math.inf, each), axis=0)
            for name, each in losses.items()
        }
        for row, method in enumerate(by_method):
            places[problem, method] = {name: each[row] for name, each in ranks.items()}
    return places
