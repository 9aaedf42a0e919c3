"""Estimators of a rare probability, which cannot tell a simulator from a surrogate."""

from surrogate_rare.estimators.adaptive import NAIS, CrossEntropy
from surrogate_rare.estimators.form import FORM, SORM
from surrogate_rare.estimators.importance import ImportanceSampling
from surrogate_rare.estimators.monte_carlo import MonteCarlo
from surrogate_rare.estimators.subset import SubsetSimulation

__all__ = [
    "FORM",
    "NAIS",
    "SORM",
    "CrossEntropy",
    "ImportanceSampling",
    "MonteCarlo",
    "SubsetSimulation",
]
