"""Dependence between inputs, apart from their own laws: `sr.Problem(..., copula=...)`."""

from surrogate_rare.inputs.copulas.archimedean import Clayton, Frank, Gumbel
from surrogate_rare.inputs.copulas.elliptical import Gaussian, Student

__all__ = ["Clayton", "Frank", "Gaussian", "Gumbel", "Student"]
