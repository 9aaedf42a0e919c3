"""Time-variant systems: the probability that a Markov process ever passes a threshold.

Paths live in NumPy on the CPU, since the user's `step` is called at every time step.
"""

from surrogate_rare.estimators.paths.api import estimate, quantile
from surrogate_rare.estimators.paths.importance import ImportanceSampling
from surrogate_rare.estimators.paths.resampling import WeightedResampling
from surrogate_rare.estimators.paths.splitting import GAISA, FixedLevels
from surrogate_rare.process import Process

__all__ = [
    "GAISA",
    "FixedLevels",
    "ImportanceSampling",
    "Process",
    "WeightedResampling",
    "estimate",
    "quantile",
]
