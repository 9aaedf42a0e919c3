import pytest
from scipy import stats

import surrogate_rare as sr


def test_a_surrogate_reuses_a_sample_far_too_large_to_fit_whole(problem_of, tmp_path):
    problem, path = problem_of(lambda x: x.sum(1), fails_above=6.0), tmp_path / "runs.sqlite"
    sr.estimate(problem, "monte-carlo", budget=100_000, journal=path)
    result = sr.estimate(problem, budget=100_002, journal=path)
    assert result.n_calls == 100_002
    assert result.probability == pytest.approx(stats.norm.sf(6 / 2**0.5), rel=0.05)
