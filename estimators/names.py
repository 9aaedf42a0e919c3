"""The estimators that `method=` knows by name."""

from collections.abc import Callable

from surrogate_rare.estimators.base import Estimator
from surrogate_rare.estimators.geometric.form import FORM, SORM
from surrogate_rare.estimators.geometric.lines import (
    AdaptiveDirectionalSampling,
    DirectionalSampling,
    LineSampling,
)
from surrogate_rare.estimators.importance.adaptive import NAIS, CrossEntropy
from surrogate_rare.estimators.importance.fixed import ImportanceSampling
from surrogate_rare.estimators.importance.twisting import ExponentialTwisting
from surrogate_rare.estimators.plain.assisted import ConditionalMonteCarlo, ControlVariates
from surrogate_rare.estimators.plain.monte_carlo import MonteCarlo
from surrogate_rare.estimators.plain.stratified import StratifiedSampling
from surrogate_rare.estimators.splitting.moving_particles import MovingParticles
from surrogate_rare.estimators.splitting.subset import SubsetSimulation
from surrogate_rare.estimators.tails.extremes import BlockMaxima, PeaksOverThreshold
from surrogate_rare.job import Method

ESTIMATORS: dict[str, Callable[..., Estimator | Method]] = {
    "monte-carlo": MonteCarlo,
    "control-variates": ControlVariates,
    "conditional-monte-carlo": ConditionalMonteCarlo,
    "stratified": StratifiedSampling,
    "importance": ImportanceSampling,
    "exponential-twisting": ExponentialTwisting,
    "cross-entropy": CrossEntropy,
    "nais": NAIS,
    "subset": SubsetSimulation,
    "moving-particles": MovingParticles,
    "form": FORM,
    "sorm": SORM,
    "line": LineSampling,
    "directional": DirectionalSampling,
    "adaptive-directional": AdaptiveDirectionalSampling,
    "peaks-over-threshold": PeaksOverThreshold,
    "block-maxima": BlockMaxima,
}
