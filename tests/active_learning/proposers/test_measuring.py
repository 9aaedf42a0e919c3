import numpy as np
import pytest
import torch
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.active_learning.proposers.measuring import _tried

INPUTS = {name: stats.norm() for name in "abc"}
PHASES = np.linspace(0, 2 * np.pi, 200, endpoint=False)


def rippled(x):
    """Too fine to learn, and yet no noise."""
    return x[:, 0] + 0.3 * np.sin(23 * x[:, 1] + 31 * x[:, 2])


def exceeding(threshold):
    return stats.norm.sf(threshold - 0.3 * np.sin(PHASES)).mean()


PROBLEM = sr.Problem(rippled, INPUTS, fails_above=3.7)


@pytest.mark.usefixtures("meta_default_device")
def test_an_output_that_cannot_be_learned_is_measured(tmp_path):
    early, late = (sr.estimate(PROBLEM, budget=n, journal=tmp_path / "runs") for n in (80, 170))
    for result in (early, late):
        assert result.interval[0] <= exceeding(3.7) <= result.interval[1]
    assert late.interval[1] / late.interval[0] < min(early.interval[1] / early.interval[0], 1.9)
    assert late.status == "budget_spent" and "drawn at random" in " ".join(late.warnings)
    assert late.design_points[0].inputs["a"] == pytest.approx(3.8, abs=0.5)
    again = sr.estimate(PROBLEM, budget=170, journal=tmp_path / "runs")
    assert again.interval == pytest.approx(late.interval)


def test_a_measured_quantile():
    result = sr.quantile(PROBLEM, exceeding(3.7), budget=120, batch_size=8)
    low, high = result.interval
    assert low <= 3.7 <= high < low + 0.35


def test_probes_do_not_wait_for_the_end():
    def model(x):
        return np.minimum(3.7 - rippled(x), 1e3 * (3.2 + x[:, 1]))

    result = sr.estimate(sr.Problem(model, INPUTS, fails_below=0), budget=45, seed=1)
    assert result.interval[0] <= exceeding(3.7) + stats.norm.sf(3.2) <= result.interval[1]
    assert result.outputs.min() < -100


@pytest.mark.parametrize("event", ["named", "array", "near one"])
def test_a_trial_fails_just_if_its_run_does(event):
    def named(x):
        return {"sag": 1e-3 * rippled(x), "force": 1e5 * (5 + x[:, 1])}

    def array(x):
        return 50 + np.outer(rippled(x), np.linspace(0.5, 1, 20)) + 0.1 * x[:, 1:2]

    problem = {
        "named": sr.Problem(named, INPUTS, fails_above={"sag": 3e-3}, fails_below={"force": 2e5}),
        "array": sr.Problem(array, INPUTS, fails_above=53),
        "near one": sr.Problem(rippled, INPUTS, fails_below=3),
    }[event]
    result = sr.estimate(problem, budget=30, batch_size=10)
    step = result.surrogate._step
    trials = np.array(_tried(step, step.runs, torch.arange(len(step.runs))))
    failed = step.runs.values.numpy() < step.runs.threshold
    assert failed.any() and not failed.all()
    assert (trials[:, 1] + trials[:, 2] < 0).tolist() == failed.tolist()


def test_a_run_that_gives_only_a_bound_is_no_trial():
    def cut_off(x):
        return [">3.7" if each > 3.7 else each for each in rippled(x)]

    result = sr.estimate(sr.Problem(cut_off, INPUTS, fails_above=3.7), budget=100, batch_size=20)
    assert result.interval[0] <= exceeding(3.7) <= result.interval[1]
    assert not result.surrogate._step.runs.omissions.trials
