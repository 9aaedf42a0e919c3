"""Linked models against co-Kriging written out as one dense joint normal law."""

import numpy as np
import pytest
import torch

from surrogate_rare.surrogates.base import TrainingData
from surrogate_rare.surrogates.kriging.covariance import NOISE, Form
from surrogate_rare.surrogates.kriging.evidence import Fit, default_parameters
from surrogate_rare.surrogates.kriging.ladder import Rung
from surrogate_rare.surrogates.kriging.linked import GAIN_VARIANCE, Linked, Sites
from surrogate_rare.surrogates.kriging.process import Process
from surrogate_rare.surrogates.kriging.search import Choices
from surrogate_rare.surrogates.kriging.selection import Selection
from surrogate_rare.surrogates.kriging.warps import Warp


def runs_of(function, n, seed):
    points = torch.from_numpy(np.random.default_rng(seed).uniform(-3, 3, (n, 2)))
    return TrainingData(points, function(points))


def wavy(x):
    return torch.sin(2 * x[:, 0]) * torch.cos(x[:, 1]) + 0.3 * x[:, 1]


def conditioned(mean, covariance, rows, values, noise):
    gain = np.linalg.solve(
        covariance[np.ix_(rows, rows)] + noise * np.eye(len(rows)), covariance[rows]
    )
    return mean + (values - mean[rows]) @ gain, covariance - covariance[:, rows] @ gain


def test_three_levels_with_no_common_points_give_the_joint_posterior():
    parameters = default_parameters(2)
    parameters[NOISE] = -6.0
    fit = Fit(Form(), parameters, Warp(), 0.0)
    runs = [runs_of(lambda x, k=k: wavy(x) + k * x[:, 0], n, k) for k, n in enumerate((20, 9, 5))]
    bottom = Process(fit, runs[0])
    middle = Linked(fit, runs[1], bottom)
    top = Linked(fit, runs[2], middle)
    new = runs_of(wavy, 4, 9).points
    points = torch.cat([*(each.points for each in runs), new])
    size, x = len(points), bottom.coordinates(points)
    own = bottom.prior(bottom.prior.anchors(x), x)[0].numpy()
    rows = np.split(np.arange(size), np.cumsum([20, 9, 5]))

    mean, covariance = conditioned(np.zeros(size), own, rows[0], runs[0].values.numpy(), np.exp(-6))
    for model, at in ((middle, rows[1]), (top, rows[2])):
        parent = slice(len(mean) - size, len(mean))
        guide, error = mean[parent], covariance[parent, parent]
        scale = np.sqrt(guide[at].var() + error.diagonal()[at].mean())
        guide, gain = (guide - guide[at].mean()) / scale, model.gain / scale
        prior = own + GAIN_VARIANCE * np.outer(guide, guide) + gain**2 * error
        cross = gain * covariance[parent]
        mean, covariance = conditioned(
            np.r_[mean, np.zeros(size)],
            np.block([[covariance, cross.T], [cross, prior]]),
            len(mean) + at,
            model.data.values.numpy(),
            np.exp(-6),
        )

    wanted = np.concatenate([size * level + rows[3] for level in (2, 1, 0)])
    sites = Sites.at(new, 0) + Sites.at(new, 1) + Sites.at(new, 2)
    _, variance, found = top.moments(sites, sites)
    np.testing.assert_allclose(found, covariance[np.ix_(wanted, wanted)], atol=1e-7)
    np.testing.assert_allclose(variance, covariance.diagonal()[wanted], atol=1e-7)
    np.testing.assert_allclose(top.mean(new), mean[wanted[:4]], atol=1e-7)


@pytest.mark.parametrize(
    ("coarse", "helps"),
    [
        (lambda x: 40 - 1000 * (wavy(x) + 0.1 * x[:, 0]), True),  # other units, and upside down
        (lambda x: torch.cos(x[:, 0] * x[:, 1] / 2), False),
    ],
)
def test_a_coarse_model_is_linked_only_if_it_helps(coarse, helps):
    def learned(data):
        return Selection.of(data, Choices(largest_rank=0, additive=False), None)

    below = Rung.of(learned(runs_of(coarse, 80, 1)), {}, None)
    rung = Rung.of(learned(runs_of(wavy, 12, 2)), {1: below}, None)
    assert rung.levels == [1] * helps
    unseen = runs_of(wavy, 200, 3)
    predicted = rung.model.from_latent(rung.model.mean(unseen.points).numpy())
    assert (np.median(np.abs(predicted - unseen.values.numpy())) < 0.02) == helps
