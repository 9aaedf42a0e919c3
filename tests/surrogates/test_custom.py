import gpytorch
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.randomness import Random
from surrogate_rare.surrogates import BoTorchSurrogate, TrainingData
from surrogate_rare.tensors import CPU

INPUTS = {"a": sr.Normal(mean=0, std=1), "b": sr.Normal(mean=0, std=1)}


def linear(x, y):
    kernel = gpytorch.kernels.PolynomialKernel(1)
    return SingleTaskGP(x, y, torch.full_like(y, 1e-6), covar_module=kernel, outcome_transform=None)


@pytest.mark.parametrize("options", [{"kernel": gpytorch.kernels.RBFKernel()}, {"build": linear}])
def test_a_users_kernel_or_model_solves_a_plane(options, meta_default_device, tmp_path):
    problem = sr.Problem(lambda x: x @ [0.6, 0.8], INPUTS, fails_above=3.0)
    method = sr.ActiveLearning(surrogate=BoTorchSurrogate(**options), final_samples=20_000)
    result = sr.estimate(problem, method, budget=14, batch_size=4, rtol=0.3)
    assert result.probability == pytest.approx(stats.norm.sf(3), rel=0.15)
    with pytest.raises(sr.InputError, match="your own code"):
        result.surrogate.save(tmp_path / "model.json")


def test_predictions_and_leave_one_out_equal_botorchs_own():
    def build(x, y):
        return SingleTaskGP(x, y, torch.full_like(y, 1e-4), outcome_transform=None)

    x, fresh = Random(0, CPU).uniform(8, 2), Random(1, CPU).uniform(300, 2)
    predictor = BoTorchSurrogate(build=build).learn(TrainingData(x, x.sum(1).sin()), None, None)
    joint = predictor.model.posterior(fresh).distribution
    assert torch.allclose(predictor.predict(fresh)[1], joint.stddev)
    assert torch.allclose(predictor.covariance(fresh, fresh[:5]), joint.covariance_matrix[:, :5])
    refitted = build(x[1:], predictor.model.train_targets[1:, None]).posterior(x[:1])
    mean, std = predictor.leave_one_out()
    assert mean[0].item() == pytest.approx(refitted.mean.item())
    assert std[0].item() ** 2 == pytest.approx(refitted.variance.item() + 1e-4)


def test_a_kernel_for_other_inputs_is_refused_before_any_run():
    surrogate = BoTorchSurrogate(kernel=gpytorch.kernels.RBFKernel(ard_num_dims=3))
    problem = sr.Problem(lambda x: pytest.fail("it was run"), INPUTS, fails_above=3.0)
    with pytest.raises(sr.InputError, match="2 inputs"):
        sr.estimate(problem, sr.ActiveLearning(surrogate=surrogate))
    with pytest.raises(sr.InputError, match="exactly one"):
        BoTorchSurrogate()


def test_leave_one_out_sees_through_botorchs_usual_transforms():
    def build(x, y):
        return SingleTaskGP(x, 5 + 3 * y, input_transform=Normalize(2))

    x = 4 * Random(0, CPU).uniform(8, 2)
    predictor = BoTorchSurrogate(build=build).learn(TrainingData(x, x.sum(1).sin()), None, None)
    mean, std = predictor.leave_one_out()
    model = predictor.model
    model.set_train_data(model.train_inputs[0][1:], model.train_targets[1:], strict=False)
    others = model.posterior(x[:1], observation_noise=True)
    assert mean[0].item() == pytest.approx(others.mean.item())
    assert std[0].item() ** 2 == pytest.approx(others.variance.item())


@pytest.mark.parametrize(("first", "plotted"), [(0, True), (1, False)])
def test_a_report_does_without_what_a_model_cannot_give(first, plotted, tmp_path):
    surrogate = BoTorchSurrogate(build=lambda x, y: SingleTaskGP(x[first:], y[first:]))
    method = sr.ActiveLearning(surrogate=surrogate, final_samples=20_000)
    with sr.Study(sr.Problem(None, INPUTS, fails_above=1.0), method) as study:
        x = sr.design.sobol(study.problem, 12)
        study.tell(x, x.sum(1))
        page = study.result().report(tmp_path / "own.html").read_text()
    assert ("How well the surrogate predicts" in page) == plotted
