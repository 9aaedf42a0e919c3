import numpy as np
import pytest
import torch
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.active_learning.belief.dataset import Dataset
from surrogate_rare.active_learning.domain import Everywhere
from surrogate_rare.active_learning.points import stencil_round
from surrogate_rare.active_learning.proposers.constants import LEAD_STEP
from surrogate_rare.active_learning.proposers.leads import Leads

INPUTS = {f"x{i}": stats.norm() for i in range(6)}


def with_a_second_mode(beta):
    """Steep, so that it shows only far out."""
    return sr.Problem(
        lambda x: np.minimum(3 - x[:, 0], 8 * (beta - x[:, 1:].sum(1) / 5**0.5)),
        INPUTS,
        fails_below=0,
    )


def n_far(result):
    return int((np.linalg.norm([result.points[name] for name in INPUTS], axis=0) > 8.5).sum())


def test_probes_in_one_mode_share_one_slope():
    result = sr.estimate(with_a_second_mode(3.0), budget=80)
    assert result.converged
    assert result.probability == pytest.approx(1 - stats.norm.cdf(3) ** 2, rel=0.05)
    assert n_far(result) <= 8 + 3 + len(INPUTS)  # the probes, those for a kink, and one stencil


@pytest.mark.parametrize(
    ("confirmed", "error", "is_aside"), [(True, -5, False), (False, -500, False), (False, -5, True)]
)
def test_a_lead_on_an_earlier_plane_is_not_chased(confirmed, error, is_aside):
    problem = with_a_second_mode(3.0)
    points = torch.full((2, 6), 4.0, dtype=torch.float64)
    points[1, 1] = 6
    points = torch.cat([points, stencil_round(points[0], LEAD_STEP)])
    runs = Dataset(
        points=points,
        values=torch.from_numpy(problem.model(points.numpy())),
        space=problem.space,
        **{"threshold": 0.0, "rarity": None, "crash_means": None, "streams": None},
    )
    first = {"runs": [0], "radius": 3.7, "error": -5, "confirmed": confirmed}
    second = first | {"runs": [1], "error": error, "confirmed": False}
    leads = Leads(Everywhere(problem.space), [first, second])
    assert (1 in leads.omissions(runs).set_aside) == is_aside
    assert not (leads.wanted(runs)[:, 1] > 5).any()
