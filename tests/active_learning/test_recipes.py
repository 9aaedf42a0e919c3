import numpy as np
import pytest
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.active_learning import Population, Stability
from surrogate_rare.active_learning.recipes import RECIPES
from surrogate_rare.estimators import FORM, ImportanceSampling
from surrogate_rare.estimators.base import LimitState
from surrogate_rare.randomness import Random
from surrogate_rare.surrogates import SVM, Neural
from surrogate_rare.tensors import CPU

INPUTS = {"a": sr.Normal(mean=0, std=1), "b": sr.Normal(mean=0, std=1)}
QUICK = {"final_samples": 100_000, "probes": 0}
PLAIN = sr.Kriging(kernel="gaussian", warp="none", max_rank=0, additive=False)


def plane(beta, model=lambda x: x @ [0.6, 0.8]):
    return sr.Problem(model, INPUTS, fails_above=beta)


def never_run(x):
    pytest.fail("the simulator was called")


@pytest.mark.usefixtures("meta_default_device")
@pytest.mark.parametrize("name", [name for name in RECIPES if name != "auto"])
def test_every_recipe_solves_a_plane(name):
    classifies = getattr(RECIPES[name]().surrogate, "is_classifier", False)
    method = RECIPES[name](**QUICK, **{} if classifies else {"surrogate": PLAIN})
    budget, batch_size = (100, 20) if classifies else (60, 5) if name == "meta-is" else (20, 5)
    result = sr.estimate(plane(2.5), method, budget=budget, batch_size=batch_size, rtol=0.2)
    assert result.n_calls <= budget
    assert result.probability == pytest.approx(stats.norm.sf(2.5), rel=0.4 if classifies else 0.15)
    assert result.interval[0] < 1.05 * stats.norm.sf(2.5) < 1.1 * result.interval[1]


def test_the_population_is_the_same_at_every_step_and_in_every_dimension():
    found = [
        Population().estimate(
            LimitState(lambda u: 2 - u[:, 0], dimension),
            budget=5000,
            random=Random(0, CPU).stream("step", dimension),
        )
        for dimension in (2, 3)
    ]
    assert np.array_equal(found[0].failures.points, found[1].failures.points[:, :2])


@pytest.mark.parametrize("beta", [5.5, 3.5])
def test_a_population_that_is_too_small_is_reported(beta):
    method = RECIPES["ak-mcs"](surrogate=PLAIN, samples=20_000, final_samples=200_000)
    result = sr.estimate(plane(beta), method, budget=60, rtol=0.5)
    assert not result.converged and result.n_calls < 30
    assert result.interval[1] > stats.norm.sf(beta)
    assert any("too small for this probability" in warning for warning in result.warnings)


def test_a_loose_stopping_rule_does_not_make_a_result_converged():
    method = RECIPES["svm"](stopping=Stability(0.9, steps=2), **QUICK)
    result = sr.estimate(plane(2.0), method, budget=200, batch_size=5)
    assert result.status == "stopped" and result.n_calls < 200


def test_what_cannot_work_is_refused_before_any_run():
    problem = plane(3, never_run)
    for attempt, reason in [
        (lambda: sr.ActiveLearning(surrogate=SVM(), criterion="timse"), "covariance"),
        (lambda: sr.ActiveLearning(surrogate=Neural()), "covariance"),
        (lambda: sr.ActiveLearning(criterion="tinse"), "Did you mean 'timse'"),
        (lambda: sr.quantile(problem, 1e-3, "neural"), "no quantile"),
        (lambda: sr.Study(problem, "svm", probability=1e-3), "no quantile"),
        (lambda: sr.estimate(problem, sr.ActiveLearning(estimator=FORM())), "no failing points"),
        (
            lambda: sr.estimate(
                problem, RECIPES["ak-is"](estimator=ImportanceSampling(shift=[1, 2]))
            ),
            "one more input",
        ),
        (lambda: sr.estimate(problem, budget=50, verify=50), "out of the budget"),
        (lambda: sr.estimate(problem, verify=-1), "verify"),
        (lambda: sr.quantile(problem, 1e-3, "meta-is"), "not a quantile"),
        (lambda: sr.Study(problem, "meta-is"), "by hand"),
    ]:
        with pytest.raises(sr.InputError, match=reason):
            attempt()
