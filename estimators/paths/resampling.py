"""Weighted importance resampling (Morio and Balesdent, 2016, section 9.6)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from surrogate_rare.errors import InputError, require_number
from surrogate_rare.estimators.base import Estimate
from surrogate_rare.estimators.paths.swarm import SHOWN_PATHS, Swarm
from surrogate_rare.estimators.paths.tally import pooled, tally
from surrogate_rare.estimators.paths.work import Work
from surrogate_rare.process import Process
from surrogate_rare.randomness import Random
from surrogate_rare.tensors import CPU, to_numpy, to_tensor

BATCH_SIZE = 50_000
STRETCHES = 100  # times at which paths may be selected
EVEN_ENOUGH = 0.7  # selection adds noise, so it waits until the effective share falls below this
PILOT_ROUNDS = 3


def _stretches(
    process: Process, random: Random, size: int, alpha: float, level: float, beta: float = 0.0
) -> Iterator[tuple[Swarm, np.ndarray, np.ndarray]]:
    """After each stretch: the paths that passed `level`, and the others' scores and chances.

    The product of the potentials exp(alpha * rise) along a path is exp(alpha * score), which is
    how far selection favours a path beyond its weight. That of exp(beta * score) at each step
    grows with the sum of the scores, in which a stretch's last stands for all its steps.
    """
    swarm, sums, before = Swarm.started(process, size, random), np.zeros(size), 0
    for until in np.unique(np.ceil(np.linspace(0, process.n_steps, STRETCHES + 1)).astype(int)):
        swarm.run(process, random, level=level, until=int(until))
        passed = swarm.peaks > level
        failures, swarm = swarm[passed], swarm[~passed] if passed.any() else swarm
        if not len(swarm):
            yield failures, np.empty(0), np.empty(0)
            return
        scores = process.score(swarm.states)
        sums, before = sums[~passed] + scores * (until - before), until
        logs = np.log(swarm.weights) + alpha * scores + beta * sums
        chances = np.exp(logs - logs.max())
        chances /= chances.sum()
        yield failures, scores, chances
        if EVEN_ENOUGH * size * (chances @ chances) > 1:
            order = np.argsort(scores)  # in order of score, systematic resampling is least noisy
            rows = to_numpy(random.resample(to_tensor(chances[order], CPU), size))
            swarm, sums = swarm[order].copied(rows, chances[order]), sums[order][rows]
            np.maximum(swarm.weights, 1e-300, out=swarm.weights)


def try_selection(process: Process, random: Random, size: int, *, alpha: float) -> dict[str, Any]:
    """The mean and spread of the favoured paths' scores over time, with none stopped."""
    means, spreads = [], []
    for _, scores, chances in _stretches(process, random, size, alpha, math.inf):
        means.append(float(chances @ scores))
        spreads.append(math.sqrt(chances @ (scores - means[-1]) ** 2))
    return {"cost": size, "means": means, "spreads": spreads}


def select_paths(
    process: Process, random: Random, size: int, *, alpha: float, beta: float = 0.0
) -> dict[str, Any]:
    weights, families, paths = [], [], []
    for failures, _, _ in _stretches(process, random, size, alpha, process.failing_score, beta):
        weights.append(failures.weights)
        families.append(failures.families)
        paths.append(failures.shown(process, random))
    counts = tally(np.concatenate(weights), np.concatenate(families), size)
    totals = np.array([each.sum() for each in weights])
    quotas = np.round(SHOWN_PATHS * totals.cumsum() / (totals.sum() or 1)).astype(int)
    pairs = zip(paths, np.diff(quotas, prepend=0), strict=True)
    return {"cost": size, "paths": [path for some, n in pairs for path in some[:n]], **counts}


@dataclass(frozen=True, kw_only=True)
class WeightedResampling:
    """Paths move by their own law, and those that rise towards failure are copied as time goes.

    Args:
        alpha: The strength of selection, per unit of output. By default a pilot sets it so that
            the favoured paths, at their highest, are one standard deviation short of failure.
        beta: Selects by exp(beta * output) at every step instead, and so by a path's whole past.
    """

    alpha: float | None = None
    beta: float | None = None

    def __post_init__(self) -> None:
        for name, value in (("alpha", self.alpha), ("beta", self.beta)):
            if value is not None and require_number(name, value) < 0:
                raise InputError(f"{name} must not be negative, on either side. It is {value}.")
        if self.alpha is not None and self.beta is not None:
            raise InputError("alpha and beta are two ways to select. Give one of them.")

    def estimate(self, work: Work) -> Estimate:
        work.require(500 if self.alpha is self.beta is None else 20, "weighted resampling")
        if self.beta is not None:
            blocks = work.spend(select_paths, BATCH_SIZE, alpha=0.0, beta=float(self.beta))
            return pooled(blocks, "Raise the budget, or leave beta out.", beta=float(self.beta))
        alpha = self._pilot(work) if self.alpha is None else float(self.alpha)
        blocks = work.spend(select_paths, BATCH_SIZE, alpha=alpha)
        return pooled(blocks, "Raise the budget, or try 'gaisa' or 'importance'.", alpha=alpha)

    def _pilot(self, work: Work) -> float:
        size, goal = min(max(work.budget // 25, 50), 2_000), work.process.failing_score

        def course(alpha: float) -> tuple[np.ndarray, np.ndarray]:
            outcome = work.pilot(try_selection, size, alpha=alpha)
            return np.array(outcome["means"]), np.array(outcome["spreads"])

        means, spreads = course(0.0)
        natural = float((means + spreads).max())
        varied = spreads > 1e-12 * np.abs(means)
        if natural >= goal or not varied.any():
            return 0.0
        # Selection moves a normal score by alpha times its variance.
        alpha = float(((goal - means - spreads)[varied] / spreads[varied] ** 2).min())
        for _ in range(PILOT_ROUNDS - 1):
            gained = float(np.add(*course(alpha)).max()) - natural
            alpha *= float(np.clip((goal - natural) / gained, 0.3, 2)) if gained > 0 else 2
        return alpha
