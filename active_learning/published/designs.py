"""The papers' first designs, in standard normal space."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from scipy import stats
from sklearn import cluster
from torch import Tensor

from surrogate_rare.active_learning.interval.population import Population
from surrogate_rare.randomness import Random
from surrogate_rare.tensors import to_numpy, to_tensor

MOST_POINTS = 200
Size = Callable[[int], int]  # of a design, for this many inputs


def a_dozen(dimension: int) -> int:
    return 12


def five_an_input(dimension: int) -> int:
    return min(max(5 * dimension, 10), max(MOST_POINTS, dimension + 2))


def enough_for_a_quadratic(dimension: int) -> int:
    return min((dimension + 1) * (dimension + 2) // 2, max(MOST_POINTS, dimension + 2))


@dataclass(frozen=True)
class FromPopulation:
    size: Size = a_dozen

    def points(self, dimension: int, random: Random) -> Tensor:
        return Population(self.size(dimension)).points(dimension, random)


@dataclass(frozen=True)
class FarthestOfPopulation:
    """With the nearest point too, since a machine needs a run of each class."""

    def points(self, dimension: int, random: Random) -> Tensor:
        points = Population(10_000).points(dimension, random)
        order = points.norm(dim=1).argsort(descending=True)
        return points[order.roll(1)[: five_an_input(dimension)]]


@dataclass(frozen=True)
class Hypercube:
    """The maximin one among Latin hypercubes that `reach` so many standard deviations."""

    reach: float
    size: Size = five_an_input

    def points(self, dimension: int, random: Random) -> Tensor:
        sampler = stats.qmc.LatinHypercube(dimension, rng=random.numpy)
        cubes = (to_tensor(sampler.random(self.size(dimension)), random.device) for _ in range(200))
        return self.reach * (2 * max(cubes, key=lambda each: float(torch.pdist(each).min())) - 1)


@dataclass(frozen=True)
class BallCentres:
    """The centres of k-means on uniform draws from a ball."""

    radius: float = 8.0
    size: int = 16

    def points(self, dimension: int, random: Random) -> Tensor:
        draws = random.normal(2000, dimension)
        radii = self.radius * random.uniform(len(draws), 1) ** (1 / dimension)
        draws *= radii / draws.norm(dim=1, keepdim=True)
        clusters = cluster.KMeans(
            self.size, n_init=1, random_state=int(random.numpy.integers(2**31))
        )
        return to_tensor(clusters.fit(to_numpy(draws)).cluster_centers_, random.device)
