"""Refinement criteria: each scores candidate points, and the loop runs the best."""

from surrogate_rare.active_learning.criteria.acquisition import Acquisition
from surrogate_rare.active_learning.criteria.base import Context, Criterion
from surrogate_rare.active_learning.criteria.direct import (
    ExpectedFeasibility,
    MarginProbability,
    NearestBoundary,
    RandomScore,
    U,
)
from surrogate_rare.active_learning.criteria.distance import GeneralisedMaxMin, MaxMin
from surrogate_rare.active_learning.criteria.look_ahead import (
    SUR,
    TIMSE,
    MisclassificationReduction,
)

__all__ = [
    "SUR",
    "TIMSE",
    "Acquisition",
    "Context",
    "Criterion",
    "ExpectedFeasibility",
    "GeneralisedMaxMin",
    "MarginProbability",
    "MaxMin",
    "MisclassificationReduction",
    "NearestBoundary",
    "RandomScore",
    "U",
]
