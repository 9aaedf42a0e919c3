"""Many inputs, of which few directions matter."""

import numpy as np
import pytest
import torch
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.surrogates.kriging.subspace import spanned_directions

D = 52
INPUTS = {f"x{i}": sr.Normal(mean=0, std=1) for i in range(D)}
DIRECTIONS = stats.ortho_group.rvs(D, random_state=0)[:, :2]
METHOD = sr.ActiveLearning(gradients=4)


def ridge(x):
    along, across = (x @ DIRECTIONS).T
    return along - 0.2 * across**2


def test_two_directions_off_the_axes_with_a_pause_inside_a_stencil(tmp_path):
    problem = sr.Problem(ridge, INPUTS, fails_above=3.5)
    with sr.Study(problem, METHOD, budget=260, journal=tmp_path / "runs") as study:
        for size in (10, 20):
            x = study.ask(size)
            study.tell(x, ridge(x))
    result = sr.estimate(problem, METHOD, budget=260, journal=tmp_path / "runs")
    truth = stats.norm.expect(lambda t: stats.norm.sf(3.5 + 0.2 * t**2))
    assert result.converged and "2 measured directions" in result.details["surrogate"]
    assert result.probability == pytest.approx(truth, rel=0.05)
    x = np.column_stack(list(result.points.values()))
    assert len(np.unique(x, axis=0)) == len(x)
    result.surrogate.save(tmp_path / "saved.json")
    loaded = sr.surrogates.load(tmp_path / "saved.json", problem)
    assert loaded.predict(x)[0] == pytest.approx(result.surrogate.predict(x)[0])


@pytest.mark.usefixtures("meta_default_device")
def test_a_plane_in_physical_units():
    inputs = {name: sr.Exponential(rate=1) for name in INPUTS}
    problem = sr.Problem(lambda x: x.sum(1), inputs, fails_above=stats.gamma(D).isf(1e-3))
    result = sr.estimate(problem, METHOD, budget=100, rtol=0.1)
    assert result.converged and "1 measured directions" in result.details["surrogate"]
    assert result.probability == pytest.approx(1e-3, rel=0.1)


def stencil(model, seed):
    centre = np.random.default_rng(seed).standard_normal(D)
    points = np.vstack([centre, centre + 1e-5 * np.eye(D)])
    return torch.tensor(points), torch.tensor(model(points))


def test_a_gradient_in_the_span_of_the_others_adds_nothing():
    found = spanned_directions([stencil(ridge, seed) for seed in range(3)], None)[0].numpy()
    assert found @ found.T == pytest.approx(DIRECTIONS @ DIRECTIONS.T, abs=1e-4)


def test_inputs_with_no_effect_are_screened_out():
    found = spanned_directions([stencil(lambda x: x[:, 3] * x[:, 7] + x[:, 9], 0)], None)
    assert (found[0].numpy() == np.eye(D)[:, [3, 7, 9]]).all()
    assert spanned_directions([stencil(lambda x: np.ones(len(x)), 0)], None) is None
