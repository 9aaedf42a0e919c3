from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.active_learning import Conditioning, Population, Stability, WholeBudget
from surrogate_rare.active_learning.recipes import RECIPES
from surrogate_rare.estimators import FORM, ImportanceSampling
from surrogate_rare.estimators.base import LimitState
from surrogate_rare.randomness import Random
from surrogate_rare.surrogates import SVM, Neural, OrdinaryKriging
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


def wavy(x):
    return x[:, 0] + np.sin(2 * x[:, 1])


class Anywhere:
    """Unfiltered candidates, so that the criterion alone decides where the runs go."""

    def candidates(self, criterion, context):
        return 1.7 * context.random.normal(300, 2)


class Greedy:
    def select(self, criterion, candidates, context, pending, n):
        return candidates[criterion.score(candidates, context).topk(n).indices]


@dataclass(frozen=True)
class Reversed:
    criterion: object

    def score(self, points, context):
        return -self.criterion.score(points, context)


@pytest.mark.parametrize("name", [name for name in RECIPES if name != "swarm-svm"])
def test_every_recipe_learns_a_boundary_that_its_criterion_reversed_does_not(name):
    """`swarm-svm` follows no criterion."""
    recipe, points = RECIPES[name](), np.random.default_rng(0).normal(size=(20_000, 2))
    options = {"candidates": Anywhere(), "stopping": WholeBudget(), "verify": 0, "probes": 0}
    options |= {"estimator": None, "samples": 20_000, "final_samples": 20_000}
    if getattr(recipe.surrogate, "is_classifier", False):
        budget, batch_size, most, options["batching"] = 70, 20, 0.3, Greedy()
        model = plane(0).model
    else:
        budget, batch_size, most, options["batching"] = 31, 7, 0.03, Conditioning()
        model, options["surrogate"] = wavy, OrdinaryKriging(kernel="matern52")

    def misjudged(criterion):
        method = RECIPES[name](criterion=criterion, **options)
        result = sr.estimate(plane(1.5, model), method, budget=budget, batch_size=batch_size)
        failed = model(points) > 1.5
        return np.sum((result.surrogate.chance_of_failure(points) > 0.5) != failed) / failed.sum()

    good, bad = misjudged(recipe.criterion), misjudged(Reversed(recipe.criterion))
    assert good < min(most, 0.7 * bad)


def test_ak_mcs_stops_only_once_u_is_2_on_its_whole_population():
    method = RECIPES["ak-mcs"](surrogate=PLAIN, samples=20_000, **QUICK)
    result = sr.estimate(plane(2.5, wavy), method, rtol=0.3, batch_size=3)
    points = Population(20_000).points(2, Random(0, CPU)).numpy()
    mean, std = result.surrogate.predict(points[~np.isin(points[:, 0], result.points["a"])])
    assert result.n_calls < 100 and (np.abs(mean - 2.5) / std).min() >= 2


@pytest.mark.parametrize("name", ["ak-ss", "bayesian-subset", "max-min"])
def test_a_recipe_can_converge_far_in_the_tail(name):
    result = sr.estimate(plane(4.5), RECIPES[name](surrogate=PLAIN, **QUICK), budget=30)
    assert result.converged and result.probability == pytest.approx(stats.norm.sf(4.5), rel=0.05)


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
