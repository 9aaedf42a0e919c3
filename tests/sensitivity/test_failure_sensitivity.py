import math

import numpy as np
import pytest
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.estimators.importance.scouted import ScoutedSampling
from surrogate_rare.sensitivity import failure_drivers, probability_derivatives

STANDARD = sr.Normal(mean=0, std=1)


def solved(model, inputs, threshold, **options):
    problem = sr.Problem(model, inputs, fails_above=threshold, **options)
    return sr.estimate(problem, ScoutedSampling(variation=0.004), budget=400_000)


def derivatives(probability, **moments):
    """By central differences of an exact formula."""

    def nudged(name, step):
        return probability(**moments | {name: moments[name] + step})

    return {name: (nudged(name, 1e-5) - nudged(name, -1e-5)) / 2e-5 for name in moments}


@pytest.mark.parametrize("rho", [0.0, 0.5])
def test_derivatives_of_a_linear_gaussian_problem(rho):
    def probability(mean_a, std_a, mean_b, std_b):
        std = math.sqrt(9 * std_a**2 + 4 * std_b**2 + 12 * rho * std_a * std_b)
        return stats.norm.sf(25, 3 * mean_a + 2 * mean_b, std)

    inputs = {"a": sr.Normal(mean=1, std=1), "fixed": 3, "b": stats.norm(0, 2)}
    result = solved(lambda x: x @ [3, 0, 2], inputs, 25, correlation={("a", "b"): rho})
    found = probability_derivatives(result)
    exact = derivatives(probability, mean_a=1, std_a=1, mean_b=0, std_b=2)
    assert {key: found[key[:-2]][key[-1]] for key in exact} == pytest.approx(exact, rel=0.04)
    assert found["mean_scaled"]["b"] == pytest.approx(2 * found["mean"]["b"] / result.probability)


@pytest.mark.parametrize(
    "family", [sr.LogNormal, sr.Gumbel, sr.Weibull, sr.Uniform, sr.Exponential]
)
def test_derivatives_of_other_laws_also_with_moving_ends(family):
    def probability(mean, std):
        x = family(mean=mean, std=std).law.ppf((np.arange(200_000) + 0.5) / 200_000)
        return stats.norm.cdf(0.2 - x).mean()

    result = solved(
        lambda x: x[:, 1] - x[:, 0], {"x": family(mean=3, std=0.8), "z": STANDARD}, -0.2
    )
    found = probability_derivatives(result)
    exact = derivatives(probability, mean=3, std=0.8)
    assert {key: found[key]["x"] for key in exact} == pytest.approx(exact, rel=0.2)


def test_an_input_without_a_derivative_says_so():
    inputs = {"a": STANDARD, "b": sr.Conditional(lambda a: sr.Normal(mean=a, std=1))}
    found = probability_derivatives(solved(lambda x: x[:, 1], inputs, 4))
    assert found["mean"]["a"] == pytest.approx(stats.norm.pdf(4, scale=2**0.5), rel=0.04)
    assert math.isnan(found["mean"]["b"])
    assert "no derivative for b" in repr(found)


def test_drivers_of_a_linear_mode_are_its_importance_factors():
    found = failure_drivers(solved(lambda x: x @ [0.6, -0.8, 0], dict.fromkeys("abc", STANDARD), 4))
    assert found["share"] == pytest.approx({"a": 0.36, "b": 0.64, "c": 0}, abs=0.02)
    depth = stats.norm.pdf(4) / stats.norm.sf(4)
    assert found["shift"] == pytest.approx({"a": 0.6 * depth, "b": -0.8 * depth, "c": 0}, abs=0.05)


@pytest.mark.parametrize(("model", "threshold"), [(np.abs, 4), (lambda x: -np.abs(x), -0.01)])
def test_drivers_that_leave_the_mean_where_it_was(model, threshold):
    result = solved(lambda x: model(x[:, 0]), dict.fromkeys("ab", STANDARD), threshold)
    assert failure_drivers(result)["share"]["a"] > 0.98


def test_a_result_without_failures_is_refused():
    problem = sr.Problem(lambda x: x[:, 0], {"x": STANDARD}, fails_above=9)
    with pytest.raises(sr.InputError, match="no sample of failures"):
        failure_drivers(sr.estimate(problem, "monte-carlo", budget=100))
