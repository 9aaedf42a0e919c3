from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import optimize

import surrogate_rare as sr
from surrogate_rare.surrogates import OrdinaryKriging, TrainingData
from surrogate_rare.surrogates.kriging.ordinary import KERNELS, minus_log_likelihood

POINTS, OTHERS = torch.from_numpy(np.random.default_rng(0).normal(size=(2, 14, 2)))
DATA = TrainingData(POINTS, POINTS[:, 0].sin() + POINTS[:, 1].abs())
PARAMETERS = np.array([-0.5, -0.2, 1.5, 1.9])


def test_it_solves_the_kriging_equations_with_the_power_exponential_kernel():
    def kernel(a, b):
        gaps = np.abs(a.numpy()[:, None] - b.numpy()) / np.exp(PARAMETERS[:2])
        return np.exp(-(gaps ** PARAMETERS[2:]).sum(2))

    state = {"kernel": "power-exponential", "parameters": PARAMETERS}
    model, ones = OrdinaryKriging().restore(DATA, state), np.ones((14, 1))
    system = np.block([[kernel(POINTS, POINTS), ones], [ones.T, 0]])
    sides = np.vstack([kernel(POINTS, OTHERS), ones.T])
    weights = np.linalg.solve(system, sides)
    mean, std = model.predict(OTHERS)
    np.testing.assert_allclose(model.from_latent(mean.numpy()), DATA.values.numpy() @ weights[:-1])
    left, found = kernel(OTHERS, OTHERS) - sides.T @ weights, model.covariance(OTHERS, OTHERS)
    np.testing.assert_allclose(found / found[0, 0], left / left[0, 0], atol=1e-6)
    np.testing.assert_allclose(found.diagonal(), std**2)

    rest = OrdinaryKriging().restore(TrainingData(POINTS[1:], DATA.values[1:]), state)
    left_out = model.from_latent(model.leave_one_out()[0].numpy())[0]
    assert left_out == pytest.approx(rest.from_latent(rest.mean(POINTS[:1]).numpy())[0])


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_likelihoods_gradient(kernel):
    start = PARAMETERS[: 4 if kernel == "power-exponential" else 2]

    def part(parameters, which):
        return minus_log_likelihood(kernel, parameters, POINTS, DATA.values)[which]

    np.testing.assert_allclose(part(start, 1), optimize.approx_fprime(start, part, 1e-6, 0), 1e-3)


def test_the_powers_tell_a_rough_input_from_a_smooth_one():
    points = torch.from_numpy(np.random.default_rng(0).uniform(-2, 2, (80, 2)))
    jagged = sum(
        (2**k * points[:, 1]).sin() / 2 ** (k / 2) for k in range(12)
    )  # like a random walk
    data = TrainingData(points, 3 * points[:, 0].sin() + jagged)
    smooth, rough = (
        OrdinaryKriging(kernel="power-exponential").learn(data, None, None).parameters[2:]
    )
    assert rough < 1.5 < smooth


def test_a_studys_model_is_saved_and_loaded(tmp_path):
    problem = sr.Problem(
        lambda x: np.sin(x[:, 0]), {"x": sr.Normal(mean=0, std=1)}, fails_above=0.9
    )
    method = sr.ActiveLearning(surrogate=OrdinaryKriging(kernel="matern52"))
    model = sr.estimate(problem, method, budget=10, rtol=0.5).surrogate
    model.save(tmp_path / "model.json")
    loaded = sr.surrogates.load(tmp_path / "model.json", problem)
    np.testing.assert_allclose(loaded.predict([[0.3]]), model.predict([[0.3]]))
    sample = sr.surrogates.load(Path(__file__).with_name("ordinary-kriging-1.json"), problem)
    assert sample.predict([[0.3]])[0] == pytest.approx(np.sin(0.3), abs=0.01)
