import json
from pathlib import Path

import numpy as np
import pytest
import torch

import surrogate_rare as sr
from surrogate_rare.randomness import Random
from surrogate_rare.surrogates import SVM, SVR, Neural, TrainingData, load
from surrogate_rare.surrogates.fitted import FittedSurrogate
from surrogate_rare.tensors import CPU

INPUTS = {"load": sr.LogNormal(mean=10, cov=0.2), "unit": 1.0, "span": sr.Uniform(low=2, high=4)}
PROBLEM = sr.Problem(lambda x: x.prod(1), INPUTS, fails_above=35.0)
FRESH = sr.design.sobol(PROBLEM, 200)
SURROGATES = {
    "kriging": sr.Kriging(kernel="matern52", warp="none", max_rank=0),
    "neural": Neural(members=2, width=4),
    "svm": SVM(),
    "svr": SVR(),
}


def fitted(name):
    x = sr.design.sobol(PROBLEM, 32, reach=2.5)
    space, values = PROBLEM.space, torch.tensor(-PROBLEM.model(x))
    data = TrainingData(torch.tensor(space.to_standard(x)), values, -35.0, space.standardised)
    predictor = SURROGATES[name].learn(data, None, Random(0, CPU))
    return FittedSurrogate(PROBLEM, SURROGATES[name], predictor, data)


@pytest.mark.filterwarnings("error:The saved parameters")
@pytest.mark.parametrize("name", SURROGATES)
def test_a_studys_surrogate_comes_back_the_same_and_reports_on_itself(name, tmp_path):
    before = fitted(name)
    before.save(tmp_path / "saved.json")
    after = load(tmp_path / "saved.json", PROBLEM)
    np.testing.assert_allclose(after.predict(FRESH), before.predict(FRESH))
    np.testing.assert_allclose(after.chance_of_failure(FRESH), before.chance_of_failure(FRESH))
    report = after.leave_one_out()
    assert report.observed.min() > 0 and report.misclassified < 0.2
    assert report.q2 > 0.95 if name in ("kriging", "svr") else report.q2 is None


@pytest.mark.filterwarnings("ignore:The saved parameters")
@pytest.mark.parametrize("name", SURROGATES)
def test_version_1_still_loads(name):
    surrogate = load(Path(__file__).with_name(f"{name}-1.json"), PROBLEM)
    assert np.mean((surrogate.predict(FRESH)[0] > 35) == (PROBLEM.model(FRESH) > 35)) > 0.9


def test_kriging_on_its_own(tmp_path):
    x = np.linspace(0, 6, 25)[:, None]
    y = np.sin(x[:, 0]) + 0.05 * np.random.default_rng(0).standard_normal(25)
    y[12] += 1
    model = sr.Kriging(kernel="gaussian", warp="none").fit(x, y)
    report = model.leave_one_out()
    assert np.argmax(report.standardised_errors) == 12 and report.standardised_errors[12] > 3
    assert report.predicted[12] == pytest.approx(np.sin(3), abs=0.2)
    assert report.q2 == pytest.approx(1 - np.mean((y - report.predicted) ** 2) / y.var())
    model.save(tmp_path / "saved.json")
    np.testing.assert_allclose(
        load(tmp_path / "saved.json").predict(x + 0.1), model.predict(x + 0.1)
    )


def test_the_wrong_problem_or_a_damaged_file_is_refused(tmp_path):
    path = tmp_path / "saved.json"
    fitted("svm").save(path)
    other_law = INPUTS | {"span": sr.Uniform(low=2, high=5)}
    for problem, reason in [
        (None, "needs its problem"),
        (sr.Problem(None, other_law, fails_above=35), "laws"),
        (sr.Problem(None, {"load": INPUTS["load"]}, fails_above=35), "inputs"),
        (sr.Problem(None, INPUTS, fails_above=36), "threshold"),
        (sr.Problem(None, INPUTS, fails_below=35), "above"),
    ]:
        with pytest.raises(sr.InputError, match=reason):
            load(path, problem)
    saved = json.loads(path.read_text())
    saved["state"]["scorer"]["intercept"] += 50
    path.write_text(json.dumps(saved))
    with pytest.warns(UserWarning, match="fitted afresh"):
        assert load(path, PROBLEM).chance_of_failure([14, 1, 3.8]) > 0.9
    for change in ({"format_version": 2}, {"kind": "os.system"}, {"points": [1]}):
        path.write_text(json.dumps(saved | change))
        with pytest.raises(sr.InputError, match=r"saved\.json"):
            load(path, PROBLEM)
    path.write_bytes(b"\x80\x04not json")
    with pytest.raises(sr.InputError, match="damaged"):
        load(path)
    with pytest.raises(sr.InputError, match="Cannot write"):
        fitted("svm").save(tmp_path / "missing" / "saved.json")
