import pytest
import torch
from scipy import stats

from surrogate_rare.estimators.base import LimitState
from surrogate_rare.estimators.half_spaces import HalfSpaces
from surrogate_rare.estimators.importance.scouted import ScoutedSampling
from surrogate_rare.randomness import Random
from surrogate_rare.tensors import CPU

AXES = torch.eye(40, dtype=torch.float64)


@pytest.mark.parametrize(("known", "distance"), [(40, 4.5), (40, 4.0), (39, 4.8)])
def test_forty_modes_are_weighed_without_bias_though_the_hints_are_rough(known, distance):
    modes = HalfSpaces(AXES[:known], AXES.new_full((known,), distance), AXES.new_zeros(known))
    limit_state = LimitState(lambda u: 4.5 - u.amax(1), 40, modes=modes)
    found = ScoutedSampling(variation=0.01).estimate(
        limit_state, budget=400_000, random=Random(0, CPU)
    )
    assert found.probability == pytest.approx(1 - stats.norm.cdf(4.5) ** 40, rel=0.04)


def test_the_density_is_that_of_the_draws():
    """Weighted back, they have the standard normal law's mass beyond any plane."""
    normals = torch.tensor([[1.0, 0.0], [0.6, 0.8]], dtype=torch.float64)
    modes = HalfSpaces(normals, normals.new_tensor([3.0, 3.5]), normals.new_tensor([0.1, 0.5]))
    modes = modes.with_error(2.0)
    points = modes.draw(100_000, Random(0, CPU))
    for normal, distance in zip(modes.normals, modes.distances, strict=True):
        mass = ((points @ normal > distance) / modes.ratios(points)).mean()
        assert float(mass) == pytest.approx(stats.norm.sf(distance), rel=0.04)
