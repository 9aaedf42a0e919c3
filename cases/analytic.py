"""Test functions from the literature on rare events."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from surrogate_rare.cases.case import Case
from surrogate_rare.inputs.named import Exponential, LogNormal, Normal
from surrogate_rare.problem import Problem

BOOK = (
    "Morio and Balesdent (2016), Estimation of Rare Event Probabilities in Complex Aerospace and "
    "Other Systems"
)
OTBENCHMARK = "otbenchmark (Baudin, Jebroun, Fekhari and Chabridon)"
WALTER = "Walter and Defaux (2015), on rare event simulation as a point process"


def identity(x: np.ndarray) -> np.ndarray:
    return x[:, 0]


def total(x: np.ndarray) -> np.ndarray:
    return x.sum(axis=1)


def four_branch(x: np.ndarray) -> np.ndarray:
    difference, diagonal = x[:, 0] - x[:, 1], (x[:, 0] + x[:, 1]) / math.sqrt(2)
    curved = 3 + 0.1 * difference**2 - np.abs(diagonal)
    return np.minimum(curved, 7 / math.sqrt(2) - np.abs(difference))


def polynomial_sqrt(x: np.ndarray) -> np.ndarray:
    first, second = x.T
    return 14 - np.sqrt((10 - first) ** 2 + (second + 7) ** 2 + 10 * (first + second) ** 2)


def hyperbola(x: np.ndarray) -> np.ndarray:
    return np.abs(x.prod(axis=1))


def polynomial_product(x: np.ndarray) -> np.ndarray:
    squares = x * x
    return (squares * (squares + 1) + 5 * x).sum(axis=1) / 2


def rastrigin(x: np.ndarray) -> np.ndarray:
    return 10 + (5 * np.cos(2 * np.pi * x) - x**2).sum(axis=1)


def miss_distance(x: np.ndarray) -> np.ndarray:
    along, across = x.reshape(-1, 2, 6).sum(axis=2).T / math.sqrt(6)
    return np.hypot(along - 2, across)


def watermark_score(x: np.ndarray) -> np.ndarray:
    return np.abs(x[:, 0]) / np.linalg.norm(x, axis=1)


def _identical_inputs(
    model: Callable[[np.ndarray], np.ndarray], dimension: int, law: Any = None, **event: Any
) -> Callable[[], Problem]:
    law = law or Normal(mean=0, std=1)
    return partial(Problem, model, {f"x{i + 1}": law for i in range(dimension)}, **event)


CASES = [
    Case(
        name="identity",
        summary="One normal input beyond five standard deviations",
        build=_identical_inputs(identity, 1, fails_above=5.0),
        reference=2.8665e-7,
        reference_method="normal tail",
        citation=f"{BOOK}, section 4.3.1",
    ),
    Case(
        name="four-branch",
        summary="A series system with four failure modes",
        build=_identical_inputs(four_branch, 2, fails_below=0.0),
        reference=2.2228e-3,
        reference_method="polar quadrature",
        citation=f"{BOOK}, section 4.3.3 (T = 10)",
    ),
    Case(
        name="four-branch-rare",
        summary="The same four modes, farther out",
        build=_identical_inputs(four_branch, 2, fails_below=-2.0),
        reference=1.2164e-6,
        reference_method="polar quadrature",
        citation=f"{BOOK}, section 4.3.3 (T = 12)",
    ),
    Case(
        name="polynomial-sqrt",
        summary="One smooth, curved mode",
        build=_identical_inputs(polynomial_sqrt, 2, fails_above=6.0),
        reference=2.3522e-6,
        reference_method="polar quadrature",
        citation=f"{BOOK}, section 4.3.2, with the last square under the root",
    ),
    Case(
        name="hyperbola",
        summary="Four equal modes round a flat centre",
        build=_identical_inputs(hyperbola, 2, fails_above=12.5),
        reference=8.0351e-7,
        reference_method="integral of the Bessel function K0",
        citation=f"Problem RP111 of {OTBENCHMARK}",
    ),
    Case(
        name="exponential-sum-20",
        summary="A small sum of twenty exponential inputs",
        build=_identical_inputs(total, 20, Exponential(rate=1), fails_below=8.951),
        reference=9.906e-4,
        reference_method="gamma distribution function",
        citation=f"Problem RP54 of {OTBENCHMARK}",
    ),
    Case(
        name="lognormal-sum-40",
        summary="A large sum of forty lognormal inputs",
        build=_identical_inputs(
            total, 40, LogNormal(mean=1, cov=0.2), fails_above=40 + 0.6 * math.sqrt(40)
        ),
        reference=1.981e-3,
        reference_method="convolution",
        citation="Rackwitz (2001), by way of the R package mistral; here at 3 standard deviations",
    ),
    *(
        Case(
            name=f"polynomial-product-{dimension}",
            summary=f"A sum of quartics, with {2 * dimension} modes",
            build=_identical_inputs(polynomial_product, dimension, fails_above=threshold),
            reference=reference,
            reference_method="convolution",
            citation=f"{BOOK}, section 4.3.4",
            method="auto" if dimension == 5 else "subset",
            budget=400 if dimension == 5 else 100_000,
        )
        for dimension, threshold, reference in [
            (5, 400.0, 8.419e-7),
            (20, 500.0, 1.106e-6),
            (50, 700.0, 3.507e-7),
            (200, 1000.0, 4.832e-6),
        ]
    ),
    Case(
        name="miss-distance-12",
        summary="A small target in two of twelve directions, as in a conjunction",
        build=_identical_inputs(miss_distance, 12, fails_below=0.05),
        reference=1.6927e-4,
        reference_method="non-central chi-squared distribution function",
        citation=f"A closed-form stand-in for the debris conjunction of {BOOK}",
    ),
    Case(
        name="rastrigin",
        summary="Many small failure islands",
        build=_identical_inputs(rastrigin, 2, fails_below=0.0),
        reference=7.299e-2,
        reference_method="polar quadrature",
        citation="The modified Rastrigin function, a standard test of active learning",
    ),
    Case(
        name="watermarking-cone",
        summary="A false alarm of a watermark detector: a double cone in twenty dimensions",
        build=_identical_inputs(watermark_score, 20, fails_above=0.95),
        reference=4.704e-11,
        reference_method="Fisher distribution function",
        citation=WALTER,
        method="subset",
        budget=200_000,
    ),
]
