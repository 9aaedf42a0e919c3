"""Which inputs matter: to the output as a whole, and to failure."""

from surrogate_rare.sensitivity.changes import Change, changes_to_meet, what_if
from surrogate_rare.sensitivity.failure import failure_drivers, probability_derivatives
from surrogate_rare.sensitivity.families import probability_by_family
from surrogate_rare.sensitivity.indices import Indices
from surrogate_rare.sensitivity.linear import correlation, regression
from surrogate_rare.sensitivity.screening import morris, one_at_a_time
from surrogate_rare.sensitivity.variance import anova, fast, sobol

__all__ = [
    "Change",
    "Indices",
    "anova",
    "changes_to_meet",
    "correlation",
    "failure_drivers",
    "fast",
    "morris",
    "one_at_a_time",
    "probability_by_family",
    "probability_derivatives",
    "regression",
    "sobol",
    "what_if",
]
