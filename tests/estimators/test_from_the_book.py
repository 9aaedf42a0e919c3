"""Fixed levels, the second potential, independent batches, orthants, and simple shapes."""

import math

import numpy as np
import pytest
from scipy import stats

import surrogate_rare as sr
from surrogate_rare import estimators
from surrogate_rare.estimators import paths

INPUTS = {"a": sr.Normal(mean=0, std=1), "b": sr.Normal(mean=0, std=1)}


def plane(beta, calls=None):
    def model(x):
        if calls is not None:
            calls.append(len(x))
        return x @ [0.6, 0.8]

    return sr.Problem(model, INPUTS, fails_above=beta)


def assert_holds(result, truth, widest):
    """Within about four standard errors, which are themselves small."""
    low, high = (2 * end - result.probability for end in result.interval)
    assert low <= truth <= high and result.interval[1] < widest * result.probability


def walk(side):
    """Steps of +-1 that reach 14 within 30: the reflection principle gives the probability."""
    event = {"fails_above": 13.5} if side > 0 else {"fails_below": -13.5}
    process = paths.Process(
        lambda state, time, noise: state + np.sign(noise), start=0, duration=1, n_steps=30, **event
    )
    return process, stats.binom.sf(21, 30, 0.5) + stats.binom.sf(22, 30, 0.5)


@pytest.mark.parametrize("side", [1, -1])
def test_splitting_at_fixed_levels(side):
    process, truth = walk(side)
    levels = [side * each for each in (4.5, 8.5, 11.5)]
    result = paths.estimate(process, paths.FixedLevels(levels=levels), budget=20_000)
    assert result.details["levels"] == levels and result.n_calls <= 20_000
    assert_holds(result, truth, 1.12)
    for wrong in (levels[::-1], [side * 14], []):
        with pytest.raises(sr.InputError, match="levels"):
            paths.estimate(process, paths.FixedLevels(levels=wrong))


def test_selection_by_the_level_beats_none():
    process, truth = walk(1)
    plain, selected = (
        paths.estimate(process, paths.WeightedResampling(beta=beta), budget=20_000)
        for beta in (0, 0.02)
    )
    assert_holds(selected, truth, 1.15)
    assert selected.details["effective_paths"] > 1.5 * plain.details["effective_paths"]
    with pytest.raises(sr.InputError, match="one of them"):
        paths.WeightedResampling(alpha=1, beta=1)


def test_independent_batches_count_poisson_steps_side_by_side():
    calls, truth = [], stats.norm.sf(4)
    method = estimators.MovingParticles(n_particles=400, n_batches=20, n_moves=10)
    result = sr.estimate(plane(4, calls), method, budget=60_000)
    expected = -400 * math.log(truth)
    assert abs(result.details["n_events"] - expected) < 4 * math.sqrt(expected)
    assert np.median(calls) == 20
    assert sr.quantile(plane(4), truth, method, budget=60_000).value == pytest.approx(4, abs=0.16)
    with pytest.raises(sr.InputError, match="multiple"):
        estimators.MovingParticles(n_particles=50, n_batches=20)


@pytest.mark.usefixtures("meta_default_device")
def test_orthants_send_the_rays_where_failure_is():
    method = estimators.AdaptiveDirectionalSampling(strata="orthants")
    result = sr.estimate(plane(4), method, budget=8000)
    assert_holds(result, stats.norm.sf(4), 1.15)
    late = np.column_stack(list(result.points.values()))[-3000:]
    assert (late > 0).all(1).mean() > 0.5


def test_orthogonal_search():
    result = sr.estimate(plane(2.5), estimators.LineSampling(direction="axes"), budget=20_000)
    assert_holds(result, stats.norm.sf(2.5), 1.2)


@pytest.mark.usefixtures("meta_default_device")
@pytest.mark.parametrize(
    ("shape", "model", "truth"),
    [
        ("polyhedron", lambda x: 3 - np.abs(x).max(1), 1 - (1 - 2 * stats.norm.sf(3)) ** 2),
        ("polyhedron", lambda x: x[:, 0] - 1, stats.norm.cdf(1)),
        ("ellipsoid", lambda x: 3 - x @ [0.6, 0.8], stats.norm.sf(3)),
        ("ellipsoid", lambda x: 16 - (x**2).sum(1), stats.chi2.sf(16, 2)),
        ("ellipsoid", lambda x: np.hypot(x[:, 0] - 4, x[:, 1]) - 1.5, stats.ncx2.cdf(2.25, 2, 16)),
    ],
)
def test_a_shape_is_right_for_its_own_kind(shape, model, truth):
    problem = sr.Problem(model, INPUTS, fails_below=0)
    result = sr.estimate(problem, estimators.RadialExploration(shape=shape), budget=3000)
    assert result.status == "approximate" and result.probability == pytest.approx(truth, rel=0.02)


def test_an_ellipsoid_that_does_not_fit_says_so():
    method = estimators.RadialExploration(shape="ellipsoid")
    assert sr.estimate(sr.cases.CASES["four-branch"].problem, method).status == "unreliable"
