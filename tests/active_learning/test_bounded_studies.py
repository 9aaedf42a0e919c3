"""Studies of a lognormal delay, which a transient of finite length cuts off."""

import numpy as np
import pytest
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.surrogates.kriging.censored import _sites

INPUTS = dict.fromkeys("abc", stats.norm())
LIMIT, TRUTH = float(np.exp(0.3 * 3)), stats.norm.sf(3)


def delay(x):
    return np.exp(0.3 * x @ [0.6, 0.64, 0.48])


def cut_at(end):
    return lambda x: [each if each < end else f">{end}" for each in delay(x)]


def holds(result, truth=TRUTH):
    return result.interval[0] <= truth <= result.interval[1]


@pytest.mark.filterwarnings("error:The saved parameters")
@pytest.mark.parametrize("end", [LIMIT, 1.1 * LIMIT])
def test_a_bound_past_the_threshold_is_a_failure_and_no_crash(end, tmp_path):
    problem = sr.Problem(cut_at(end), INPUTS, fails_above=LIMIT)
    result = sr.estimate(problem, budget=50, journal=tmp_path / "runs")
    assert result.converged and holds(result) and not (result.n_crashes or result.warnings)
    assert list(result.details["bounded_runs"]) == np.flatnonzero(np.isnan(result.outputs)).tolist()
    again = sr.estimate(problem, budget=50, journal=tmp_path / "runs")
    assert (again.n_calls, again.interval) == (result.n_calls, pytest.approx(result.interval))
    result.surrogate.save(tmp_path / "surrogate.json")
    loaded = sr.surrogates.load(tmp_path / "surrogate.json", problem)
    assert np.allclose(loaded.predict([[2, 2, 2]])[0], result.surrogate.predict([[2, 2, 2]])[0])


def test_one_of_several_outputs_may_be_a_bound():
    def model(x):
        return {"delay": cut_at(LIMIT)(x), "power": x[:, 0]}

    problem = sr.Problem(model, INPUTS, fails_above={"delay": LIMIT, "power": 8})
    result = sr.estimate(problem, budget=50)
    assert result.converged and holds(result) and not result.n_crashes


def test_a_bound_that_the_trend_denies_is_believed():
    def model(x):
        return np.where(x[:, 0] < -2.5, ">3", delay(x).astype(str))

    result = sr.estimate(sr.Problem(model, INPUTS, fails_above=LIMIT), budget=30)
    assert result.interval[1] > stats.norm.sf(2.5) and not result.converged


def test_a_sampler_counts_a_bound_only_if_it_settles_the_outcome():
    def solve(end):
        problem = sr.Problem(cut_at(end), INPUTS, fails_above=np.exp(0.6))
        return sr.estimate(problem, "monte-carlo", budget=20_000)

    settled, unsettled = solve(2.0), solve(1.5)
    assert settled.probability == pytest.approx(stats.norm.sf(2), rel=0.19)  # four standard errors
    assert not settled.n_crashes and unsettled.n_crashes and unsettled.interval[0] == 0
    assert "known only as >1.5" in unsettled.warnings[0]


@pytest.mark.parametrize(("end", "is_seen"), [(2.0, True), (1.5, False)])
def test_a_quantile_within_a_bound_is_not_vouched_for(end, is_seen):
    problem = sr.Problem(cut_at(end), INPUTS, fails_above=0)
    result = sr.quantile(problem, stats.norm.sf(2), "monte-carlo", budget=20_000)
    assert (result.status != "unreliable") == is_seen
    assert (result.value == pytest.approx(np.exp(0.6), rel=0.03)) == is_seen


@pytest.mark.parametrize("limit", [-1.0, 0.5, 4.0])
def test_a_stand_in_gives_the_moments_of_a_truncated_normal(limit):
    (precision,), (shift,) = _sites(np.eye(1), np.array([limit]))
    moments = shift / (1 + precision), 1 / (1 + precision)
    assert moments == pytest.approx(stats.truncnorm(limit, np.inf).stats("mv"))
