import numpy as np
import pytest
import torch
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.active_learning import WideDesign
from surrogate_rare.active_learning.recipes import RECIPES
from surrogate_rare.randomness import Random
from surrogate_rare.surrogates import SVM, SVR, Neural, TrainingData
from surrogate_rare.tensors import CPU, normal_cdf

INPUTS = {"a": sr.Normal(mean=0, std=1), "b": sr.Normal(mean=0, std=1)}
QUICK = {"final_samples": 50_000, "probes": 0}


class Timid(WideDesign):
    def points(self, dimension, random):
        return random.normal(10, dimension).clamp(-2, 2)


@pytest.mark.parametrize("surrogate", [Neural(), SVM(), SVR()], ids=lambda s: type(s).__name__)
def test_chances_are_calibrated_on_fresh_points(surrogate):
    """The boundary has ripples too fine to learn, so there are mistakes to be honest about."""
    random = Random(0, CPU)
    points = random.normal(20_250, 2)
    values = 0.5 - points[:, 0] + 0.2 * torch.sin(200 * points[:, 1])
    predictor = surrogate.learn(TrainingData(points[:250], values[:250], 0.0), None, random)
    mean, std = predictor.predict(points[250:])
    doubt, wrong = normal_cdf(-mean.abs() / std), (mean < 0) != (values[250:] < 0)
    assert wrong.double().mean() < 0.08
    assert 0.6 < float(doubt.sum() / wrong.sum()) < 1.7  # some 12 mistakes were there to learn from
    assert wrong[doubt < 0.02].double().mean() < 0.01


def test_mistakes_far_out_do_not_widen_the_doubt_near_the_centre():
    random = Random(0, CPU)
    near, far = random.normal(200, 2), 12 + random.normal(30, 2)
    points, values = torch.cat([near, far]), torch.cat([0.5 - near[:, 0], random.normal(30)])
    predictor = SVM(length=2).learn(TrainingData(points, values, 0.0), None, random)
    mean, std = predictor.predict(torch.tensor([[0.3, 0.0], [0.7, 0.0]], dtype=torch.float64))
    assert normal_cdf(-mean / std).tolist() == pytest.approx([0, 1], abs=0.01)


def test_a_short_kernel_is_surer_of_the_centre_than_of_the_edge():
    random = Random(0, CPU)
    edge = random.normal(100, 2) * torch.tensor([0.2, 1.0]) + torch.tensor([6.0, 0.0])
    points = torch.cat([edge, 2 * random.normal(20, 2)])
    predictor = SVM(length=0.7).learn(TrainingData(points, 6 - points[:, 0], 0.0), None, random)
    centre, beside = (predictor.mean(x) for x in (random.normal(200, 2), edge))
    assert centre.median() > beside.max()


def test_a_warm_start_keeps_what_was_learned():
    random = Random(0, CPU)
    points = 2 * random.normal(200, 2)
    data = TrainingData(points, (2 - points.norm(dim=1)).sign(), 0.0)
    trained = Neural().learn(data, None, random)
    before = trained.mean(points)
    warm, cold = (Neural(steps=2).learn(data, start, random) for start in (trained, None))
    assert (warm.mean(points).sign() == data.values).double().mean() > 0.97
    assert (cold.mean(points).sign() == data.values).double().mean() < 0.9
    assert torch.equal(trained.mean(points), before)


@pytest.mark.parametrize(
    ("name", "pass_fail"), [("neural", 0), ("2smart", 0), ("auto", 1), ("svm", 1)]
)
def test_a_rare_failure_is_found_from_a_start_with_none(name, pass_fail):
    def model(x):
        return 5.0 * (x[:, 0] > 4.5) if pass_fail else x[:, 0]

    method = RECIPES[name](first_design=Timid(), **QUICK)
    result = sr.estimate(
        sr.Problem(model, INPUTS, fails_above=4.5), method, budget=160, batch_size=15
    )
    assert result.outputs[:10].max() < 4.5 and "Kriging" not in result.details["surrogate"]
    assert 0.5 < result.probability / stats.norm.sf(4.5) < 2
    assert result.interval[0] < stats.norm.sf(4.5) < result.interval[1]
    assert result.surrogate.chance_of_failure([[0, 0], [5.2, 0]]) == pytest.approx([0, 1], abs=0.01)


def test_auto_goes_back_to_kriging_at_a_third_value():
    method = sr.ActiveLearning(pass_fail=sr.surrogates.SVM(), final_samples=20_000)
    with sr.Study(sr.Problem(None, INPUTS, fails_above=0.5), method) as study:
        study.tell([[0, 0], [3, 0], [0, 3]], [0, 1, 1])
        assert study.result().surrogate.surrogate is method.pass_fail
        study.tell([[3, 3]], [2])
        assert study.result().surrogate.surrogate is method.surrogate


@pytest.mark.parametrize("name", ["neural", "svm"])
def test_impossible_and_certain_failure(name):
    def solve(**event):
        problem = sr.Problem(lambda x: 1 + x[:, 0] ** 2, INPUTS, **event)
        return sr.estimate(problem, RECIPES[name](**QUICK), budget=30, batch_size=10)

    impossible, certain = solve(fails_below=0), solve(fails_below=5000)
    assert impossible.status == "no_failure_found" and impossible.interval[1] > 0
    assert certain.probability > 0.95 and certain.interval[1] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("name", ["neural", "svm"])
def test_a_reopened_study_goes_on_as_if_never_closed(name, tmp_path):
    problem, method = sr.Problem(None, INPUTS, fails_above=0.5), RECIPES[name](**QUICK)
    with sr.Study(problem, method) as whole:
        for _ in range(3):
            with sr.Study(problem, method, journal=tmp_path / "journal.sqlite") as reopened:
                x = whole.ask(12)
                assert np.array_equal(x, reopened.ask(12))
                for study in (whole, reopened):
                    study.tell(x, 1.0 * (x[:, 0] > 2))


def test_bad_options_are_refused():
    for build in (lambda: Neural(members=1), lambda: SVM(length=0), lambda: SVR(penalty="high")):
        with pytest.raises(sr.InputError):
            build()
