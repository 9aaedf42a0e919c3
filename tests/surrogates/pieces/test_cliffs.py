import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.surrogates.base import TrainingData
from surrogate_rare.surrogates.pieces.cliff_predictor import Cliff
from surrogate_rare.surrogates.pieces.cliffs import sides_of_a_step
from surrogate_rare.surrogates.pieces.propagation import kernel_parts

INPUTS = {name: stats.norm() for name in "abc"}


def learned(x, y):
    return sr.Kriging().learn(
        TrainingData(torch.from_numpy(x), torch.from_numpy(y), 0.0), None, None
    )


def across(x):
    return (x[:, 1] + x[:, 2]) / 2**0.5


def load(x):
    """Past an oblique edge it jumps, and is steeper."""
    return np.where(across(x) > 1, 1.2 * x[:, 0] + 1, x[:, 0])


def exceeding(threshold):
    beyond = stats.norm.sf(1)
    return beyond * stats.norm.sf((threshold - 1) / 1.2) + (1 - beyond) * stats.norm.sf(threshold)


PROBLEM = sr.Problem(load, INPUTS, fails_above=4)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.integers(1, 5), st.sampled_from([-2.0, 0.1, 1.0]))
def test_a_step_of_any_size_is_found(seed, d, jump):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((20 + 8 * d, d))
    along = x @ rng.standard_normal(d)
    beyond = along > np.quantile(along, 0.7)
    upper = sides_of_a_step(kernel_parts(x), x @ rng.standard_normal(d) / d**0.5 + jump * beyond)
    assert upper.tolist() == (beyond == (jump > 0)).tolist()


def test_a_round_edge_between_curved_sides():
    def inside(x):
        return ((x - 0.5) ** 2).sum(1) < 5

    def output(x):
        return 2 - x[:, 0] + 0.05 * x[:, 1] ** 2 + inside(x) * (3 + 0.2 * x[:, 1])

    x, fresh = 2 * np.random.default_rng(0).standard_normal((2, 120, 2))
    model = learned(x, output(x))
    assert isinstance(model, Cliff)
    found = model.from_latent(model.mean(torch.from_numpy(fresh)).numpy())
    # Of 120 points that a circle's 3 parameters part, about 3 would be misplaced if left out.
    assert np.isclose(found, output(fresh), atol=0.02).sum() >= 120 - 9


def test_a_value_that_fits_neither_side_is_a_surprise():
    x = 2 * np.random.default_rng(0).standard_normal((50, 3))
    model, far = learned(x, 4 - load(x)), np.array([[0.0, -5, -5], [0, 5, 5]])
    points, latents = torch.from_numpy(far), torch.from_numpy(model.to_latent(4 - load(far)))
    assert isinstance(model, Cliff)
    assert model.errors(points, latents).abs().max() < 3
    assert model.errors(points, latents - 1).max() < -4


@pytest.mark.parametrize(
    "output",
    [
        lambda x: np.minimum(2 - x[:, 0], 1.5 + x[:, 1]),
        lambda x: 2 - x[:, 0] + np.tanh(x[:, 1]),
        lambda x: 2 - x[:, 0] + 0.3 * np.random.default_rng(0).standard_normal(len(x)),
    ],
    ids=["kink", "slope", "noise"],
)
def test_no_jump_is_no_cliff(output):
    x = 2 * np.random.default_rng(1).standard_normal((50, 3))
    assert not isinstance(learned(x, output(x)), Cliff)


@pytest.mark.usefixtures("meta_default_device")
def test_a_cliff_is_learned_resumed_and_saved(tmp_path):
    paused = sr.estimate(PROBLEM, budget=30, journal=tmp_path / "runs")
    assert "a cliff" in paused.details["surrogate"] and "jumps" in " ".join(paused.warnings)
    result = sr.estimate(PROBLEM, budget=90, journal=tmp_path / "runs")
    assert result.converged and result.probability == pytest.approx(exceeding(4), rel=0.06)
    result.surrogate.save(tmp_path / "saved.json")
    loaded = sr.surrogates.load(tmp_path / "saved.json", PROBLEM)
    x = np.array([[3.0, 0.9, 0.9], [3.0, 0.5, 0.5], [2.3, 1, 1], [4.2, 0, 0]])
    assert loaded.predict(x)[0] == pytest.approx(load(x), abs=0.01)
    assert loaded.chance_of_failure(x) == pytest.approx([1, 0, 0, 1], abs=0.02)
    assert loaded.leave_one_out().q2 > 0.5


def test_a_quantile_beyond_a_cliff():
    result = sr.quantile(PROBLEM, exceeding(4), budget=90, batch_size=2)
    assert "a cliff" in result.details["surrogate"]
    assert exceeding(result.value) == pytest.approx(exceeding(4), rel=0.08)


def test_a_cliff_in_one_of_two_outputs():
    def model(x):
        return {"load": load(x), "gap": 1e-3 * (3.3 + x[:, 1])}

    problem = sr.Problem(model, INPUTS, fails_above={"load": 4}, fails_below={"gap": 0})
    result = sr.estimate(problem, budget=90, batch_size=2)
    assert "a cliff" in result.details["surrogate"]
    assert result.probability == pytest.approx(exceeding(4) + stats.norm.sf(3.3), rel=0.06)
