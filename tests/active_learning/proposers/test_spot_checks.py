"""A surrogate that is sure of itself is still tested where it matters."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.surrogates.base import TrainingData
from surrogate_rare.surrogates.kriging.outliers import outliers


def problem_of(model, d):
    return sr.Problem(model, {f"x{i}": stats.norm() for i in range(d)}, fails_below=0)


def runs_of(result):
    return np.column_stack([*result.points.values()])


def outliers_among(x, y):
    data = TrainingData(torch.from_numpy(x), torch.from_numpy(y), 0.0)
    return outliers(sr.Kriging(pieces=False).learn(data, None, None)).numpy()


@pytest.mark.parametrize("seed", range(3))
def test_only_runs_that_fell_far_below_the_rest_are_outliers(seed):
    x = 2 * np.random.default_rng(seed).standard_normal((24, 3))
    smooth = 5 - x[:, 0] + 0.1 * x[:, 1] * x[:, 2]
    assert not len(outliers_among(x, smooth))
    assert not len(outliers_among(x, smooth + np.sin(x[:, 1])))
    fallen = x[:, 1] >= np.sort(x[:, 1])[-2]
    found = outliers_among(x, smooth - 0.8 * fallen)
    assert len(found) and np.isin(found, x[fallen]).all()


@pytest.mark.parametrize("seed", [0, 1, 9])  # Kriging takes these dents for a warp of the output
def test_a_learned_warp_hides_no_outlier(seed):
    x = 2 * np.random.default_rng(seed).standard_normal((22, 9))
    y = 6 - x.sum(1) / 3
    dented = y.argsort()[[-1, -3]]
    y[dented] -= [0.3, 0.05]
    found = outliers_among(x, y)
    assert len(found) and np.isin(found, x[dented]).all()


def test_an_exact_fit_is_tried_among_the_likely_failures():
    result = sr.estimate(problem_of(lambda x: 5 - x.sum(1) / 8**0.5, 8), budget=40)
    likely = (np.abs(result.outputs) < 0.5) & (np.linalg.norm(runs_of(result), axis=1) < 7)
    assert result.converged
    assert likely.sum() >= 3


@pytest.mark.parametrize("seed", [0, 4, 10])  # a few far runs fall off it, and Kriging absorbs them
def test_a_cliff_beside_the_likeliest_failure(seed):
    def model(x):
        return 5 - x[:, :2] @ [0.6, 0.8] - 0.9 * (x[:, :2] @ [0.8, -0.6] > 2.2)

    truth = stats.norm.sf(5) * stats.norm.cdf(2.2) + stats.norm.sf(4.1) * stats.norm.sf(2.2)
    result = sr.estimate(problem_of(model, 3), budget=35, seed=seed)
    assert result.interval[0] <= truth <= result.interval[1]


@pytest.mark.parametrize("workers", [1, 3])
def test_a_lone_glitch_is_followed_up_and_reported(workers):
    def model(x):
        return 4 - x[:, 0] - 0.5 * (np.abs(x).max(1) < 1e-9)

    with ThreadPoolExecutor(workers) as pool:
        result = sr.estimate(problem_of(model, 3), budget=80, executor=pool)
    assert result.converged
    assert result.probability == pytest.approx(stats.norm.sf(4), rel=0.05)
    assert "far worse than all the others" in result.warnings[0]
    assert len(np.unique(runs_of(result).round(6), axis=0)) == result.n_calls


def test_a_budget_that_ends_during_a_chase_leaves_room_for_the_hidden_mode():
    def model(x):
        return np.minimum(4.5 - x[:, 0], 10 * (4 + x[:, 2]))

    study = sr.Study(problem_of(model, 6), budget=60)
    while True:
        x = study.ask()
        study.tell(x, model(x))
        if model(x)[0] < 4.5 - x[0, 0]:
            break
    result = study.result()
    assert result.interval[1] >= stats.norm.sf(4.5) + stats.norm.sf(4)
    assert "another mode of failure" in result.warnings[0]


@pytest.mark.parametrize("seed", range(4))
def test_a_mode_in_larger_units_along_three_inputs_is_found(seed):
    def model(x):
        first, second = x[:, :3].sum(1) / 3**0.5, x[:, 3:].sum(1) / 3**0.5
        return np.minimum(3.7 - first, 1e4 * (3.5 - second))

    assert sr.estimate(problem_of(model, 6), budget=22, seed=seed).outputs.min() < -100


def test_far_probes_leave_a_thickness_positive():
    inputs = {f"x{i}": stats.norm(1, 0.18) for i in range(5)}
    result = sr.estimate(sr.Problem(lambda x: x.sum(1), inputs, fails_above=6.5), budget=30)
    assert result.converged and runs_of(result).min() > 0
