"""A rare probability or quantile from outputs that are already there, with no model to run."""

from typing import Any

import numpy as np

from surrogate_rare.errors import InputError, require_fraction, require_number, unknown_name
from surrogate_rare.estimators.on_simulator import answer_of
from surrogate_rare.estimators.tails.extremes import (
    BlockMaxima,
    ExtremeValues,
    PeaksOverThreshold,
    fitted_or_counted,
    in_output_units,
)
from surrogate_rare.estimators.weighing import counted
from surrogate_rare.job import Settings
from surrogate_rare.randomness import Random
from surrogate_rare.result import Result
from surrogate_rare.tensors import CPU, to_tensor

METHODS: dict[str, type[PeaksOverThreshold | BlockMaxima]] = {
    "peaks-over-threshold": PeaksOverThreshold,
    "block-maxima": BlockMaxima,
}


def tail_probability(
    outputs: Any,
    method: str | ExtremeValues = "peaks-over-threshold",
    *,
    fails_above: float | None = None,
    fails_below: float | None = None,
    rtol: float = 0.05,
    seed: int | None = 0,
) -> Result:
    """The probability of passing a threshold, from independent outputs.

    `method` is "peaks-over-threshold" or "block-maxima", or one of those configured.
    `details` holds the fitted law and its diagnostics, in the output's units.
    """
    if (fails_above is None) == (fails_below is None):
        raise InputError("Give exactly one of fails_above and fails_below.")
    side, threshold = ("above", fails_above) if fails_below is None else ("below", fails_below)
    threshold = require_number(f"fails_{side}", threshold)
    return _solve(
        outputs, method, side, threshold, Settings.checked(budget=None, rtol=rtol, seed=seed)
    )


def tail_quantile(
    outputs: Any,
    probability: float,
    method: str | ExtremeValues = "peaks-over-threshold",
    *,
    side: str = "above",
    rtol: float = 0.05,
    seed: int | None = 0,
) -> Result:
    """The threshold that has `probability` on its `side`, "above" or "below", as `value`."""
    if side not in ("above", "below"):
        raise unknown_name("side", side, ["above", "below"])
    probability = require_fraction("probability", probability)
    settings = Settings.checked(budget=None, rtol=rtol, seed=seed, probability=probability)
    return _solve(outputs, method, side, 0.0, settings)


def _solve(
    outputs: Any, method: str | ExtremeValues, side: str, threshold: float, settings: Settings
) -> Result:
    if not isinstance(method, ExtremeValues):
        if not isinstance(method, str) or method not in METHODS:
            raise unknown_name("method", method, METHODS)
        method = METHODS[method]()
    if method.sampling not in (None, "random"):
        raise InputError("sampling has no meaning for a sample that is given. Leave it out.")
    y, sign, target = _checked(outputs), 1.0 if side == "above" else -1.0, settings.probability
    fitted = method.from_outputs(sign * y, sign * threshold, target, Random(settings.seed, CPU))
    estimate = fitted_or_counted(fitted, counted(to_tensor(sign * (threshold - y), CPU), target))
    # There is no budget to raise, so the verdict's own advice is left out.
    answer = answer_of(estimate, settings.rtol, -sign)
    answer["warnings"] = estimate.warnings
    return Result(
        **answer,
        n_calls=0,
        method=next(name for name, kind in METHODS.items() if isinstance(method, kind)),
        seed=settings.seed,
        rtol=settings.rtol,
        details={"n_values": len(y), **in_output_units(estimate.details, sign, 0.0)},
    )


def _checked(outputs: Any) -> np.ndarray:
    try:
        y = np.atleast_1d(np.asarray(outputs, dtype=float).squeeze())
    except (TypeError, ValueError) as error:
        raise InputError(f"outputs must be numbers ({error}).") from None
    if y.ndim != 1:
        raise InputError(f"outputs must be one column of numbers, not of shape {y.shape}.")
    if not np.isfinite(y).all():
        row = int(np.isfinite(y).argmin())
        raise InputError(
            f"Output {row + 1} is {y[row]}. A crashed run may have been a failure, so decide what "
            "it stands for, and replace or remove it."
        )
    return y
