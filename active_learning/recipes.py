"""The named active-learning methods, as configurations of the one loop."""

from collections.abc import Callable
from functools import partial

from surrogate_rare.active_learning import criteria
from surrogate_rare.active_learning.interval.population import Population
from surrogate_rare.active_learning.method import CLASSIFIER_GROWTH, ActiveLearning
from surrogate_rare.active_learning.proposers.first_design import WideDesign
from surrogate_rare.active_learning.selection.batches import Exploring, KMeans
from surrogate_rare.active_learning.selection.swarm import Swarm
from surrogate_rare.active_learning.stopping import (
    CriterionThreshold,
    Stability,
)
from surrogate_rare.estimators import NAIS, CrossEntropy, ImportanceSampling, SubsetSimulation
from surrogate_rare.surrogates.kriging.model import Kriging
from surrogate_rare.surrogates.neural import Neural
from surrogate_rare.surrogates.svm import SVM, SVR

_kriging = partial(partial, ActiveLearning, surrogate=Kriging(pieces=False), pass_fail=None)
_classifier = partial(
    partial,
    ActiveLearning,
    criterion=criteria.NearestBoundary(),
    batching=Exploring(),
    growth=CLASSIFIER_GROWTH,
)

RECIPES: dict[str, Callable[..., ActiveLearning]] = {
    "auto": ActiveLearning,
    "ak-mcs": _kriging(
        criterion=criteria.U(),
        estimator=Population(),
        candidates=Population(),
        samples=100_000,
        stopping=CriterionThreshold(-2.0),
    ),
    "ak-is": _kriging(criterion=criteria.U(), estimator=ImportanceSampling()),
    "ak-ss": _kriging(criterion=criteria.U(), estimator=SubsetSimulation()),
    "egra": _kriging(criterion=criteria.ExpectedFeasibility()),
    "sur": _kriging(criterion=criteria.SUR(1)),
    "timse": _kriging(criterion=criteria.TIMSE()),
    "max-min": _kriging(criterion=criteria.MaxMin(farthest_move=0.5)),
    "bayesian-subset": _kriging(criterion=criteria.SUR(3), estimator=SubsetSimulation()),
    "kriging-cross-entropy": _kriging(
        criterion=criteria.MisclassificationReduction(), estimator=CrossEntropy(family="mixture")
    ),
    "kriging-nais": _kriging(criterion=criteria.MisclassificationReduction(), estimator=NAIS()),
    "meta-is": partial(ActiveLearning, batching=KMeans(), growth=0.05, verify=0.5),
    "neural": _classifier(surrogate=Neural()),
    "svm": _classifier(surrogate=SVM()),
    "svr": _classifier(surrogate=SVR()),
    "2smart": _classifier(surrogate=SVM(), estimator=SubsetSimulation(), batching=KMeans()),
    "swarm-svm": _classifier(
        surrogate=SVM(),
        batching=Swarm(),
        first_design=WideDesign(Swarm.particles),
        stopping=Stability(steps=5),
        probes=0,
    ),
}
