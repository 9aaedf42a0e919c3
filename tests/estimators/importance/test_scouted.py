import numpy as np
import pytest
import torch
from scipy import stats

from surrogate_rare.estimators.base import LimitState
from surrogate_rare.estimators.importance.mixture import Mixture
from surrogate_rare.estimators.importance.scouted import ScoutedSampling
from surrogate_rare.estimators.modes import find_modes
from surrogate_rare.randomness import Random
from surrogate_rare.tensors import CPU

TAIL = stats.norm.sf


def hidden(u):
    return torch.minimum(5.3 - u[:, 0], 50 * (5 + u[:, 1]))


PROBLEMS = {
    "plane in 60 dimensions": (lambda u: 5 - u.sum(1) / 60**0.5, 60, TAIL(5)),
    "hidden mode": (hidden, 6, TAIL(5.3) + TAIL(5)),
    "thin band": (lambda u: (u[:, 0] + 3.51).abs() - 0.01, 1, TAIL(3.5) - TAIL(3.52)),
    "outside a sphere": (lambda u: 6 - u.norm(dim=1), 4, stats.chi(4).sf(6)),
    "likely": (lambda u: u[:, 0] - 1, 2, 1 - TAIL(1)),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_reaches_one_percent_without_bias(name):
    function, d, truth = PROBLEMS[name]
    found = ScoutedSampling().estimate(
        LimitState(function, d), budget=1_000_000, random=Random(0, CPU)
    )
    assert found.probability == pytest.approx(truth, rel=0.04)  # four standard errors
    assert found.interval[1] / found.interval[0] < 1.045


def test_modes_come_with_their_shares():
    limit_state = LimitState(hidden, 6)
    found = ScoutedSampling().estimate(limit_state, budget=500_000, random=Random(1, CPU))
    modes = find_modes(found.failures, limit_state)
    assert modes.points[:, :2].numpy() == pytest.approx(np.array([[0, -5], [5.3, 0]]), abs=0.01)
    assert modes.weights.tolist() == pytest.approx([TAIL(5), TAIL(5.3)], rel=0.1)


def test_a_mixtures_weights_undo_its_draws():
    random = Random(2, CPU)
    sample = torch.cat([0.3 * random.normal(300, 3) + 2, random.normal(300, 3) - 2])
    mixture = Mixture.covering(sample, sample.new_ones(600), plain_share=0.3)
    points = mixture.draw(200_000, random)
    terms = mixture.weights(points) * (points.amin(1) > 1.5)
    assert len(mixture.clusters) == 2
    assert terms.mean() == pytest.approx(TAIL(1.5) ** 3, abs=4 * float(terms.std()) / 200_000**0.5)


def test_a_compact_mode_that_only_a_landmark_shows():
    centre = 4.5 * torch.eye(6, dtype=torch.float64)[1:2]
    limit_state = LimitState(
        lambda u: torch.minimum(4.75 - u[:, 0], 10 * ((u - centre).norm(dim=1) - 1)), 6, centre
    )
    truth = stats.norm.sf(4.75) + stats.ncx2(6, 4.5**2).cdf(1)
    for seed in range(3):
        found = ScoutedSampling().estimate(limit_state, budget=500_000, random=Random(seed, CPU))
        assert found.probability == pytest.approx(truth, rel=0.05)
