from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.active_learning.belief.base import Margin
from surrogate_rare.active_learning.interval.assessment import Sampler, assess
from surrogate_rare.active_learning.verification.correction import plan_runs
from surrogate_rare.estimators.importance.scouted import ScoutedSampling
from surrogate_rare.randomness import Random
from surrogate_rare.tensors import CPU

INPUTS = {"a": sr.Normal(mean=0, std=1), "b": sr.Normal(mean=0, std=1)}


@dataclass
class Stubborn:
    """Sure that failure is a > beta, whatever the runs say."""

    beta: float

    def learn(self, data, previous, random):
        return self

    def mean(self, points):
        return self.beta - points[:, 0]

    def predict(self, points):
        return self.mean(points), torch.full_like(points[:, 0], 0.005)

    def to_latent(self, values):
        return np.zeros_like(values)

    from_latent = to_latent


def verified(model, beta, **options):
    problem = sr.Problem(model, INPUTS, fails_above=3.0, crash_means=options.pop("crashes", None))
    method = sr.ActiveLearning(surrogate=Stubborn(beta), criterion="u", final_samples=200_000)
    return sr.estimate(problem, method, **{"budget": 215, "verify": 200, "batch_size": 5} | options)


def test_the_correction_has_no_bias_however_wrong_the_surrogate():
    tail = stats.norm.sf
    truths = [
        (lambda u: u[:, 0] > 2.6, tail(2.6)),  # too hopeful
        (lambda u: u[:, 0] > 3.3, tail(3.3)),  # too gloomy
        (lambda u: u @ [0.8, 0.6] > 3, tail(3)),  # facing the wrong way
        (lambda u: abs(u[:, 0]) > 3, 2 * tail(3)),  # blind to a mode
    ]
    belief, random = Margin(Stubborn(3.0), 0.0), Random(0, CPU)
    estimator, landmarks = ScoutedSampling(variation=0.06), random.normal(1, 2)
    sampler = Sampler(estimator=estimator, budget=20_000, landmarks=landmarks, random=random)
    assessment = assess([(1.0, belief)], sampler, 1.0)
    plans = [plan_runs(belief, assessment, 2000, samples=20_000, random=random) for _ in range(25)]
    for fails, truth in truths:
        estimates = [plan.estimate(fails(points.numpy())) for points, plan in plans]
        ratios = np.array([each.probability for each in estimates]) / truth
        error = ratios.std(ddof=1) / 5
        assert error < 0.06  # the surrogate alone is 50 % or more off in three of the four
        assert abs(ratios.mean() - 1) < 4 * error
        assert sum(each.interval[0] < truth < each.interval[1] for each in estimates) >= 21


@pytest.mark.usefixtures("meta_default_device")
def test_true_runs_confirm_a_right_surrogate_and_overrule_a_wrong_one():
    right, wrong = (verified(lambda x: x[:, 0], beta) for beta in (3.0, 3.3))
    assert right.converged and not right.warnings and right.n_calls <= 215
    assert wrong.details["surrogate_probability"] == pytest.approx(stats.norm.sf(3.3), rel=0.05)
    assert not wrong.converged and any("contradict" in each for each in wrong.warnings)
    for result in (right, wrong):
        assert result.interval[0] < stats.norm.sf(3) < result.interval[1]


def test_crashes_among_the_true_runs_are_read_both_ways():
    def model(x):
        return np.where((x[:, 0] > 3) & (x[:, 1] > 0) & (x[:, 0] < 4), np.nan, x[:, 0])

    result = verified(model, 3.0)
    assert result.n_crashes and not result.converged
    assert result.interval[0] < 0.52 * stats.norm.sf(3) and stats.norm.sf(3) < result.interval[1]


def test_an_interrupted_check_resumes_and_pays_for_no_run_twice(tmp_path):
    log, limit = tmp_path / "calls", tmp_path / "limit"

    def model(x):
        if limit.exists() and log.exists() and len(log.read_text()) > 100:
            raise KeyboardInterrupt
        with log.open("a") as file:
            file.write("." * len(x))
        return x[:, 0]

    journal = tmp_path / "journal.sqlite"
    limit.touch()
    with pytest.raises(KeyboardInterrupt):
        verified(model, 3.1, journal=journal)
    limit.unlink()
    resumed, again = (verified(model, 3.1, journal=journal) for _ in range(2))
    assert len(log.read_text()) == resumed.n_calls == again.n_calls
    whole = verified(model, 3.1)
    assert resumed.interval == again.interval == whole.interval


def test_a_study_with_no_surrogate_says_that_it_was_not_verified():
    result = verified(lambda x: np.zeros(len(x)), 3.0, budget=30, verify=15)
    assert not result.converged and any("not verified" in each for each in result.warnings)


@pytest.mark.parametrize("beta", [3.0, -3.0])
def test_a_few_true_runs_that_agree_keep_the_verdict(beta, tmp_path):
    problem = sr.Problem(lambda x: x @ [0.6, 0.8], INPUTS, fails_above=beta)
    checked, again = (
        sr.estimate(problem, budget=100, verify=20, journal=tmp_path / "runs.sqlite")
        for _ in range(2)
    )
    assert checked.converged and not checked.warnings and "20 true runs agree" in repr(checked)
    low, high = checked.details["verified_interval"]
    assert low < stats.norm.sf(beta) < high
    assert checked.interval[0] < stats.norm.sf(beta) < checked.interval[1]
    assert checked.interval[1] - checked.interval[0] < high - low
    assert (again.interval, again.n_calls) == (checked.interval, checked.n_calls)
