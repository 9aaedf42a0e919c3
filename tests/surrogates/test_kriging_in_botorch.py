import copy
import pickle

import numpy as np
import pytest
import torch
from botorch.acquisition import qKnowledgeGradient, qNegIntegratedPosteriorVariance
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler

import surrogate_rare as sr
from surrogate_rare.randomness import Random
from surrogate_rare.tensors import CPU

X, NEW, GRID = Random(0, CPU).uniform(46, 2).split([14, 2, 30])


def truth(x):
    return 3 + (7 * x[..., :1]).sin() * (5 * x[..., 1:]).cos()


def fitted(warp):
    return sr.Kriging(kernel="matern32", warp=warp, max_rank=0).fit(X, truth(X))


@pytest.fixture(scope="module")
def plain():
    return fitted("none")


@pytest.fixture(scope="module")
def warped():
    return fitted("log")


def moments(model, x=GRID):
    posterior = model.posterior(x)
    return posterior.mean, posterior.variance


@pytest.mark.parametrize(
    "change",
    [
        lambda m: pickle.loads(pickle.dumps(m)),
        copy.deepcopy,
        lambda m: m.train(),
        lambda m: m.eval(),
    ],
    ids=["pickle", "deepcopy", "train", "eval"],
)
def test_copies_and_modes_leave_the_posterior_alone(warped, change):
    for model in (warped, warped.condition_on_observations(NEW[None], truth(NEW)[None])):
        before = moments(model)
        torch.testing.assert_close(moments(change(model)), before)


def test_a_variance_in_small_units_has_no_floor():
    model = sr.Kriging(kernel="matern32", warp="none", max_rank=0).fit(X, 1e-9 * truth(X))
    assert moments(model)[1][:, 0].sqrt() == pytest.approx(model.predict(GRID)[1], rel=1e-4, abs=0)


def test_conditioning_is_the_textbook_formula(plain):
    joint = plain.posterior(torch.cat([NEW, GRID]), observation_noise=False).distribution
    mean, matrix = joint.mean, joint.covariance_matrix
    gain = torch.linalg.solve(matrix[:2, :2] + 0.01 * torch.eye(2), matrix[:2, 2:]).T
    given = plain.condition_on_observations(
        NEW, truth(NEW), noise=torch.full_like(NEW[:, :1], 0.01)
    )
    law = given.posterior(GRID).distribution
    torch.testing.assert_close(law.mean, mean[2:] + gain @ (truth(NEW)[:, 0] - mean[:2]))
    torch.testing.assert_close(law.covariance_matrix, matrix[2:, 2:] - gain @ matrix[:2, 2:])


def test_plain_runs_give_a_kriging_that_agrees_with_a_batch(warped):
    before = moments(warped)
    given = warped.condition_on_observations(NEW, truth(NEW))
    assert given.predict(NEW)[0] == pytest.approx(truth(NEW)[:, 0].numpy(), rel=1e-4)
    assert len(given.leave_one_out().observed) == 16
    batch = warped
    for point in NEW[:, None, None]:  # one after the other
        batch = batch.condition_on_observations(point, truth(point))
    torch.testing.assert_close([each[0] for each in moments(batch)], list(moments(given)))
    torch.testing.assert_close(moments(warped), before)


def test_fantasies_obey_the_law_of_total_variance(plain):
    sampler = SobolQMCNormalSampler(torch.Size([512]), seed=0)
    fantasy = plain.fantasize(torch.stack([NEW, NEW / 2]), sampler)
    assert fantasy.batch_shape == (512, 2)
    (means, variances), (mean, variance) = moments(fantasy), moments(plain)
    assert (variances <= variance).all()
    for each in range(2):
        torch.testing.assert_close(means.mean(0)[each], mean, rtol=1e-3, atol=0)
        total = means.var(0) + variances.mean(0)
        torch.testing.assert_close(total[each], variance, rtol=0.03, atol=0)


def test_acquisitions_that_fantasize_can_be_optimised(warped):
    acquisition = qNegIntegratedPosteriorVariance(
        warped, GRID, SobolQMCNormalSampler(torch.Size([1]), seed=0)
    )
    assert torch.autograd.gradcheck(acquisition, NEW[None].clone().requires_grad_(), atol=1e-4)
    bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
    _, best = optimize_acqf(acquisition, bounds, 1, 2, 32, options={"seed": 0, "maxiter": 10})
    assert best > acquisition(X[:, None]).max()  # a run made already teaches nothing
    assert qKnowledgeGradient(warped, num_fantasies=4)(GRID.view(6, 5, 2)).isfinite().all()


@pytest.mark.parametrize(
    ("outputs", "message"),
    [([[-1.0], [2.0]], "warp"), ([[np.nan], [2]], "finite"), ([[2]], "shape")],
)
def test_outputs_that_it_cannot_take_are_refused(warped, outputs, message):
    with pytest.raises(sr.InputError, match=message):
        warped.condition_on_observations(NEW, outputs)
