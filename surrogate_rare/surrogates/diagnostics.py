"""How well a surrogate predicts each run from the others."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from surrogate_rare.errors import InputError
from surrogate_rare.surrogates.base import in_output_units
from surrogate_rare.surrogates.classifier import Classifier
from surrogate_rare.tensors import to_numpy


@dataclass(frozen=True, kw_only=True, repr=False)
class LeaveOneOut:
    """A value for each distinct run, in the output's units; NaN where a run could not be left out.

    Kriging keeps its fitted parameters, so its figures are a little kind. The neural and
    support-vector surrogates leave out a fold at a time, and have no standard deviations.

    Attributes:
        standardised_errors: Observed less predicted, in standard deviations.
        q2: 1 less the mean square error over the outputs' variance; `None` for a classifier.
        coverage: The share of runs within 1.96 standard deviations, which should be near 95 %.
        misclassified: The share put on the wrong side of the threshold, if there is one. Refined
            runs hug the boundary, so this is far above the share of the inputs' law.
    """

    observed: np.ndarray
    predicted: np.ndarray
    std: np.ndarray | None
    standardised_errors: np.ndarray | None
    q2: float | None
    coverage: float | None
    misclassified: float | None

    def __repr__(self) -> str:
        figures = (("q2", ".4f"), ("coverage", ".0%"), ("misclassified", ".0%"))
        shown = [f"{n} {v:{style}}" for n, style in figures if (v := getattr(self, n)) is not None]
        return f"LeaveOneOut({', '.join([f'{len(self.observed)} runs', *shown])})"


def leave_one_out(predictor: Any, sign: float = 1.0) -> LeaveOneOut:
    """`sign` turns the predictor's values into the user's outputs."""
    if not hasattr(predictor, "leave_one_out"):
        raise InputError(f"The surrogate {predictor!r} has no method leave_one_out.")
    values, level = to_numpy(predictor.data.values), predictor.data.level
    mean, spread = map(to_numpy, predictor.leave_one_out())
    predicted, std = in_output_units(predictor, mean, spread)
    errors = (predictor.to_latent(values) - mean) / spread
    known = ~np.isnan(mean)
    is_normal = not isinstance(predictor, Classifier)
    has_values = is_normal or (predictor.scorer.unit and not predictor.side)
    q2 = misclassified = None
    if has_values and known.any() and (variance := values[known].var()) > 0:
        q2 = float(1 - np.mean((values - predicted)[known] ** 2) / variance)
    if level is not None and known.any():
        misclassified = float(np.mean(((values < level) != (predicted < level))[known]))
    return LeaveOneOut(
        observed=sign * values,
        predicted=sign * predicted,
        std=std if is_normal else None,
        standardised_errors=sign * errors if is_normal else None,
        q2=q2,
        coverage=float(np.mean(np.abs(errors) < 1.96)) if is_normal else None,
        misclassified=misclassified,
    )
