"""Parameters that are themselves uncertain: known as intervals, or by a prior."""

from surrogate_rare.epistemic.bounding import Bound, Bounds, bounds
from surrogate_rare.epistemic.posterior import Posterior, island_mcmc

__all__ = ["Bound", "Bounds", "Posterior", "bounds", "island_mcmc"]
