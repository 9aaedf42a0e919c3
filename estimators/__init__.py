"""Estimators of a rare probability, which cannot tell a simulator from a surrogate."""

from surrogate_rare.estimators import paths
from surrogate_rare.estimators.adaptive import NAIS, CrossEntropy
from surrogate_rare.estimators.assisted import ConditionalMonteCarlo, ControlVariates
from surrogate_rare.estimators.extremes import BlockMaxima, PeaksOverThreshold
from surrogate_rare.estimators.fixed_sample import tail_probability, tail_quantile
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

__all__ = [
    "FORM",
    "NAIS",
    "SORM",
    "AdaptiveDirectionalSampling",
    "BlockMaxima",
    "ConditionalMonteCarlo",
    "ControlVariates",
    "CrossEntropy",
    "DirectionalSampling",
    "ExponentialTwisting",
    "ImportanceSampling",
    "LineSampling",
    "MonteCarlo",
    "MovingParticles",
    "PeaksOverThreshold",
    "StratifiedSampling",
    "SubsetSimulation",
    "paths",
    "tail_probability",
    "tail_quantile",
]
