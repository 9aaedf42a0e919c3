"""Shares of the output's variance: Sobol, FAST, and ANOVA on a factorial design."""

import itertools
import math
from typing import Unpack

import numpy as np

from surrogate_rare.errors import InputError, require_count, require_extra
from surrogate_rare.problem import Problem
from surrogate_rare.sensitivity.indices import Experiment, Indices, Options, by_input

HARMONICS = 6
LARGEST_FACTORIAL = 10_000_000


def sobol(problem: Problem, *, second_order: bool = False, **options: Unpack[Options]) -> Indices:
    """Sobol's "first" and "total" indices, with `pairs` if `second_order`, through SALib.

    It takes N (d + 2) runs, or N (2 d + 2) with pairs, where N is the largest power of 2 that fits
    the budget, and 1,024 without one.
    """
    trial = Experiment("sobol", problem, options)
    sample = require_extra("SALib.sample.sobol", "sensitivity").sample
    analyze = require_extra("SALib.analyze.sobol", "sensitivity").analyze
    names, seed = trial.names, int(trial.random.integers(1, 2**32))
    size = 2 ** int(math.log2(trial.repeats((1 + second_order) * len(names) + 2, 8, 1024)))
    _, y = trial.run(sample(trial.unit_cube, size, calc_second_order=second_order, seed=seed))

    def analyse() -> Indices:
        found = analyze(trial.unit_cube, y, calc_second_order=second_order, seed=seed)
        first, total = (
            found[key][:, None] + np.outer(found[f"{key}_conf"], [-1, 1]) for key in ("S1", "ST")
        )
        pairs = itertools.combinations(range(len(names)), 2) if second_order else ()
        return Indices(
            method="sobol",
            measures=by_input(names, first=found["S1"], total=found["ST"]),
            intervals=by_input(names, first=first, total=total),
            pairs={(names[i], names[j]): float(found["S2"][i, j]) for i, j in pairs},
        )

    return trial.indices(y, ("first", "total"), analyse)


def fast(problem: Problem, **options: Unpack[Options]) -> Indices:
    """ "first" and "total" indices by the extended Fourier amplitude test, on SALib's design.

    It takes N d runs; N is 1,025 without a budget. It has no error estimate, and it overstates the
    total indices where the output has sharp features or the inputs have long tails.
    """
    trial = Experiment("fast", problem, options)
    sample = require_extra("SALib.sample.fast_sampler", "sensitivity").sample
    # SALib's `analyze` draws from NumPy's global generator, so we call the part that does not.
    orders = require_extra("SALib.analyze.fast", "sensitivity").compute_orders
    size = trial.repeats(len(trial.names), 4 * HARMONICS**2 + 1, 1025)
    _, y = trial.run(sample(trial.unit_cube, size, M=HARMONICS, seed=trial.random))

    def analyse() -> Indices:
        frequency = (size - 1) // (2 * HARMONICS)
        first, total = np.transpose([
            orders(curve, size, HARMONICS, frequency) for curve in y.reshape(-1, size)
        ])  # fmt: skip
        return Indices(method="fast", measures=by_input(trial.names, first=first, total=total))

    return trial.indices(y, ("first", "total"), analyse)


def anova(problem: Problem, *, levels: int | None = None, **options: Unpack[Options]) -> Indices:
    """ "first" and "total" shares of the sum of squares, and `pairs`, on a full factorial design.

    Each input takes `levels` equally likely values, so it costs `levels ** d` runs. By default,
    as many as fit the budget, or 3 without one.
    """
    trial = Experiment("anova", problem, options)
    names, axes = trial.names, range(len(trial.names))
    if levels is None:
        runs = trial.repeats(1, 2 ** len(names), 3 ** len(names))
        levels = round(math.exp(math.log(runs) / len(names)))
        levels -= levels ** len(names) > runs
    levels = require_count("levels", levels, 2)
    trial.repeats(levels ** len(names), 1, 1)
    if levels ** len(names) > LARGEST_FACTORIAL:
        raise InputError(f"{levels} levels of {len(names)} inputs are too many runs. Use sobol.")
    grid = np.indices([levels] * len(names)).reshape(len(names), -1).T
    _, y = trial.run((grid + 0.5) / levels)
    table = y.reshape([levels] * len(names))

    def share(*kept: int) -> float:
        return float(table.mean(axis=tuple(set(axes) - set(kept))).var() / table.var())

    def analyse() -> Indices:
        first = [share(axis) for axis in axes]
        total = [table.var(axis=axis).mean() / table.var() for axis in axes]
        return Indices(
            method="anova",
            measures=by_input(names, first=first, total=total),
            pairs={
                (names[i], names[j]): share(i, j) - first[i] - first[j]
                for i, j in itertools.combinations(axes, 2)
            },
            details={"levels": levels},
        )

    return trial.indices(y, ("first", "total"), analyse)
