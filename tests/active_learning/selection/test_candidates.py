import numpy as np
import pytest
import torch
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.active_learning import KMeans, MarkovChains, Optimised, Population, criteria
from surrogate_rare.active_learning.interval.assessment import Region
from surrogate_rare.randomness import Random
from surrogate_rare.tensors import CPU

PEAK = torch.tensor([1.0, -2.0], dtype=torch.float64)


class Bump:
    def score(self, points, context):
        return (-0.5 * (points - PEAK).square().sum(1)).exp()


def context_of(evaluated=PEAK[None] * 0):
    random = Random(0, CPU)
    region = Region(random.normal(5000, 2), torch.full((5000,), 1 / 5000, dtype=torch.float64))
    return criteria.Context(None, region, evaluated, 1.0, random)


def test_chains_draw_from_the_criterion_times_the_density():
    points = MarkovChains(size=2000).candidates(Bump(), context_of()).numpy()
    for column, centre in zip(points.T, PEAK.tolist(), strict=True):
        assert stats.kstest(column, stats.norm(centre / 2, 0.5**0.5).cdf).pvalue > 1e-4


@pytest.mark.parametrize(("reach", "best"), [(5, [1, -2]), (1.5, [1, -1.5])])
def test_the_optimiser_finds_the_peak_within_its_box(reach, best):
    points = Optimised(reach=reach).candidates(Bump(), context_of())
    np.testing.assert_allclose(points[Bump().score(points, None).argmax()], best, atol=1e-3)


def test_a_population_offers_its_best_points_but_none_that_has_run():
    points = Population(2000).points(2, Random(0, CPU))
    ranked = points[Bump().score(points, None).argsort(descending=True)]
    assert torch.equal(Population(2000).candidates(Bump(), context_of(ranked[:3]))[0], ranked[3])


def test_centroids_are_the_means_of_the_clusters():
    points = torch.tensor([[0, 0], [0, 1], [9, 0], [9, 3]], dtype=torch.float64)
    chosen = KMeans(centroids=True).select(Bump(), points, context_of(), points[:1], 1)
    np.testing.assert_allclose(chosen, [[9, 1.5]])


def test_bad_candidates_are_refused():
    for attempt in (
        lambda: sr.ActiveLearning(candidates="population"),
        lambda: Optimised(reach=0),
        lambda: MarkovChains(size=1),
    ):
        with pytest.raises(sr.InputError):
            attempt()
