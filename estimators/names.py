"""The estimators that `method=` knows by name."""

from collections.abc import Callable

from surrogate_rare.estimators.base import Estimator
from surrogate_rare.estimators.monte_carlo import MonteCarlo
from surrogate_rare.estimators.subset import SubsetSimulation

ESTIMATORS: dict[str, Callable[..., Estimator]] = {
    "monte-carlo": MonteCarlo,
    "subset": SubsetSimulation,
}
