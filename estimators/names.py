"""The estimators that `method=` knows by name."""

from collections.abc import Callable

from surrogate_rare.estimators.adaptive import NAIS, CrossEntropy
from surrogate_rare.estimators.base import Estimator
from surrogate_rare.estimators.form import FORM, SORM
from surrogate_rare.estimators.importance import ImportanceSampling
from surrogate_rare.estimators.monte_carlo import MonteCarlo
from surrogate_rare.estimators.subset import SubsetSimulation

ESTIMATORS: dict[str, Callable[..., Estimator]] = {
    "monte-carlo": MonteCarlo,
    "importance": ImportanceSampling,
    "cross-entropy": CrossEntropy,
    "nais": NAIS,
    "subset": SubsetSimulation,
    "form": FORM,
    "sorm": SORM,
}
