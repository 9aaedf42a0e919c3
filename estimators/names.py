"""The estimators that `method=` knows by name."""

from collections.abc import Callable

from surrogate_rare.estimators.adaptive import NAIS, CrossEntropy
from surrogate_rare.estimators.assisted import ConditionalMonteCarlo, ControlVariates
from surrogate_rare.estimators.base import Estimator
from surrogate_rare.estimators.extremes import BlockMaxima, PeaksOverThreshold
from surrogate_rare.estimators.form import FORM, SORM
from surrogate_rare.estimators.importance import ImportanceSampling
from surrogate_rare.estimators.lines import (
    AdaptiveDirectionalSampling,
    DirectionalSampling,
    LineSampling,
)
from surrogate_rare.estimators.monte_carlo import MonteCarlo
from surrogate_rare.estimators.moving_particles import MovingParticles
from surrogate_rare.estimators.stratified import StratifiedSampling
from surrogate_rare.estimators.subset import SubsetSimulation
from surrogate_rare.estimators.twisting import ExponentialTwisting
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
