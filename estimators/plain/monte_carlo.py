"""Monte Carlo from the inputs' own law: crude, quasi-random, Latin hypercube and antithetic."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from surrogate_rare.errors import unknown_name
from surrogate_rare.estimators.base import Estimate, LimitState
from surrogate_rare.estimators.weighing import Tally, student_interval
from surrogate_rare.estimators.weighing import binomial_interval as binomial_interval
from surrogate_rare.randomness import Random
from surrogate_rare.result import Step
from surrogate_rare.tensors import to_tensor

BLOCK_VALUES = 1_000_000  # numbers drawn at a time, which bounds memory
REPLICATES = 16  # independent copies of a design, whose scatter gives the interval
FEWEST_FAILURES = 50  # below this the scatter says too little, and the binomial interval stands

Sampling = Literal["random", "sobol", "halton", "latin-hypercube", "antithetic"]
SAMPLINGS = ("random", "sobol", "halton", "latin-hypercube", "antithetic")


def block_sizes(total: int, dimension: int) -> Iterator[int]:
    rows = max(1, BLOCK_VALUES // dimension)
    return (min(rows, total - start) for start in range(0, total, rows))


def unit_points(sampling: str, size: int, dimension: int, random: Random) -> Tensor:
    """A randomised space-filling design in the open unit cube. Each point alone is uniform."""
    if sampling == "sobol":
        # The first points of a power of two, since SciPy warns about any other count.
        engine = stats.qmc.Sobol(dimension, rng=random.numpy)
        cube = engine.random_base2(math.ceil(math.log2(size)))[:size] + 2.0**-31
    else:
        kind = stats.qmc.Halton if sampling == "halton" else stats.qmc.LatinHypercube
        cube = kind(dimension, rng=random.numpy).random(size)
    return to_tensor(cube.clip(1e-16, 1 - 1e-16), random.device)


def normal_points(sampling: str, size: int, dimension: int, random: Random) -> Tensor:
    if sampling == "random" or dimension == 0:
        return random.normal(size, dimension)
    if sampling == "antithetic":
        half = random.normal((size + 1) // 2, dimension)
        return torch.cat([half, -half])[:size]
    return torch.special.ndtri(unit_points(sampling, size, dimension, random))


def sample_inputs(
    limit_state: LimitState, tally: Tally, sampling: str, random: Random, copies: int = REPLICATES
) -> Estimate:
    """Fill the tally from the inputs' own law, with independent `copies` of any design."""
    dimension, budget = limit_state.dimension, tally.size
    copies = 1 if sampling == "random" else min(copies, budget)
    shares = ((budget + copy) // copies for copy in range(copies))
    sizes = [size for share in shares for size in block_sizes(share, dimension)]
    counts = [0]
    for size in sizes:
        points = normal_points(sampling, size, dimension, random)
        tally.add(points, limit_state(points))
        counts.append(tally.n_failed)
        if tally.target is None:
            limit_state.report(Step(tally.n_drawn, *tally.so_far()))
    estimate = tally.estimate()
    too_few = min(tally.n_failed, budget - tally.n_failed) < FEWEST_FAILURES
    if copies == 1 or too_few or tally.target is not None:
        return estimate
    residuals = np.diff(counts) - estimate.probability * np.array(sizes)
    # Counts are whole, so copies can agree by chance: allow them one stray failure.
    variance = (residuals @ residuals + 1) * len(sizes) / (len(sizes) - 1)
    variation = math.sqrt(variance) / tally.n_failed
    return replace(
        estimate, interval=student_interval(estimate.probability, variation, len(sizes) - 1)
    )


@dataclass(frozen=True, kw_only=True)
class MonteCarlo:
    """Draws from the inputs' law. A 10 % interval takes about 400 / probability of them.

    Args:
        sampling: "random", or a design that spreads the points more evenly: "sobol", "halton",
            "latin-hypercube" or "antithetic". These gain little for a rare event.
    """

    sampling: Sampling = "random"

    def __post_init__(self) -> None:
        if self.sampling not in SAMPLINGS:
            raise unknown_name("sampling", self.sampling, SAMPLINGS)

    def estimate(self, limit_state: LimitState, *, budget: int, random: Random) -> Estimate:
        return sample_inputs(limit_state, Tally(budget), self.sampling, random)

    def quantile(
        self, limit_state: LimitState, probability: float, *, budget: int, random: Random
    ) -> Estimate:
        return sample_inputs(limit_state, Tally(budget, probability), self.sampling, random)
