"""Surrogates: cheap models that stand in for the simulator."""

from surrogate_rare.surrogates.base import TrainingData
from surrogate_rare.surrogates.custom import BoTorchSurrogate
from surrogate_rare.surrogates.kriging.model import Kriging
from surrogate_rare.surrogates.kriging.ordinary import OrdinaryKriging
from surrogate_rare.surrogates.loading import load
from surrogate_rare.surrogates.neural import Neural
from surrogate_rare.surrogates.svm import SVM, SVR

__all__ = [
    "SVM",
    "SVR",
    "BoTorchSurrogate",
    "Kriging",
    "Neural",
    "OrdinaryKriging",
    "TrainingData",
    "load",
]
