"""Estimators of a rare probability, which cannot tell a simulator from a surrogate."""

from surrogate_rare.estimators.monte_carlo import MonteCarlo
from surrogate_rare.estimators.subset import SubsetSimulation

__all__ = ["MonteCarlo", "SubsetSimulation"]
