"""Mechanical problems from the literature on structural reliability."""

from functools import partial

import numpy as np

from surrogate_rare.cases.analytic import OTBENCHMARK, WALTER
from surrogate_rare.cases.case import Case
from surrogate_rare.inputs.named import Gumbel, LogNormal, Normal, Uniform
from surrogate_rare.problem import Problem

ECHARD = "Echard, Gayton, Lemaire and Relun (2013), as cited by the R package mistral"


def shaft_margin(x: np.ndarray) -> np.ndarray:
    strength, diameter, span, force, torque = x.T
    moment = np.hypot(force * span / 4, torque)
    return strength - 32 * moment / (np.pi * diameter**3)


def oscillator_margin(x: np.ndarray) -> np.ndarray:
    mass, first_spring, second_spring, yield_limit, force, duration = x.T
    stiffness = first_spring + second_spring
    swing = 2 * force / stiffness * np.sin(np.sqrt(stiffness / mass) * duration / 2)
    return 3 * yield_limit - np.abs(swing)


def damped_oscillator_margin(x: np.ndarray) -> np.ndarray:
    """The secondary spring's capacity, less three times its root-mean-square force."""
    masses, stiffnesses, dampings = x[:, 0:2].T, x[:, 2:4].T, x[:, 4:6].T
    capacity, noise_intensity = x[:, 6:].T
    frequencies = np.sqrt(stiffnesses / masses)
    frequency, damping = frequencies.mean(axis=0), dampings.mean(axis=0)
    detuning = (frequencies[0] - frequencies[1]) / frequency
    alone = np.pi * noise_intensity / (4 * dampings[1] * frequencies[1] ** 3)
    interaction = (damping * dampings[1]) / (
        dampings.prod(axis=0) * (4 * damping**2 + detuning**2) + masses[1] / masses[0] * damping**2
    )
    transfer = (
        (dampings * frequencies**3).sum(axis=0) * frequencies[0] / (4 * damping * frequency**4)
    )
    return capacity - 3 * stiffnesses[1] * np.sqrt(alone * interaction * transfer)


def _shaft() -> Problem:
    inputs = {
        "strength": Uniform(low=70, high=80),
        "diameter": Normal(mean=39, std=0.1),
        "span": Normal(mean=400, std=0.1),
        "force": Gumbel(mean=1500, std=350),
        "torque": Normal(mean=250_000, std=35_000),
    }
    return Problem(shaft_margin, inputs, fails_below=0.0)


def _oscillator(force_mean: float, force_std: float) -> Problem:
    inputs = {
        "mass": Normal(mean=1, std=0.05),
        "first_spring": Normal(mean=1, std=0.1),
        "second_spring": Normal(mean=0.1, std=0.01),
        "yield_limit": Normal(mean=0.5, std=0.05),
        "force": Normal(mean=force_mean, std=force_std),
        "duration": Normal(mean=1, std=0.2),
    }
    return Problem(oscillator_margin, inputs, fails_below=0.0)


def _damped_oscillator() -> Problem:
    inputs = {
        "primary_mass": LogNormal(mean=1.5, cov=0.1),
        "secondary_mass": LogNormal(mean=0.01, cov=0.1),
        "primary_stiffness": LogNormal(mean=1, cov=0.2),
        "secondary_stiffness": LogNormal(mean=0.01, cov=0.2),
        "primary_damping": LogNormal(mean=0.05, cov=0.4),
        "secondary_damping": LogNormal(mean=0.02, cov=0.5),
        "capacity": LogNormal(mean=27.5, cov=0.1),
        "noise_intensity": LogNormal(mean=100, cov=0.1),
    }
    return Problem(damped_oscillator_margin, inputs, fails_below=0.0)


CASES = [
    Case(
        name="shaft",
        summary="A shaft in bending and torsion, with uniform, normal and Gumbel inputs",
        build=_shaft,
        reference=7.726e-4,
        reference_method="conditional Monte Carlo, 4e6 points",
        citation=f"Problem RP14 of {OTBENCHMARK}",
    ),
    Case(
        name="oscillator",
        summary="An undamped oscillator under a pulse",
        build=partial(_oscillator, 1, 0.2),
        reference=2.861e-2,
        reference_method="importance sampling, 4e6 points",
        citation=ECHARD,
    ),
    Case(
        name="oscillator-rare",
        summary="The same oscillator under a weaker pulse",
        build=partial(_oscillator, 0.45, 0.075),
        reference=1.513e-8,
        reference_method="importance sampling, 4e6 points",
        citation=ECHARD,
    ),
    Case(
        name="damped-oscillator",
        summary="Two coupled, damped masses under white noise, with a narrow resonance",
        build=_damped_oscillator,
        reference=3.790e-7,
        reference_method="importance sampling, 4e6 points",
        citation=f"{WALTER}, section 4.3.1, with the secondary frequency cubed",
    ),
]
