"""Probabilities and quantiles near 1, and down to the stated limit."""

import numpy as np
import pytest
from scipy import stats

import surrogate_rare as sr

INPUTS = {"a": stats.norm(), "b": stats.norm()}


def plane(x):
    return x.sum(axis=1) / 2**0.5


@pytest.mark.parametrize("probability", [1e-18, 1 - 1e-9])
def test_a_quantile_at_either_end(probability):
    result = sr.quantile(sr.Problem(plane, INPUTS, fails_below=0), probability, budget=40)
    assert result.converged and result.probability == probability
    assert result.value == pytest.approx(stats.norm.ppf(probability), abs=0.01)
    assert result.history[-1].value == result.value


@pytest.mark.parametrize("beta", [8.7, -8.7])
def test_a_probability_at_either_end(beta):
    result = sr.estimate(sr.Problem(plane, INPUTS, fails_above=beta), budget=40)
    assert result.converged and not result.warnings
    assert result.beta == pytest.approx(beta, abs=0.01)
    # Whichever side was sampled, what the result holds is about failure.
    assert (plane(np.column_stack([*result.failure_sample.points.values()])) > beta - 0.01).all()
    assert result.surrogate.chance_of_failure([[9.0, 9.0]]) > 0.99
    assert result.history[-1].probability == result.probability


def test_a_study_near_one_resumes_on_the_rare_side(tmp_path):
    problem, journal = sr.Problem(plane, INPUTS, fails_above=-4), tmp_path / "runs.sqlite"
    for _ in range(20):
        with sr.Study(problem, journal=journal) as study:
            if study.finished:
                result = study.result()
                break
            x = study.ask(5)
            study.tell(x, plane(x))
    assert result.converged and result.complement == pytest.approx(stats.norm.sf(4), rel=0.05)
    assert "1 - 3.1" in repr(result) or "1 - 3.2" in repr(result)
    assert sr.estimate(problem, journal=journal).n_calls == result.n_calls


def test_near_one_a_crash_still_counts_as_a_failure():
    def model(x):
        return np.where(x[:, 0] > 2, np.nan, x[:, 1])

    result = sr.estimate(sr.Problem(model, INPUTS, fails_above=-3), budget=26, batch_size=4)
    safe, crashing = stats.norm.cdf(-3), stats.norm.sf(2)
    assert result.complement == pytest.approx(safe, rel=0.2)
    assert result.interval[0] < 1 - safe - crashing * (1 - safe) and not result.converged


@pytest.mark.parametrize("method", ["auto", "subset"])
def test_a_quantile_past_the_limit_is_refused_before_any_run(method):
    problem = sr.Problem(lambda x: pytest.fail("it was run"), INPUTS, fails_above=0)
    with pytest.raises(sr.InputError, match="at least 1e-18"):
        sr.quantile(problem, 9e-19, method)
