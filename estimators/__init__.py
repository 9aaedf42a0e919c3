"""Estimators of a rare probability, which cannot tell a simulator from a surrogate."""

from surrogate_rare.estimators import paths
from surrogate_rare.estimators.geometric.form import FORM, SORM
from surrogate_rare.estimators.geometric.lines import (
    AdaptiveDirectionalSampling,
    DirectionalSampling,
    LineSampling,
)
from surrogate_rare.estimators.geometric.shapes import RadialExploration
from surrogate_rare.estimators.importance.adaptive import NAIS, CrossEntropy
from surrogate_rare.estimators.importance.fixed import ImportanceSampling
from surrogate_rare.estimators.importance.twisting import ExponentialTwisting
from surrogate_rare.estimators.plain.assisted import ConditionalMonteCarlo, ControlVariates
from surrogate_rare.estimators.plain.monte_carlo import MonteCarlo
from surrogate_rare.estimators.plain.stratified import StratifiedSampling
from surrogate_rare.estimators.splitting.moving_particles import MovingParticles
from surrogate_rare.estimators.splitting.subset import SubsetSimulation
from surrogate_rare.estimators.tails.extremes import BlockMaxima, PeaksOverThreshold
from surrogate_rare.estimators.tails.fixed_sample import tail_probability, tail_quantile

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
    "RadialExploration",
    "StratifiedSampling",
    "SubsetSimulation",
    "paths",
    "tail_probability",
    "tail_quantile",
]
