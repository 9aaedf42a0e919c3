import json
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.epistemic import island_mcmc

PRIOR = {"x.mean": sr.Normal(mean=0, std=1)}


def toy(threshold, model=lambda x: x[:, 0], **options):
    return sr.Problem(model, {"x": sr.Normal(mean=0, std=1)}, fails_above=threshold, **options)


def assert_law(draws, mean, std):
    error = 1.3 * std / math.sqrt(len(draws))  # islands are not quite independent
    assert draws.mean() == pytest.approx(mean, abs=4 * error)
    assert draws.std() == pytest.approx(std, abs=4 * error / math.sqrt(2))


@pytest.mark.parametrize(
    ("threshold", "mean", "std", "levels"),
    [(2, 1.3195, 0.7606, [0, 0.5, 1, 1.5]), (4, 2.2091, 0.7336, None), (6, 3.1519, 0.7220, None)],
)
def test_the_gaussian_case(threshold, mean, std, levels, meta_default_device):
    result = island_mcmc(toy(threshold), PRIOR, n_islands=400, n_particles=60, levels=levels)
    draws = result.parameters["x.mean"]
    assert result.converged
    assert_law(draws, mean, std)
    ratios = result.probabilities / stats.norm.sf(threshold - draws)
    assert ratios.mean() == pytest.approx(1, abs=5 * stats.sem(ratios))
    assert result.probability == pytest.approx(stats.norm.sf(threshold / math.sqrt(2)), rel=0.4)


def test_tiny_islands_die_often_and_the_law_stays_exact():
    result = island_mcmc(toy(4), PRIOR, n_islands=6000, n_particles=3, levels=[1, 2, 3])
    assert (result.probabilities == 0).mean() > 0.2
    assert result.parameters["x.mean"].mean() == pytest.approx(2.2091, abs=0.12)


def test_a_model_parameter_and_a_skewed_law_against_quadrature():
    inputs = {"load": stats.expon(scale=1), "strength": 5.0}
    problem = sr.Problem(lambda x: x[:, 1] - x[:, 0], inputs, fails_below=0)
    priors = {"load.scale": sr.Uniform(low=0.5, high=1.5), "strength": sr.Uniform(low=3, high=7)}
    result = island_mcmc(problem, priors, n_islands=300, n_particles=30, parameter_moves=2)
    scale, strength = np.meshgrid(np.linspace(0.5, 1.5, 500), np.linspace(3, 7, 500))
    weights = np.exp(-strength / scale)
    for name, grid in (("load.scale", scale), ("strength", strength)):
        mean = np.average(grid, weights=weights)
        assert_law(
            result.parameters[name], mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5
        )


def test_when_every_island_dies_out():
    result = island_mcmc(toy(9), PRIOR, n_islands=20, n_particles=20, levels=[1])
    assert result.status == "no_failure_found"
    assert "died out" in repr(result)
    assert json.loads(result.to_json())["details"]["parameters"] == {"x.mean": []}


def test_budget_journal_and_executor(tmp_path):
    calls = []

    def model(x):
        calls.append(len(x))
        return x[:, 0]

    options = {"budget": 20_000, "journal": tmp_path / "runs.sqlite"}
    first = island_mcmc(toy(2, model), PRIOR, **options)
    assert 10_000 < sum(calls) == first.n_calls <= 20_000
    assert "The budget allowed" in repr(first)
    with ThreadPoolExecutor(2) as executor:
        parallel = island_mcmc(toy(2), PRIOR, budget=20_000, executor=executor)
    again = island_mcmc(toy(2, model), PRIOR, **options)
    assert sum(calls) == first.n_calls
    assert first.to_json() == again.to_json() == parallel.to_json()


def test_on_a_surrogate():
    x = np.linspace(-6, 8, 8)
    result = island_mcmc(
        toy(2, None), PRIOR, n_islands=200, n_particles=30, surrogate=sr.Kriging().fit(x, x)
    )
    assert (result.n_calls, result.status) == (0, "approximate")
    assert_law(result.parameters["x.mean"], 1.3195, 0.7606)


def test_crashes_of_unknown_meaning_are_not_passed_over():
    problem = toy(2, lambda x: np.where(x[:, 0] > 3, np.nan, x[:, 0]))
    result = island_mcmc(problem, PRIOR, n_islands=30, n_particles=30)
    assert (result.status, result.interval[0]) == ("unreliable", 0)
    assert "crashed" in result.warnings[0]


@pytest.mark.parametrize(
    ("priors", "options", "message"),
    [
        ({}, {}, "priors maps"),
        ({"x.men": PRIOR["x.mean"]}, {}, "Did you mean 'x.mean'"),
        ({"x.mean": (0, 1)}, {}, "continuous distribution"),
        ({"x.std": sr.Normal(mean=1, std=0.3)}, {}, "std must be positive"),
        (PRIOR, {"levels": [1, 3]}, "past the threshold"),
        (PRIOR, {"budget": 500}, "budget"),
    ],
)
def test_bad_input_is_refused_before_any_run(priors, options, message):
    with pytest.raises(sr.InputError, match=message):
        island_mcmc(toy(2, lambda x: pytest.fail("the model ran")), priors, **options)
