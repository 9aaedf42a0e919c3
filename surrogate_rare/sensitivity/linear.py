"""Measures that suit a nearly linear model: regression and correlation coefficients."""

from collections.abc import Callable
from typing import Any, Unpack

import numpy as np
from scipy import linalg, stats

from surrogate_rare.errors import InputError
from surrogate_rare.problem import Problem
from surrogate_rare.sensitivity.indices import Experiment, Indices, Options, by_input

GOOD_FIT = 0.7


def regression(problem: Problem, **options: Unpack[Options]) -> Indices:
    """Standardised regression coefficients, "src". Their squares are shares of the variance.

    The budget, 1,000 by default, goes on a Latin hypercube. `details["r_squared"]` is the share
    that the linear fit explains.
    """
    trial = Experiment("regression", problem, options)
    return _analysed(trial, ["src"], lambda x, y: [linalg.lstsq(x, y)[0]])


def correlation(problem: Problem, **options: Unpack[Options]) -> Indices:
    """Each input's Pearson "correlation" with the output, and its "partial" correlation.

    The latter has the linear effect of the other inputs taken out. Inputs may be dependent. The
    runs are those of `regression`.
    """

    def coefficients(x: np.ndarray, y: np.ndarray) -> list[Any]:
        partial = []
        for column in range(x.shape[1]):
            both, others = np.column_stack([x[:, column], y]), np.delete(x, column, axis=1)
            left = both - others @ np.linalg.lstsq(others, both)[0]
            # If the others explain the output wholly, what is left is rounding.
            partial.append(stats.pearsonr(*left.T).statistic if left[:, 1].std() > 1e-10 else 0.0)
        return [stats.pearsonr(x, y[:, None], axis=0).statistic, partial]

    trial = Experiment("correlation", problem, options, dependent_ok=True)
    return _analysed(trial, ["correlation", "partial"], coefficients)


def _analysed(trial: Experiment, keys: list[str], measure: Callable[..., list[Any]]) -> Indices:
    for name in trial.problem.space.names.texts.keys() & trial.names:
        raise InputError(f"{trial.method} needs numbers, and {name!r} is text. Use sobol.")
    count = len(trial.names)
    size = trial.repeats(1, count + 3, max(1000, 3 * count))
    x, y = trial.run(stats.qmc.LatinHypercube(count, rng=trial.seed).random(size))

    def analyse() -> Indices:
        inputs, outputs = stats.zscore(x), stats.zscore(y)
        residuals = outputs - inputs @ linalg.lstsq(inputs, outputs)[0]
        explained = 1 - float(residuals.var()) * (size - 1) / (size - count - 1)  # adjusted
        warning = (
            f"A linear fit explains only {max(explained, 0):.0%} of the variance, so these "
            "coefficients may miss inputs that matter. Use sobol or morris."
        )
        return Indices(
            method=trial.method,
            measures=by_input(
                trial.names, **dict(zip(keys, measure(inputs, outputs), strict=True))
            ),
            details={"r_squared": explained},
            warnings=(warning,) * (explained < GOOD_FIT),
        )

    return trial.indices(y, keys, analyse)
