import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.surrogates.base import TrainingData
from surrogate_rare.surrogates.pieces.predictor import Piecewise
from surrogate_rare.surrogates.pieces.propagation import moments_after, shares_of


def learned(x, y, previous=None):
    data = TrainingData(torch.from_numpy(x), torch.from_numpy(y), 0.0)
    return sr.Kriging().learn(data, previous, None)


def problem_of(model, d, **event):
    inputs = {f"x{i}": stats.norm() for i in range(d)}
    return sr.Problem(model, inputs, **event or {"fails_below": 0})


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 10_000))
def test_shares_and_density_are_those_of_the_least_of_normal_draws(seed):
    rng, size = np.random.default_rng(seed), 40_000
    means, stds = rng.normal(size=(3, 1)), np.exp(rng.normal(0, 0.5, (3, 1)))
    grid = np.linspace(-25, 25, 10_001)
    shares, logs = shares_of(grid, means, stds)
    masses = shares @ np.exp(logs) * (grid[1] - grid[0])
    counts = np.bincount(rng.normal(means, stds, (3, size)).argmin(0), minlength=3)
    assert masses.sum() == pytest.approx(1, abs=1e-6)
    assert masses == pytest.approx(counts / size, abs=4 * 0.5 / size**0.5)


@pytest.mark.parametrize(("above", "share"), [(0.5, 0.0), (-2.0, 0.1), (0.3, 0.6), (1.0, 1.0)])
def test_a_site_has_the_moments_of_a_value_or_a_bound(above, share):
    bound = stats.truncnorm(-above, np.inf)
    mean = share * -above + (1 - share) * bound.mean()
    variance = share * above**2 + (1 - share) * bound.moment(2) - mean**2
    shift, gain = moments_after(np.array([above]), np.array([share]))
    assert (shift[0], gain[0]) == pytest.approx((mean, 1 - variance))


@pytest.mark.parametrize(("side", "unit"), [(1, 1.0), (1, 1e5), (-1, 1.0)])
def test_two_curved_pieces_are_told_apart(side, unit):
    def pieces(x):
        return np.stack([2 - x[:, 0] + 0.1 * x[:, 1] ** 2, unit * (1.5 - x[:, 2] + 0.3 * x[:, 0])])

    x, fresh = 2 * np.random.default_rng(1).standard_normal((2, 70, 3))
    model = learned(x, side * pieces(x).min(0))
    assert isinstance(model, Piecewise) and model.frame.side == side
    assert sorted(map(len, model.own_runs)) == sorted(np.bincount(pieces(x).argmin(0)))
    assert model.has_mixed_units == (unit > 1)
    found = model.from_latent(model.mean(torch.from_numpy(fresh)).numpy())
    assert found == pytest.approx(side * pieces(fresh).min(0), rel=1e-2, abs=1e-2)


@pytest.mark.parametrize("seed", range(3))
def test_a_smooth_output_stays_whole(seed):
    x = 2 * np.random.default_rng(seed).standard_normal((40, 3))
    y = 3 - np.exp(0.3 * x[:, 0]) + np.sin(x[:, 1]) - 0.2 * x[:, 0] * x[:, 2]
    assert not isinstance(learned(x, y), Piecewise)


def in_two_units(x):
    return np.minimum(3.2 - x[:, :3].sum(1) / 3**0.5, 1e4 * (3.0 + x[:, 3]))


@pytest.mark.usefixtures("meta_default_device")
def test_two_modes_in_different_units_are_found_and_saved(tmp_path):
    problem = problem_of(in_two_units, 4)
    result = sr.estimate(problem, budget=70)
    truth = 1 - stats.norm.cdf(3.2) * stats.norm.cdf(3.0)
    assert result.converged and result.probability == pytest.approx(truth, rel=0.05)
    assert "return the parts" in result.warnings[-1]
    result.surrogate.save(tmp_path / "saved.json")
    loaded = sr.surrogates.load(tmp_path / "saved.json", problem)
    x = np.array([[0.0, 0, 0, -3.3], [2, 2, 2, 0], [1, 1, 1, -2.5]])
    assert loaded.predict(x)[0] == pytest.approx(in_two_units(x), rel=0.02)
    assert loaded.chance_of_failure(x) == pytest.approx([1, 1, 0], abs=1e-3)
    assert loaded.leave_one_out().q2 > 0.99


def test_a_study_in_pieces_resumes_on_the_same_points(tmp_path):
    problem = problem_of(lambda x: np.minimum(3.2 - x[:, 0], 3.0 + x[:, 1] + 0.1 * x[:, 0] ** 2), 2)
    whole = sr.estimate(problem, budget=40)
    paused = sr.estimate(problem, budget=whole.n_calls - 3, journal=tmp_path / "runs")
    resumed = sr.estimate(problem, budget=40, journal=tmp_path / "runs")
    assert "pieces" in paused.details["surrogate"]
    assert resumed.points["x0"] == pytest.approx(whole.points["x0"])


def test_a_thin_band_round_a_curved_surface():
    problem = problem_of(lambda x: np.abs(x[:, 0] - 0.3 * x[:, 1] ** 2 - 3), 2, fails_below=0.01)
    result = sr.estimate(problem, budget=60)
    truth = stats.norm.expect(lambda t: 0.02 * stats.norm.pdf(3 + 0.3 * t**2))
    assert result.converged and result.probability == pytest.approx(truth, rel=0.05)


def test_the_quantile_of_a_peak():
    problem = problem_of(lambda x: np.abs(x[:, :2]).max(1), 2, fails_above=0)
    result = sr.quantile(problem, 1e-4, budget=70)
    assert result.converged
    assert 1 - (1 - 2 * stats.norm.sf(result.value)) ** 2 == pytest.approx(1e-4, rel=0.08)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.sampled_from([1e-50, 1e-9, 1.0, 1e6, 1e30]), st.integers(1, 3))
def test_any_sizes_and_ties_give_a_finite_surrogate(seed, unit, d):
    rng = np.random.default_rng(seed)
    x, model = 2 * rng.standard_normal((24, d)), None
    y = np.minimum(np.minimum(2 - x[:, 0], rng.uniform(1, 6)), unit * (2 + x[:, -1]))
    for size in (20, 24):
        model = learned(x[:size], y[:size], model)
        assert all(each.isfinite().all() for each in model.predict(torch.from_numpy(x + 0.1)))


def test_three_pieces_in_mixed_units_leave_room_for_more():
    problem = problem_of(lambda x: ((3 - x) * [1, 1e3, 1e6]).min(1), 3)
    result, truth = sr.estimate(problem, budget=80), 1 - stats.norm.cdf(3) ** 3
    assert result.probability == pytest.approx(truth, rel=0.05)
    assert result.status == "stopped" and "no run has shown" in result.warnings[0]
    assert result.interval[1] > 1.5 * truth
