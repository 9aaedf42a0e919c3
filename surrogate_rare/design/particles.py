"""Walter's first design: particles that walk down to the failure domain, guided by Kriging."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.errors import InputError, require_count
from surrogate_rare.event import Gauge
from surrogate_rare.problem import Problem
from surrogate_rare.randomness import Random
from surrogate_rare.simulators.evaluator import Evaluator
from surrogate_rare.surrogates.base import Predictor, TrainingData
from surrogate_rare.surrogates.kriging.model import Kriging
from surrogate_rare.tensors import CPU, one_thread, to_numpy, to_tensor

CHAIN_STEPS = 120


@dataclass(frozen=True)
class FirstRuns:
    """The runs made, with NaN in `y` and a reason in `crashes` for each that crashed."""

    x: np.ndarray
    y: Any  # as the model returns it
    crashes: dict[int, str]
    n_failing: int  # fewer than asked for, if the budget ended first


def moving_particles(
    problem: Problem,
    n_failing: int = 5,
    *,
    budget: int = 400,
    seed: int = 0,
    workers: int | None = None,
    executor: Executor | None = None,
    journal: str | PathLike[str] | None = None,
) -> FirstRuns:
    """Run the simulator until `n_failing` runs fail: about d + 1 + n_failing * log(1 / p) calls.

    Each particle's next run is drawn from the inputs' law, given that the surrogate expects a worse
    output than its last. The options are those of `sr.estimate`, which can go on from the journal.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be an sr.Problem, not {problem!r}.")
    size, space = require_count("n_failing", n_failing), problem.space
    if not space.states.continuous:
        raise InputError("moving_particles needs a continuous input, or its runs would repeat.")
    first = max(space.dimension + 1, 3)
    budget = require_count("budget", budget, first)
    random, kriging = Random(require_count("seed", seed, 0), CPU), Kriging(max_rank=0)
    crashed = -math.inf if problem.crash_means == "failure" else math.inf
    gauge = Gauge(problem.event)
    with Evaluator(
        problem, budget=budget, workers=workers, executor=executor, journal=journal
    ) as evaluator:

        def run(u: Tensor) -> Tensor:
            found = gauge(evaluator.evaluate(to_numpy(space.to_physical(u))))
            return to_tensor(np.where(np.isnan(found), crashed, found), CPU)

        points = random.normal(first, space.dimension)
        margins = run(points)
        places = torch.arange(size, device=CPU) % first  # each particle's best run
        predictor = None
        while evaluator.remaining and (missing := size - int((margins < 0).sum())) > 0:
            moving = margins[places].argsort(descending=True)[: min(missing, budget - len(points))]
            here, known = points[places[moving]], margins.isfinite()
            moved = here
            if len(margins[known].unique()) >= 3:
                physical = space.coordinates
                data = TrainingData(points[known], margins[known], 0.0, physical)
                with one_thread():
                    predictor = kriging.learn(data, predictor, random)
                    moved = _walk_below(predictor, here, random)
            # On a plateau, or at the bottom of a hollow, look elsewhere and ever farther out.
            wide = random.normal(*here.shape) * min((len(points) / first) ** 0.4, 3)
            moved = torch.where((moved == here).all(1, keepdim=True), wide.clamp(-8, 8), moved)
            points, margins = torch.cat([points, moved]), torch.cat([margins, run(moved)])
            latest = torch.arange(len(points) - len(moved), len(points), device=CPU)
            better = margins[latest] <= margins[places[moving]]
            places[moving[better]] = latest[better]
        runs = evaluator.runs
    return FirstRuns(
        space.names.shown(runs.x), runs.y, dict(runs.crashes), int((margins < 0).sum())
    )


def _walk_below(predictor: Predictor, points: Tensor, random: Random) -> Tensor:
    """Crank-Nicolson chains under each start's predicted value, with steps of every size."""
    bounds = predictor.mean(points)
    for _ in range(CHAIN_STEPS):
        steps = 0.03 ** random.uniform(len(points), 1)
        proposals = (1 - steps**2).sqrt() * points + steps * random.normal(*points.shape)
        points = torch.where((predictor.mean(proposals) < bounds)[:, None], proposals, points)
    return points
