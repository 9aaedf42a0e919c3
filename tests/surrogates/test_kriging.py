import gpytorch
import numpy as np
import pytest
import torch
from botorch.acquisition import UpperConfidenceBound
from botorch.optim import optimize_acqf
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import surrogate_rare as sr
from surrogate_rare.surrogates.base import TrainingData
from surrogate_rare.surrogates.kriging.covariance import NOISE, WARP, Form
from surrogate_rare.surrogates.kriging.evidence import Fit, default_parameters
from surrogate_rare.surrogates.kriging.exact_gp import ExactProcess, exact_settings
from surrogate_rare.surrogates.kriging.process import Process
from surrogate_rare.surrogates.kriging.search import Choices, Search
from surrogate_rare.surrogates.kriging.warps import WARPS, WarpFamily

FORMS = [
    Form("gaussian"),
    Form("matern52", warp="log", rank=2),
    Form("matern32", warp="above-pole", additive=True),
    Form("gaussian", warp="below-pole", rank=1, additive=True),
    Form("matern52", warp="asinh"),
]


def design(n, d, seed=0):
    return 4 * stats.qmc.LatinHypercube(d, rng=seed).random(n) - 2


def arbitrary_model(form):
    rng, x = np.random.default_rng(1), 2 * design(30, 3)
    data = TrainingData(torch.from_numpy(x), torch.from_numpy(3 + np.sin(x).sum(1) ** 2), 2.5)
    parameters = np.r_[default_parameters(3), np.zeros(3 * form.rank)]
    parameters += 0.3 * rng.normal(size=len(parameters))
    parameters[NOISE] = -8
    evidence = Search(data, Choices()).evidence(form)
    fit = Fit(form, parameters, evidence.family.build(parameters[WARP]), 0.0)
    return evidence, Process(fit, data)


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_the_lean_likelihood_is_gpytorchs(form):
    evidence, process = arbitrary_model(form)
    model = ExactProcess(process).train()
    with exact_settings():
        per_point = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(
            model(process.x), process.targets
        )
    values, warp = process.data.values.numpy(), process.fit.warp
    slopes = (warp.forward(values + 1e-6) - warp.forward(values - 1e-6)) / 2e-6
    if form.warp.endswith("pole"):  # the value nearest the pole counts by its secant at most
        nearest = np.argsort(warp.side * values)[:2]
        secant = np.diff(warp.forward(values[nearest])) / np.diff(values[nearest])
        slopes[nearest[0]] = min(slopes[nearest[0]], secant[0])
    expected = -30 * float(per_point) - np.log(slopes).sum()
    assert evidence.likelihood(process.fit.parameters)[0] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_the_written_out_gradient_matches_finite_differences(form):
    evidence, process = arbitrary_model(form)
    at = process.fit.parameters
    numeric = (
        sum(optimize.approx_fprime(at, lambda p: evidence(p)[0], h) for h in (1e-4, -1e-4)) / 2
    )
    assert evidence(at)[1] == pytest.approx(numeric, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_the_fast_path_is_gpytorchs_posterior(form):
    _, process = arbitrary_model(form)
    process.chunk_rows, process.metric_doubt = 7, None
    points = torch.from_numpy(3 * design(20, 3, seed=5))
    with exact_settings(), torch.no_grad():
        posterior = ExactProcess(process)(process.coordinates(points))
        covariance = posterior.covariance_matrix
    mean, std = process.predict(points)
    close = {"rtol": 1e-5, "atol": 1e-7}
    torch.testing.assert_close(mean, posterior.mean, **close)
    torch.testing.assert_close(process.mean(points), posterior.mean, **close)
    torch.testing.assert_close(std**2, covariance.diagonal() + process.noise, **close)
    torch.testing.assert_close(process.covariance(points, points[:5]), covariance[:, :5], **close)


@pytest.mark.parametrize("name", WARPS)
@given(sign=st.sampled_from([-1, 1]), gap=st.floats(-5, 3), power=st.floats(-0.5, 3))
def test_warps_rise_and_invert(name, sign, gap, power):
    values = np.sort(sign * np.geomspace(0.1, 50, 9))
    warp = WarpFamily(name, values, sign * 0.05).build(np.array([gap, power]))
    latents = warp.forward(values)
    assert (np.diff(latents) > 0).all()
    assert warp.inverse(torch.from_numpy(latents)).numpy() == pytest.approx(values, rel=1e-6)


def wavy(x):
    return np.sin(2 * x[:, 0]) + x[:, 0] * np.cos(x[:, 1])


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-9, 0), (1e12, 0), (1, 1e7)])
def test_outputs_of_any_size_fit_with_honest_error_bars(scale, offset):
    x, new = design(40, 2), 0.9 * design(200, 2, seed=1)
    mean, std = sr.Kriging().fit(1e3 * x + 5e4, offset + scale * wavy(x)).predict(1e3 * new + 5e4)
    errors = np.abs(mean - offset - scale * wavy(new))
    assert errors.max() < 0.05 * scale
    assert np.mean(errors < 3 * std) > 0.85
    assert std.max() < 0.1 * scale


def test_repeated_and_nearly_repeated_points_fit():
    x = design(25, 2)
    x = np.vstack([x, x[:5], x[5:8] + 1e-13])
    assert sr.Kriging().fit(x, wavy(x)).predict(x)[0] == pytest.approx(wavy(x), abs=1e-3)


@pytest.mark.parametrize(("n", "value"), [(12, 0.0), (12, -7e9), (1, 2.0)])
def test_constant_outputs_fit(n, value):
    mean, std = sr.Kriging().fit(design(n, 3), np.full(n, value)).predict(design(5, 3, seed=2))
    assert mean == pytest.approx(value, abs=1e-9)
    assert np.isfinite(std).all()


@pytest.mark.parametrize(
    ("function", "d", "n", "feature"),
    [
        (lambda x: np.sin(x.sum(1)), 6, 70, "metric"),
        (lambda x: np.sin(3 * x).sum(1), 4, 60, "additive"),
        (lambda x: np.exp(3 * x[:, 0] - x[:, 1] * x[:, 2]), 3, 25, "warp"),
    ],
)
def test_the_evidence_finds_structure_that_a_plain_kernel_misses(function, d, n, feature):
    x, new = design(n, d), 0.9 * design(300, d, seed=1)
    chosen = sr.Kriging().fit(x, function(x))
    plain = sr.Kriging(warp="none", max_rank=0, additive=False).fit(x, function(x))
    chosen_error, plain_error = (
        np.abs(model.predict(new)[0] - function(new)).mean() for model in (chosen, plain)
    )
    assert feature in repr(chosen)
    assert chosen_error < plain_error / 10


def test_botorch_optimises_an_acquisition_function_on_it():
    x = design(20, 2)
    y = np.exp(-((x[:, 0] - 0.5) ** 2) - (x[:, 1] + 0.3) ** 2)
    model = sr.Kriging().fit(x, y)
    bounds = torch.tensor([[-1.0, -1.0], [1.0, 1.0]], dtype=torch.float64)
    best, _ = optimize_acqf(
        UpperConfidenceBound(model, beta=0.01), bounds, 1, 2, 32, options={"seed": 0}
    )
    assert best[0].tolist() == pytest.approx([0.5, -0.3], abs=0.02)
    posterior = model.posterior(bounds)
    assert posterior.mean[:, 0].numpy() == pytest.approx(model.predict(bounds.numpy())[0], rel=1e-4)


def test_prediction_never_builds_a_large_matrix(monkeypatch):
    model = sr.Kriging().fit(design(20, 2), wavy(design(20, 2)))
    prior, sizes = type(model._selection.prior), []
    original = prior.__call__
    monkeypatch.setattr(
        prior, "__call__", lambda self, a, b: sizes.append(len(a) * len(b)) or original(self, a, b)
    )
    mean, _ = model.predict(np.random.default_rng(0).normal(size=(1_000_000, 2)))
    assert mean.shape == (1_000_000,)
    assert sum(sizes) == 20_000_000
    assert max(sizes) <= 200_000


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: sr.Kriging().predict([[0.0]]), "not fitted"),
        (lambda: sr.Kriging(kernel="matern"), "Did you mean"),
        (lambda: sr.Kriging().fit(design(5, 2), np.zeros(4)), "y has shape"),
        (lambda: sr.Kriging().fit(design(2, 2), [0, np.nan]), "NaN"),
        (lambda: sr.Kriging().fit(design(3, 2), [0, 1, 2]).predict(design(2, 3)), "3 columns"),
    ],
)
def test_misuse_is_explained(action, message):
    with pytest.raises(sr.InputError, match=message):
        action()


@pytest.mark.parametrize("seed", range(3))
def test_a_limit_less_a_distance_is_learnt_exactly(seed):
    def clearance(x):
        return 9 - np.hypot(x[:, 0] + 2 * x[:, 1] - 1, x[:, 1] - 3)

    x, new = design(14, 2, seed), design(50, 2, 99)
    mean, _ = sr.Kriging().fit(x, clearance(x)).predict(new)
    assert mean == pytest.approx(clearance(new), abs=2e-3)


@pytest.mark.parametrize(("cubic", "ranks"), [(0.0, [0]), (1e-4, [])])
def test_only_an_exact_quadratic_takes_the_place_of_a_metric(cubic, ranks):
    x = torch.from_numpy(design(34, 6))
    along = x.sum(1) - 1
    choices = Choices(("gaussian",), ("none",), largest_rank=1, additive=False)
    search = Search(TrainingData(x, along**2 + cubic * along**3), choices)
    start = np.r_[default_parameters(6), np.full(6, 0.1)]
    with_metric = search.evidence(Form("gaussian", rank=1)).minimise(start, 200)
    assert [fit.form.rank for fit in search._exact_quadratic(with_metric)] == ranks
