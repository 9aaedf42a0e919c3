import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from surrogate_rare.surrogates.base import TrainingData
from surrogate_rare.surrogates.kriging.covariance import Form
from surrogate_rare.surrogates.kriging.evidence import default_parameters
from surrogate_rare.surrogates.kriging.process import Process
from surrogate_rare.surrogates.kriging.search import Search
from surrogate_rare.surrogates.kriging.shared import POWERS, PowerWarps, SharedKriging

POINTS = 2 * torch.randn(30, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
NEW = POINTS[:8] + 0.5


def fitted(values, earlier=None):
    focus = list(range(values.shape[1]))
    return SharedKriging.of(
        TrainingData(POINTS, values[:, 0]), values, None, focus, earlier, searches=True
    )


def waves(u):
    return torch.stack([u[:, 0].sin() + u[:, 1], 1e6 * (u[:, 0].sin() - u[:, 2]), u[:, 1].cos()], 1)


def test_the_evidence_is_the_mean_likelihood_at_each_columns_best_scale():
    kriging = fitted(waves(POINTS))
    evidence = Search(kriging.selection.data, kriging.selection.choices).evidence(Form())
    parameters = default_parameters(3)
    parameters[5] = -4.0
    cost, gradient = evidence.likelihood(parameters)
    slopes = optimize.approx_fprime(parameters, lambda p: evidence.likelihood(p)[0], 1e-6)
    np.testing.assert_allclose(gradient, slopes, atol=1e-3)

    prior = type(kriging.selection.prior)(Form(), parameters, 3, POINTS.device)
    matrix = prior(prior.anchors(POINTS / 2), POINTS / 2)[0].numpy() + np.exp(-4) * np.eye(30)
    likelihoods = []
    for column in waves(POINTS).numpy().T:
        column = column - column.mean()
        scale = column @ np.linalg.solve(matrix, column) / 30
        likelihoods.append(stats.multivariate_normal(cov=scale * matrix).logpdf(column))
    assert cost == pytest.approx(-np.mean(likelihoods), rel=1e-6)


def test_copies_in_other_units_are_wrong_together():
    column = waves(POINTS)[:, 0]
    best = fitted(torch.stack([column, -1e5 * column], 1)).best
    first, second = torch.zeros(8, dtype=torch.long), torch.ones(8, dtype=torch.long)
    own, between = (best.covariance(NEW, first, NEW, each) for each in (first, second))
    torch.testing.assert_close(between, -own)
    torch.testing.assert_close(own.diagonal().sqrt(), best.predict(NEW)[1][:, 0], rtol=1e-3, atol=0)


def test_columns_of_different_kinds_each_get_their_power():
    def outputs(u):
        return torch.stack([(0.5 * u[:, 0]).exp(), 20 + u.sum(1), -1 / (9 + u[:, 1])], 1)

    kriging = fitted(outputs(POINTS), fitted(outputs(POINTS)))
    kriging = fitted(outputs(POINTS), kriging)
    predicted = kriging.best.warp.inverse(kriging.best.mean(NEW))
    torch.testing.assert_close(predicted, outputs(NEW), rtol=1e-4, atol=0)


@given(st.sampled_from(list(POWERS.values())), st.integers(0, 99))
def test_a_warp_rises_and_is_undone(power, seed):
    values = (
        torch.from_numpy(np.random.default_rng(seed).normal([9, -9, 0], 1, (12, 3))).sort(0).values
    )
    warp = PowerWarps.of(power, values, None)
    assert (warp.forward(values).diff(dim=0) > 0).all()
    torch.testing.assert_close(warp.inverse(warp.forward(values)), values)


def test_a_run_with_a_missing_value_teaches_the_other_columns_and_no_more():
    values = waves(POINTS)
    values[20:, 0] = torch.nan
    kriging = fitted(values)
    best = kriging.best
    predicted = best.warp.inverse(best.mean(POINTS))
    torch.testing.assert_close(predicted[:, 2], values[:, 2], rtol=0, atol=0.01)
    known = TrainingData(POINTS[:20], best.warp.forward(values)[:20, 0])
    alone = Process(kriging.selection.fit, known).mean(NEW)
    torch.testing.assert_close(best.mean(NEW)[:, 0], alone, rtol=0, atol=0.01)
