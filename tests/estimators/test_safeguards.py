"""Slopes that mislead, and both ends of the probability scale."""

import numpy as np
import pytest
from scipy.stats import binom, norm, ortho_group

import surrogate_rare as sr
from surrogate_rare import estimators
from surrogate_rare.estimators.on_simulator import simulator_limit_state
from surrogate_rare.job import Job, Settings
from surrogate_rare.simulators.evaluator import Evaluator


def problem_of(margin, dimension=2, **event):
    """`margin(s, t)`, for two directions that lie along no axis."""
    turn = ortho_group.rvs(dimension, random_state=1)[:, :2]
    inputs = {f"x{i}": sr.Normal(mean=0, std=1) for i in range(dimension)}
    return sr.Problem(lambda x: margin(*(x @ turn).T), inputs, **event or {"fails_below": 0})


def steep(s, t):
    return np.minimum(4.6 - s, 20 * (3.7 - t))


def cliff(s, t):
    return np.where(t > 3.7, -1, 4.6 - s)


BOTH_MODES = 1 - norm.cdf(4.6) * norm.cdf(3.7)  # of which the slope leads to a fiftieth


@pytest.mark.parametrize(
    ("method", "margin", "dimension"),
    [
        ("subset", steep, 12),
        ("subset", cliff, 2),
        ("moving-particles", steep, 2),
        ("cross-entropy", steep, 20),
        ("nais", steep, 20),
        ("line", steep, 6),
    ],
)
def test_a_mode_that_the_slope_leads_away_from(method, margin, dimension):
    problem = problem_of(margin, dimension)
    results = [sr.estimate(problem, method, budget=5000, seed=seed) for seed in range(8)]
    held = sum(each.interval[0] <= BOTH_MODES <= each.interval[1] for each in results)
    assert held >= binom.ppf(0.001, 8, 0.93)
    assert max(each.n_calls for each in results) <= 5000
    for each in results:
        if any("slope led" in warning for warning in each.warnings):
            assert each.status == "unreliable"
            assert each.probability > BOTH_MODES / 4


def test_a_quantile_is_not_led_astray_either():
    for seed in range(4):
        result = sr.quantile(problem_of(steep, 4), 1e-5, "subset", budget=5000, seed=seed)
        assert result.interval[0] <= 20 * (3.7 - norm.isf(1e-5)) <= result.interval[1]


def test_one_curved_mode_raises_no_alarm_and_far_crashes_widen_nothing():
    def solve(reach, seed):
        problem = problem_of(lambda s, t: np.where(abs(t) > reach, np.nan, 4 - s + 0.1 * t**2))
        return sr.estimate(problem, "subset", budget=5000, seed=seed)

    pairs = [(solve(6, seed), solve(99, seed)) for seed in range(4)]
    assert any(crashing.n_crashes for crashing, _ in pairs)
    for crashing, whole in pairs:
        assert whole.status == "budget_spent" and crashing.interval == whole.interval


@pytest.mark.parametrize("method", ["subset", "form"])
def test_a_journal_from_before_the_safeguards_replays_as_it_was(method, tmp_path):
    problem, journal = problem_of(lambda s, t: 3 - s), tmp_path / "runs.sqlite"
    with Evaluator(problem, budget=2000, journal=journal) as evaluator:
        job = Job(evaluator, Settings.checked(budget=2000), method)
        bare = sr.build_method(method).estimate(
            simulator_limit_state(job), budget=2000, random=job.random("estimator")
        )
        paid = evaluator.n_calls
    for _ in range(2):
        result = sr.estimate(problem, method, budget=2000, journal=journal)
        assert (result.probability, result.n_calls) == (bare.probability, paid)
        assert any("earlier version" in each for each in result.warnings) == (method == "subset")


@pytest.mark.parametrize(
    "method", ["importance", "cross-entropy", "nais", "form", "sorm", "line", "directional"]
)
def test_beta_where_the_probability_rounds_to_one(method):
    result = sr.estimate(problem_of(lambda s, t: -8.7 - s), method, budget=3000)
    assert result.probability == 1 and result.beta == pytest.approx(-8.7, abs=0.05)
    assert result.complement == pytest.approx(norm.sf(8.7), rel=0.4, abs=0)


def test_conditional_monte_carlo_near_one():
    inputs = {"strength": sr.Normal(mean=0, std=1), "stress": sr.Normal(mean=5, std=0.3)}
    problem = sr.Problem(lambda x: x[:, 0] - x[:, 1], inputs, fails_below=0)
    method = estimators.ConditionalMonteCarlo(capacity="strength")
    assert sr.estimate(problem, method, budget=4000).beta == pytest.approx(-5 / 1.09**0.5, abs=0.05)


@pytest.mark.parametrize("beta", [-3, -6])
def test_a_count_near_one_is_judged_by_its_safe_outcomes(beta):
    result = sr.estimate(problem_of(lambda s, t: beta - s), "monte-carlo", budget=5000)
    assert result.interval[0] < norm.sf(beta) <= result.interval[1]
    assert not result.converged and result.warnings


@pytest.mark.parametrize("method", ["stratified", "exponential-twisting", "nais", "subset"])
@pytest.mark.parametrize("probability", [1e-18, 1 - 1e-9])
def test_quantiles_at_either_end(method, probability):
    problem = problem_of(lambda s, t: s, fails_above=0)
    result = sr.quantile(problem, probability, method, budget=20_000)
    low, high = (2 * end - result.value for end in result.interval)
    assert low <= norm.isf(probability) <= high < low + 2
    assert result.probability == probability


@pytest.mark.parametrize("method", ["peaks-over-threshold", "block-maxima"])
def test_a_tail_fit_near_one_is_that_of_the_other_tail(method):
    y = np.random.default_rng(0).gumbel(size=3000)
    above = estimators.tail_quantile(y, 1 - 2**-12, method, side="above")
    below = estimators.tail_quantile(y, 2**-12, method, side="below")
    assert (above.value, above.interval) == (below.value, below.interval)
    assert below.details.items() <= above.details.items()
    passing = estimators.tail_probability(y, method, fails_above=below.value)
    assert passing.complement == pytest.approx(2**-12, rel=0.01)
