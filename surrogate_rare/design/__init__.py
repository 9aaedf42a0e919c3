"""Designs of experiments. Each gives a row a point, in physical units, in the inputs' order."""

from surrogate_rare.design.factorial import fractional_factorial, full_factorial
from surrogate_rare.design.particles import moving_particles
from surrogate_rare.design.space_filling import extend, halton, latin_hypercube, sobol

__all__ = [
    "extend",
    "fractional_factorial",
    "full_factorial",
    "halton",
    "latin_hypercube",
    "moving_particles",
    "sobol",
]
