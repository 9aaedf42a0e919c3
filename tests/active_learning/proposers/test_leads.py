import numpy as np
import pytest
from scipy import stats

import surrogate_rare as sr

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
