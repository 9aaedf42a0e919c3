"""The default method, end to end."""

import json

import numpy as np
import pytest
import torch
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.active_learning.belief.output import OutputFit
from surrogate_rare.cases import CASES

NORMAL = sr.Normal(mean=0, std=1)


def standard(model, d=1, **event):
    return sr.Problem(model, {f"x{i}": NORMAL for i in range(d)}, **event)


def holds(result, truth):
    return result.interval[0] <= truth <= result.interval[1]


def beam():
    """A ratio of correlated lognormals, so the answer is a normal tail."""
    inputs = {
        "load": sr.LogNormal(log_mean=7, log_std=0.3),
        "length": 2.0,
        "stiffness": sr.LogNormal(log_mean=5, log_std=0.3),
    }
    model = sr.pointwise(lambda load, length, stiffness: load * length / stiffness)
    correlation = {("load", "stiffness"): np.expm1(0.4 * 0.09) / np.expm1(0.09)}
    law = stats.lognorm(0.3 * np.sqrt(2 * (1 - 0.4)), scale=2 * np.e**2)
    return sr.Problem(model, inputs, fails_above=law.isf(1e-6), correlation=correlation), law


@pytest.fixture(scope="module")
def four_branch():
    return sr.estimate(CASES["four-branch-rare"].problem, budget=200)


def test_it_finds_all_four_branches_in_a_few_dozen_calls(four_branch):
    assert four_branch.converged
    assert four_branch.n_calls <= 90
    assert four_branch.probability == pytest.approx(1.2164e-6, rel=0.05)
    assert holds(four_branch, 1.2164e-6)
    flat = (7 / 2**0.5 + 2) / 2**0.5
    betas = sorted(point.beta for point in four_branch.design_points)
    assert betas == pytest.approx([flat, flat, 5, 5], abs=0.03)


def test_a_result_reads_well_and_converts_to_strict_json(four_branch):
    data = json.loads(four_branch.to_json(), parse_constant=pytest.fail)
    assert data["probability"] == four_branch.probability == data["history"][-1]["probability"]
    assert data["status"] == "converged"
    assert len(data["points"]["x1"]) == len(data["outputs"]) == data["n_calls"]
    assert f"{four_branch.probability:.3e}" in str(four_branch)
    assert len(str(four_branch).splitlines()) <= 10


def test_everything_in_a_result_is_in_physical_units_by_name():
    problem, law = beam()
    result = sr.estimate(problem, budget=60)
    assert result.converged
    assert result.probability == pytest.approx(1e-6, rel=0.05)
    points = result.points
    assert result.outputs == pytest.approx(points["load"] * 2 / points["stiffness"])
    (mode,) = result.design_points
    half = np.log(law.isf(1e-6) / law.median()) / 2
    expected = {"load": np.exp(7 + half), "length": 2, "stiffness": np.exp(5 - half)}
    assert mode.inputs == pytest.approx(expected, rel=0.02)
    assert result.surrogate.predict(expected)[0] == pytest.approx(law.isf(1e-6), rel=0.01)


def test_a_quantile_has_the_probability_asked_for():
    problem, law = beam()
    result = sr.quantile(problem, 1e-4, budget=60)
    assert result.converged
    assert law.sf(result.value) == pytest.approx(1e-4, rel=0.05)
    assert holds(result, law.isf(1e-4))


def test_a_lower_quantile():
    problem = standard(lambda x: x[:, 0] * np.sqrt(3) + x[:, 1], 2, fails_below=123.0)
    result = sr.quantile(problem, 1e-7, budget=60)
    assert stats.norm.cdf(result.value / 2) == pytest.approx(1e-7, rel=0.05)


def test_the_seed_alone_decides_the_result():
    problem = CASES["polynomial-sqrt"].problem
    state = torch.get_rng_state(), np.random.get_state()[1].copy(), torch.get_num_threads()
    first, again, other = (sr.estimate(problem, seed=seed).to_json() for seed in (3, 3, 4))
    assert first == again
    assert json.loads(first)["points"] != json.loads(other)["points"]
    assert torch.equal(state[0], torch.get_rng_state())
    assert (state[1] == np.random.get_state()[1]).all()
    assert state[2] == torch.get_num_threads()


@pytest.mark.usefixtures("meta_default_device")
def test_the_device_reaches_every_tensor():
    problem, law = beam()
    assert sr.estimate(problem, budget=40, batch_size=2, device="cpu").converged
    assert holds(sr.quantile(problem, 1e-3, budget=12, device="cpu"), law.isf(1e-3))
    assert sr.estimate(CASES["four-branch"].problem, budget=20, device="cpu").n_calls == 20
    x = np.linspace(0, 1, 8)
    assert sr.Kriging().fit(x, x**2).predict([0.5])[0] == pytest.approx(0.25, abs=1e-3)


@pytest.mark.parametrize("budget", [1, 4, 11, 16, 24])
def test_a_spent_budget_gives_an_honest_interval(budget):
    result = sr.estimate(CASES["four-branch-rare"].problem, budget=budget)
    assert result.n_calls == budget
    assert not result.converged
    assert result.warnings
    assert holds(result, 1.2164e-6)


def test_certain_failure():
    result = sr.estimate(standard(lambda x: x[:, 0], fails_below=5000), budget=100)
    assert result.converged
    assert result.probability == pytest.approx(1, abs=1e-9)
    assert result.n_calls < 30


def test_impossible_failure_ends_with_a_bound():
    result = sr.estimate(standard(lambda x: 1 + x[:, 0] ** 2, fails_below=0), budget=100)
    assert result.status == "no_failure_found"
    assert not result.converged
    assert 0 < result.interval[1] < 1e-6  # sampling stalls where x^2 is lost to rounding, near 1e-8
    assert result.n_calls < 40


def test_failure_is_not_ruled_out_while_a_rival_model_sees_it(monkeypatch):
    def rivals(fit, level):
        return [(1.0, fit.margin(level + 97))]  # it fails beyond three standard deviations

    problem = standard(lambda x: 100 - x[:, 0], fails_below=0)
    assert sr.estimate(problem, budget=32).n_calls < 32
    monkeypatch.setattr(OutputFit, "rivals", rivals)
    result = sr.estimate(problem, budget=32)
    assert result.n_calls == 32 and result.interval[1] > 0.9 * stats.norm.sf(3)


def test_a_constant_output_is_not_taken_for_safety():
    result = sr.estimate(standard(lambda x: np.ones(len(x)), 2, fails_below=0), budget=30)
    assert result.status == "no_failure_found"
    assert result.interval[1] > 0.05
    assert "same output" in result.warnings[0]


@pytest.mark.parametrize(
    ("model", "event", "truth"),
    [
        (lambda x: np.maximum(x[:, 0], 1), {"fails_above": 3.5}, stats.norm.sf(3.5)),
        (lambda x: np.maximum(x[:, 0], 1), {"fails_above": 1}, stats.norm.sf(1)),
        (lambda x: np.round(x[:, 0]), {"fails_above": 3}, stats.norm.sf(3.5)),
        (lambda x: 1.0 * (x[:, 0] > 3), {"fails_above": 0.5}, stats.norm.sf(3)),
        (lambda x: 1.0 * (x[:, 0] > 3), {"fails_above": 0}, stats.norm.sf(3)),
    ],
    ids=["floor", "tie at the floor", "rounded", "pass or fail", "tie at pass"],
)
def test_plateaus_and_ties_bring_no_bias(model, event, truth):
    result = sr.estimate(standard(model, **event), budget=50, seed=1)
    assert holds(result, truth)
    assert result.probability == pytest.approx(truth, rel=0.05 if result.converged else 0.3)


def test_a_thin_band():
    result = sr.estimate(standard(lambda x: np.abs(x[:, 0] + 3.51), fails_below=0.01), budget=80)
    assert result.converged
    assert result.probability == pytest.approx(stats.norm.sf(3.5) - stats.norm.sf(3.52), rel=0.05)


def test_a_steep_mode_hidden_behind_a_flat_one():
    problem = standard(lambda x: np.minimum(4.5 - x[:, 0], 10 * (4 + x[:, 2])), 4, fails_below=0)
    result = sr.estimate(problem, budget=80)
    truth = stats.norm.sf(4.5) + stats.norm.sf(4)
    assert holds(result, truth)
    assert result.probability > truth / 2


def crashing(x):
    return np.where(x[:, 1] > 2.5, np.nan, 2.5 - x[:, 0])


@pytest.mark.parametrize("meaning", [None, "failure", "safe"])
def test_crashes_are_recorded_and_read_as_declared(meaning):
    result = sr.estimate(standard(crashing, 2, fails_below=0, crash_means=meaning), budget=60)
    tail = stats.norm.sf(2.5)
    readings = {"safe": tail * (1 - tail), "failure": tail * (2 - tail)}
    assert all(holds(result, readings[each]) for each in ([meaning] if meaning else readings))
    assert result.interval[1] < 4 * tail
    assert result.n_crashes == np.isnan(result.outputs).sum() == len(result.crashes) > 0
    assert "crashed" in result.warnings[0]
    assert meaning or not result.converged


def test_a_criterion_that_returns_nan_is_named():
    class Broken:
        def score(self, points, context):
            return points[:, 0] * torch.nan

    with pytest.raises(sr.InputError, match="criterion Broken returned NaN"):
        sr.estimate(CASES["four-branch"].problem, sr.ActiveLearning(criterion=Broken()))


def test_crashes_as_the_only_failure():
    def model(x):
        return np.where(x[:, 0] > 2, np.nan, 0.0)

    result = sr.estimate(standard(model, fails_above=1, crash_means="failure"), budget=30)
    assert holds(result, stats.norm.sf(2))
    assert result.probability == pytest.approx(stats.norm.sf(2), rel=0.5)


def test_inputs_that_round_to_their_bound():
    inputs = {"a": sr.Beta(alpha=2, beta=0.3), "b": NORMAL}
    result = sr.estimate(sr.Problem(lambda x: x.sum(1), inputs, fails_above=4.5), budget=14)
    assert result.n_calls == 14
    assert holds(result, stats.beta(2, 0.3).expect(lambda a: stats.norm.sf(4.5 - a)))


def test_a_finished_study_goes_on_only_if_given_more_probes(tmp_path):
    problem = standard(lambda x: np.minimum(3.5 - x[:, 0], 8 * (3.3 - x[:, 3])), 6, fails_below=0)
    first, again, probed = (
        sr.estimate(problem, sr.ActiveLearning(probes=probes), budget=45, journal=tmp_path / "runs")
        for probes in (0, 0, 20)
    )
    assert first.converged and again.converged
    assert first.n_calls == again.n_calls < probed.n_calls
    assert holds(probed, stats.norm.sf(3.5) + stats.norm.sf(3.3))


def test_a_quantile_is_refined_where_the_crashes_put_it():
    def model(x):
        return np.where((x[:, 0] > 2.5) & (x[:, 1] > -1.5), np.nan, x[:, 0])

    result = sr.quantile(standard(model, 2, fails_above=0, crash_means="safe"), 1e-4, budget=30)
    assert holds(result, stats.norm.isf(1e-4 / stats.norm.cdf(-1.5)))
    assert result.history[-2].value < stats.norm.isf(1e-4) - 0.2


def test_the_surrogate_predicts_a_plateau_at_its_own_height(tmp_path):
    problem = standard(lambda x: np.maximum(x.sum(1) - 3, 0), 2, fails_above=0)
    result = sr.estimate(problem, sr.ActiveLearning(pass_fail=None), budget=20)
    result.surrogate.save(tmp_path / "saved.json")
    for surrogate in (result.surrogate, sr.surrogates.load(tmp_path / "saved.json", problem)):
        assert surrogate.predict(result.points)[0] == pytest.approx(result.outputs, abs=0.1)


def test_a_jump_in_the_output_is_named_with_a_remedy():
    problem = standard(lambda x: 3.5 - x[:, 0] - 1.5 * (x[:, 1] > 1), 2, fails_below=0)
    study = sr.Study(problem, sr.ActiveLearning(surrogate=sr.Kriging(pieces=False)), budget=60)
    x = 2 * np.random.default_rng(0).standard_normal((60, 2))
    study.tell(x, problem.model(x))
    result = study.result()
    assert not result.converged
    assert "jump" in result.warnings[-1] and "method='neural'" in result.warnings[-1]
    assert "return the parts" in result.warnings[-1]


def test_a_wide_plateau_is_not_taken_for_safety():
    def model(x):
        return np.minimum(4.2 - x[:, :8].sum(1) / 8**0.5 + 0.2 * x[:, 8] ** 2, 1.5)

    truth = stats.norm.expect(lambda t: stats.norm.sf(4.2 + 0.2 * t**2))
    assert holds(sr.estimate(standard(model, 9, fails_below=0), budget=45), truth)
    flat = sr.estimate(standard(lambda x: np.maximum(x[:, 0], 1), fails_below=0), budget=25)
    assert flat.n_calls == 25 and flat.interval[1] > 0.1
