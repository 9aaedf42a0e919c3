"""The size and the law of noise, against those that made the data."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.surrogates.base import TrainingData
from surrogate_rare.surrogates.kriging.covariance import NOISE, Form
from surrogate_rare.surrogates.kriging.evidence import Fit, default_parameters
from surrogate_rare.surrogates.kriging.process import Process
from surrogate_rare.surrogates.kriging.search import Choices, Search
from surrogate_rare.surrogates.kriging.warps import Warp
from surrogate_rare.surrogates.noise.law import NoiseLaw
from surrogate_rare.tensors import CPU

NORMALS = torch.tensor([-2.5, -1.0, 2.0], dtype=torch.float64)


def law_of(residuals):
    return NoiseLaw.of(residuals, np.ones(len(residuals)), CPU)


def noisy_data(size, seed=0):
    random = np.random.default_rng(seed)
    x = random.normal(size=(size, 2))
    y = x[:, 0] + 0.1 * np.exp(0.6 * x[:, 1]) * random.normal(size=size)
    points, values = torch.from_numpy(x), torch.from_numpy(y)
    return TrainingData(points, values, noise=torch.ones_like(values))


@pytest.mark.parametrize(
    ("law", "is_odd"),
    [(stats.norm(), False), (stats.t(4), True), (stats.gumbel_l(), True), (stats.uniform(), True)],
)
def test_the_law_finds_its_quantiles_within_its_own_doubt(law, is_odd):
    found = law_of((law.rvs(1000, random_state=1) - law.mean()) / law.std())
    truth = (law.ppf(stats.norm.cdf(NORMALS)) - law.mean()) / law.std()
    errors = np.abs(found.value(NORMALS).numpy() - truth)
    doubt = found.doubt(NORMALS).norm(dim=1).numpy()
    assert (errors < 3.5 * doubt + 0.03).all() and (doubt < 0.15 * np.abs(truth)).all()
    assert (found.oddness > 3) == is_odd


@settings(max_examples=8)
@given(st.integers(0, 1000), st.integers(3, 200), st.floats(0.2, 1.5))
def test_any_law_rises_and_is_less_sure_beyond_the_residuals(seed, size, skew):
    residuals = np.random.default_rng(seed).lognormal(0, skew, size)
    found = law_of((residuals - residuals.mean()) / residuals.std())
    normals = torch.linspace(-6, 6, 25, dtype=torch.float64)
    assert (found.value(normals).diff() > 0).all()
    doubt = found.doubt(normals).norm(dim=1)
    assert doubt[-1] > doubt[16]


def test_the_size_follows_an_input_that_the_mean_ignores():
    model = sr.Kriging(warp="none", max_rank=0).learn(noisy_data(200), None, None)
    points = torch.tensor([[0.0, -1.5], [0.0, 1.5]], dtype=torch.float64)
    sizes = model.size.std(points, model.mean(points)) / float(
        model.to_latent(np.r_[0, 1]) @ [-1, 1]
    )
    # The log of the size has a standard error of about 0.1 there.
    assert np.abs(np.log(sizes.numpy() / (0.1 * np.exp([-0.9, 0.9])))).max() < 0.35


def test_the_evidence_has_the_right_gradient_with_uneven_noise():
    data = noisy_data(30)
    evidence = Search(replace(data, noise=data.points[:, 1].exp()), Choices()).evidence(Form())
    at = default_parameters(2)
    at[NOISE] = -3
    step = 1e-5 * np.eye(len(at))[NOISE]
    slope = (evidence(at + step)[0] - evidence(at - step)[0]) / 2e-5
    assert evidence(at)[1][NOISE] == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize("metric", [[], [0.5, 0.2]])
def test_scaling_the_noise_removes_what_the_runs_pass_on(metric):
    data, parameters = noisy_data(90), np.r_[default_parameters(2), metric]
    parameters[NOISE] = -3
    fit = Fit(Form(rank=len(metric) // 2), parameters, Warp(), 0.0)
    process, points = Process(fit, data).without_noise(), data.points[:3] + 0.3
    units = (replace(data, values=each) for each in torch.eye(90, dtype=torch.float64))
    weights = torch.stack([Process(fit, each).mean(points) for each in units])
    passed_on = np.exp(-3) * weights.square().sum(0)
    expected = process.predict(points)[1].square() - 0.75 * passed_on
    assert torch.allclose(process.with_noise_scaled(0.5).predict(points)[1].square(), expected)
