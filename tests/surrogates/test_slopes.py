"""Kriging with gradients, against the plain covariance differenced, and against known functions."""

import numpy as np
import pytest
import torch
from scipy import optimize

import surrogate_rare as sr
from surrogate_rare.surrogates.base import TrainingData
from surrogate_rare.surrogates.kriging.covariance import Covariance, Form
from surrogate_rare.surrogates.kriging.evidence import default_parameters
from surrogate_rare.surrogates.kriging.search import Choices
from surrogate_rare.surrogates.kriging.slopes.covariance import Sites, SlopedCovariance
from surrogate_rare.surrogates.kriging.slopes.observations import MOST_SLOPES, Frame, some_runs
from surrogate_rare.surrogates.kriging.slopes.process import SlopedProcess
from surrogate_rare.surrogates.kriging.slopes.selection import SlopedSearch
from surrogate_rare.tensors import CPU

FORMS = [
    Form("gaussian", rank=1, warp="log"),
    Form("matern52", additive=True, warp="above-pole"),
    Form("matern32", rank=2, warp="asinh"),
]


def draws(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=shape))


def data_of(function, points):
    points = points.clone().requires_grad_()
    values = function(points)
    (slopes,) = torch.autograd.grad(values.sum(), points)
    return TrainingData(points.detach(), values.detach(), slopes=torch.stack([slopes] * 2, 1))


def wavy(x):
    return (x[:, 0].sin() + 0.3 * x[:, 1] * x[:, 2]).exp()


def parameters_for(form):
    start = np.r_[default_parameters(3), draws(3 * form.rank).numpy() / 2, -6]
    start[5] = -6
    return start


@pytest.mark.parametrize("form", FORMS, ids=lambda form: form.kernel)
def test_the_covariance_of_slopes_is_that_of_differences_of_values(form):
    parameters, x, sloped = parameters_for(form), draws(4, 3), torch.tensor([1, 3])
    plain, step = Covariance(form, parameters[:-1], 3, CPU), 2e-4
    axes = step * torch.eye(3, dtype=torch.float64)
    ahead, behind = ((x[sloped, None] + side * axes).flatten(0, 1) for side in (1, -1))
    points, others = torch.cat([x, ahead, behind]), draws(5, 3, seed=1)
    differences = torch.cat([torch.eye(6), -torch.eye(6)], dim=1).double() / (2 * step)
    observe = torch.block_diag(torch.eye(4).double(), differences)

    joint, sites = SlopedCovariance(form, torch.from_numpy(parameters), 3), Sites(x, sloped)
    among, across = (observe @ plain(plain.anchors(points), each)[0] for each in (points, others))
    np.testing.assert_allclose(joint.among(sites), among @ observe.T, atol=2e-3)
    np.testing.assert_allclose(joint.with_values_at(sites, others), across, atol=1e-6)
    weights = draws(10)
    np.testing.assert_allclose(joint.weighted_sum(sites, weights, others), weights @ across, 1e-6)


@pytest.mark.parametrize("form", FORMS, ids=lambda form: form.kernel)
def test_the_evidence_has_the_right_gradient(form):
    evidence = SlopedSearch(Frame.of(data_of(wavy, draws(8, 3))), Choices()).evidence(form)
    start = parameters_for(form)
    differences = optimize.approx_fprime(start, lambda each: evidence(each)[0], 1e-6)
    np.testing.assert_allclose(evidence(start)[1], differences, rtol=2e-3, atol=2e-3)


def test_leaving_a_run_out_leaves_out_its_slopes():
    data = data_of(wavy, draws(7, 3))
    data.slopes[2] = torch.nan
    fit = SlopedSearch(Frame.of(data), Choices()).evidence(FORMS[0])
    fit = fit.minimise(parameters_for(FORMS[0]), 1)
    for run, found in enumerate(zip(*SlopedProcess(fit, data).leave_one_out(), strict=True)):
        rest = SlopedProcess(fit, some_runs(data, torch.arange(7) != run))
        np.testing.assert_allclose(found, torch.cat(rest.predict(data.points[run, None])), 1e-5)


def test_five_gradients_give_a_ridge_among_sixty_inputs():
    axis = draws(60, seed=2) / 8
    ridge = lambda x: x @ axis + 0.2 * (x @ axis) ** 2  # noqa: E731
    model, new = sr.Kriging().learn(data_of(ridge, draws(5, 60)), None, None), draws(50, 60, seed=1)
    assert np.abs(model.from_latent(model.mean(new).numpy()) - ridge(new).numpy()).max() < 0.02


def test_curvature_in_directions_not_yet_seen_leaves_no_bias():
    """Sixty slight bends of one sign. Each run's own are in the span, and a new point's are not."""
    bends = 0.3 / torch.arange(1.0, 61).double() ** 1.5
    bowl = lambda x: x[:, 0] + x.square() @ bends  # noqa: E731
    data, new = data_of(bowl, draws(30, 60)), draws(500, 60, seed=1)
    model = sr.Kriging(warp="none").learn(data, None, None)
    mean, std = model.predict(new)
    errors = torch.from_numpy(model.to_latent(bowl(new).numpy())) - mean
    assert abs(errors.mean()) < 3.5 * errors.std() / 30**0.5
    assert 0.5 < (errors / std).std() < 1.6
    leading_only = torch.from_numpy(model.to_latent(bowl(new).numpy())) - model.selection.mean(new)
    assert errors.std() < 0.7 * leading_only.std()


def test_the_covariance_stays_bounded():
    data = data_of(lambda x: x.sin().sum(1), draws(120, 100))
    fit = SlopedSearch(frame := Frame.of(data), Choices()).evidence(Form("gaussian"))
    assert fit.size <= 120 + MOST_SLOPES
    assert frame.dimension < 10


def test_values_take_over_where_slopes_cannot_see_what_matters():
    """The slopes leave out the second input, as they would a staircase in it."""
    data = data_of(lambda x: x[:, 0] + 0.3 * x[:, 2] + x[:, 1].detach() ** 2, draws(50, 3))
    before = sr.Kriging().learn(some_runs(data, torch.arange(12)), None, None)
    assert "gradients" in repr(before)
    assert "gradients" not in repr(sr.Kriging().learn(data, before, None))


def test_gradients_of_zero_do_not_close_the_span():
    slopes = torch.cat([draws(3, 20), torch.zeros(5, 20, dtype=torch.float64)])
    data = TrainingData(draws(8, 20, seed=1), draws(8), slopes=slopes[:, None].expand(-1, 2, -1))
    assert Frame.of(data).span is not None
