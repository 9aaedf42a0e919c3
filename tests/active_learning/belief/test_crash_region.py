"""The classifier of crashes, and what it does for a study."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.active_learning.belief.crash_region import CrashRegion, Shape

INPUTS = {name: stats.norm() for name in "abc"}
tail = stats.norm.sf


@pytest.mark.parametrize("shape", [Shape(height=1.0), Shape(height=0.25, noise=0.8), Shape(axis=0)])
def test_evidence_and_mean_equal_those_of_draws_that_match_the_labels(shape):
    points = torch.tensor([[0.2, 0], [2, 1], [3.5, 0], [-2, -3], [4, -2], [1, 3]]).double()
    crashed = points[:, 0] > 3
    region = CrashRegion(points, crashed, shape)

    rng, size = np.random.default_rng(0), 1_000_000
    scores = rng.multivariate_normal(np.ones(6), region._prior(points, points).numpy(), size)
    labels = scores + shape.noise * rng.standard_normal(scores.shape) < 0
    kept = scores[(labels == crashed.numpy()).all(1)]
    # The approximation's own error is some hundredths; that of the draws is under one.
    assert region.evidence == pytest.approx(math.log(len(kept) / size), abs=0.1)
    assert region.mean(points).numpy() == pytest.approx(kept.mean(0), abs=0.05)


def test_an_edge_is_found_closely_enough_to_converge():
    problem = sr.Problem(
        lambda x: np.where(x[:, 1] > 2.5, np.nan, x[:, 0]),
        INPUTS,
        fails_above=3,
        crash_means="failure",
    )
    result = sr.estimate(problem, budget=100)
    assert result.converged
    assert result.probability == pytest.approx(1 - (1 - tail(3)) * (1 - tail(2.5)), rel=0.1)


@pytest.mark.parametrize("meaning", [None, "failure", "safe"])
def test_scattered_crashes_end_the_study_with_an_interval_that_allows_for_them(meaning):
    def model(x):
        return np.where((1e6 * x[:, 1]) % 1 > 0.7, np.nan, x[:, 0])

    problem = sr.Problem(model, INPUTS, fails_above=3, crash_means=meaning)
    result = sr.estimate(problem, budget=100, seed=1)  # a binomial interval: 1 seed in 20 misses
    readings = {"safe": 0.7 * tail(3), "failure": 0.7 * tail(3) + 0.3}
    for name, truth in readings.items():
        assert (result.interval[0] <= truth <= result.interval[1]) == (meaning in (None, name))
    assert result.status == "stopped"
    assert any("scattered" in warning and "0.0013" in warning for warning in result.warnings)

    quantile = sr.quantile(problem, 1e-3, budget=30)
    assert not quantile.converged
    assert (quantile.interval[1] == math.inf) == (meaning != "safe")


@pytest.mark.parametrize(
    "region", [lambda x: x[:, 1] < -5.5, lambda x: np.linalg.norm(x, axis=1) > 12], ids=["1", "all"]
)
def test_crashes_that_only_probes_reach_cost_few_runs(region):
    inputs = {f"x{i}": stats.norm() for i in range(10)}
    problem = sr.Problem(lambda x: np.where(region(x), np.nan, x[:, 0]), inputs, fails_above=4.6)
    result = sr.estimate(problem, budget=90)
    assert result.n_crashes and result.converged
    assert result.probability == pytest.approx(tail(4.6), rel=0.05)


def crashing_at(*turns):
    """A model whose runs of these numbers crash, wherever they are."""
    count = itertools.count()
    return lambda x: np.where([next(count) in turns for _ in x], np.nan, x[:, 0])


def test_verifying_runs_do_not_erase_scattered_crashes():
    problem = sr.Problem(crashing_at(0, 4), INPUTS, fails_above=3, crash_means="failure")
    result = sr.estimate(problem, budget=60, verify=30, rtol=0.3)
    assert not result.converged
    assert result.interval[1] > 2 / 30


def test_runs_that_bracket_an_edge_are_not_taken_for_scatter():
    x = np.r_[0, -0.65, -3.63, 2.74, 3.712, 0.49, -1.84, 1.04, -4.86, 2.72]
    x = np.r_[x, 4.92, 4.2, 4.03, 4.04, 4.031, 3.81, 3.76, 3.73, 3.722]
    problem = sr.Problem(None, {"a": stats.norm()}, fails_above=3.09, crash_means="safe")
    study = sr.Study(problem, budget=len(x))
    study.tell(x[:, None], np.where(x > 3.72, np.nan, x))
    assert study.result().probability == pytest.approx(tail(3.09) - tail(3.72), rel=0.05)


def test_a_study_ends_when_only_crashes_could_be_failures():
    problem = sr.Problem(lambda x: np.where(x[:, 0] > 3, np.nan, x[:, 0]), INPUTS, fails_above=20)
    result = sr.estimate(problem, budget=80)
    assert result.status == "stopped"
    assert result.interval[0] < 1e-15 and tail(3) <= result.interval[1] < 2 * tail(3)


def test_bounds_repeat_no_run_when_crashes_reach_a_parameters_end():
    runs = []

    def model(x):
        runs.extend(map(tuple, x.round(6)))
        return np.where((x[:, 0] < -2) & (abs(x[:, 1] - 0.25) > 0.2), np.nan, x.sum(1))

    inputs = {"load": stats.norm(), "wear": 0.2}
    problem = sr.Problem(model, inputs, fails_above=3.5, crash_means="safe")
    assert sr.epistemic.bounds(problem, {"wear": (0, 0.5)}, budget=36).n_crashes
    assert len(set(runs)) == len(runs)


def test_far_crashes_that_a_harmless_circle_would_explain_are_followed_inwards():
    def model(x):
        return np.where(np.abs(x[:, 1]) > 2.8, np.nan, x[:, 0])

    problem = sr.Problem(model, {"a": stats.norm(), "b": stats.norm()}, fails_above=3)
    result = sr.estimate(problem, budget=30, seed=3)
    assert result.interval[1] >= 1 - (1 - tail(3)) * (1 - 2 * tail(2.8))
