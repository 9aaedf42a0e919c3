"""The criteria that `criterion=` and `surrogate-rare compare` know by name."""

from surrogate_rare.active_learning.criteria.base import Criterion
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
from surrogate_rare.active_learning.criteria.variance_reduction import VarianceReduction

CRITERIA: dict[str, Criterion] = {
    "variance-reduction": VarianceReduction(),
    "u": U(),
    "bichon": ExpectedFeasibility(power=1),
    "ranjan": ExpectedFeasibility(power=2),
    "margin-probability": MarginProbability(),
    "timse": TIMSE(),
    "misclassification": MisclassificationReduction(),
    **{f"sur-j{variant}": SUR(variant) for variant in (1, 2, 3, 4)},
    "max-min": MaxMin(),
    "generalised-max-min": GeneralisedMaxMin(),
    "nearest-boundary": NearestBoundary(),
}
CONTROL = "random"
WITH_CONTROL = CRITERIA | {CONTROL: RandomScore()}
