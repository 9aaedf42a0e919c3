"""Cheap ways to tell the inputs that matter from those that do not."""

from typing import Unpack

import numpy as np
from scipy import special

from surrogate_rare.errors import InputError, require_count, require_extra, require_number
from surrogate_rare.problem import Problem
from surrogate_rare.sensitivity.indices import Experiment, Indices, Options, by_input


def one_at_a_time(problem: Problem, *, step: float = 1.0, **options: Unpack[Options]) -> Indices:
    """Moves each input `step` standard normal units either way from the median, in 2 d + 1 runs.

    "down" and "up" are the output's changes, and "slope" is per unit of the input.
    """
    trial = Experiment("one_at_a_time", problem, options)
    if not 0 < require_number("step", step) <= 7:
        raise InputError(f"step must be above 0 and at most 7, not {step!r}.")
    count = len(trial.names)
    trial.repeats(2 * count + 1, 1, 1)
    x, y = trial.run(
        special.ndtr(step * np.vstack([-np.eye(count), np.eye(count), np.zeros(count)]))
    )

    def analyse() -> Indices:
        down, up = y[:-1].reshape(2, count) - y[-1]
        steps = np.diag(x[count:-1] - x[:count])
        is_text = [name in problem.space.names.texts for name in trial.names]
        slope = (up - down) / np.where(is_text | (steps == 0), np.nan, steps)
        measures = by_input(trial.names, down=down, up=up, slope=slope)
        return Indices(method=trial.method, measures=measures, details={"baseline": float(y[-1])})

    return trial.indices(y, ("down", "up", "slope"), analyse)


def morris(problem: Problem, *, levels: int = 4, **options: Unpack[Options]) -> Indices:
    """Morris's elementary effects, through SALib: their "mean", "mean_absolute" and "std".

    Each of R walks, 20 without a budget, takes d + 1 runs among `levels` equally likely values of
    every input. An effect is the output's change over the step's share of the grid. A large "std"
    means curvature or interaction.
    """
    trial = Experiment("morris", problem, options)
    if (levels := require_count("levels", levels, 2)) % 2:
        raise InputError(f"levels must be even, so that each is as likely. It is {levels}.")
    sample = require_extra("SALib.sample.morris", "sensitivity").sample
    analyze = require_extra("SALib.analyze.morris", "sensitivity").analyze
    seed, walks = int(trial.random.integers(1, 2**32)), trial.repeats(len(trial.names) + 1, 2, 20)
    grid = sample(trial.unit_cube, walks, num_levels=levels, seed=seed)
    _, y = trial.run((np.round(grid * (levels - 1)) + 0.5) / levels)  # its ends would be infinite

    def analyse() -> Indices:
        found = analyze(trial.unit_cube, grid, y, num_levels=levels, seed=seed)
        size = np.asarray(found["mu_star"])
        ends = size[:, None] + np.outer(found["mu_star_conf"], [-1, 1])
        return Indices(
            method="morris",
            measures=by_input(
                trial.names, mean=found["mu"], mean_absolute=size, std=found["sigma"]
            ),
            intervals=by_input(trial.names, mean_absolute=ends),
        )

    return trial.indices(y, ("mean", "mean_absolute", "std"), analyse)
