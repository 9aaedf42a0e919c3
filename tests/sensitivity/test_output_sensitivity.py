import json
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import surrogate_rare as sr
from surrogate_rare import sensitivity

NAMES = ["sobol", "fast", "anova", "regression", "correlation", "one_at_a_time", "morris"]
METHODS = [getattr(sensitivity, name) for name in NAMES]

ISHIGAMI = sr.Problem(
    lambda x: np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2,
    dict.fromkeys("abc", sr.Uniform(low=-math.pi, high=math.pi)),
    fails_above=15,
)
_PARTS = np.array([(1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * math.pi**8 * 8 / 225])
A, B, AC = _PARTS / _PARTS.sum()


def linear(model=lambda x: x @ [3, 9, -2, 0], **options):
    """The inputs a and b bring standard deviations of 3 and 4."""
    inputs = {
        "a": sr.Normal(mean=1, std=1),
        "fixed": 2.0,
        "b": sr.Normal(mean=0, std=2),
        "idle": sr.Normal(mean=0, std=1),
    }
    return sr.Problem(model, inputs, fails_above=40, **options)


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [(sensitivity.sobol, 0.01), (sensitivity.fast, 0.02), (sensitivity.anova, 0.005)],
)
def test_ishigami(method, tolerance):
    found = method(ISHIGAMI, budget=100_000)
    assert found["first"] == pytest.approx({"a": A, "b": B, "c": 0}, abs=tolerance)
    assert found["total"] == pytest.approx({"a": A + AC, "b": B, "c": AC}, abs=tolerance)


def test_ishigami_pairs_and_intervals():
    pairs = {("a", "b"): 0, ("a", "c"): AC, ("b", "c"): 0}
    found = sensitivity.sobol(ISHIGAMI, second_order=True, budget=70_000)
    assert found.pairs == pytest.approx(pairs, abs=0.02)
    assert found.intervals["first"]["a"][0] < A < found.intervals["first"]["a"][1] < A + 0.05
    assert sensitivity.anova(ISHIGAMI, levels=40).pairs == pytest.approx(pairs, abs=0.005)


@given(st.integers(2, 6), st.lists(st.floats(0.1, 3), min_size=3, max_size=3))
def test_anova_shares_add_up(levels, weights):
    problem = linear(
        lambda x: x[:, 0] ** 2 * weights[0] + x[:, 2] * (weights[1] + x[:, 3] * weights[2])
    )
    found = sensitivity.anova(problem, levels=levels)
    assert sum(found["first"].values()) + sum(found.pairs.values()) == pytest.approx(1)


def test_regression_and_its_warning():
    found = sensitivity.regression(linear(), budget=5000)
    assert found["src"] == pytest.approx({"a": 0.6, "b": -0.8, "idle": 0}, abs=0.02)
    assert not found.warnings
    assert "linear fit explains only" in repr(sensitivity.regression(ISHIGAMI))


def test_partial_correlation_sees_through_dependence():
    problem = linear(lambda x: x[:, 0] + x[:, 2] ** 2 / 32**0.5, correlation={("a", "idle"): 0.8})
    found = sensitivity.correlation(problem, budget=20_000)
    assert found["correlation"] == pytest.approx({"a": 0.707, "b": 0, "idle": 0.566}, abs=0.03)
    partial = (0.36 / 1.36) ** 0.5
    assert found["partial"] == pytest.approx({"a": partial, "b": 0, "idle": 0}, abs=0.03)


def test_one_at_a_time():
    found = sensitivity.one_at_a_time(linear(), step=2)
    assert found["slope"] == pytest.approx({"a": 3, "b": -2, "idle": 0})
    assert found["down"] == pytest.approx({"a": -6, "b": 8, "idle": 0})
    assert (found.n_calls, found.details["baseline"]) == (7, 21)


def test_morris_tells_linear_from_interacting_and_idle():
    inputs = dict.fromkeys("abcd", sr.Uniform(low=0, high=1))
    problem = sr.Problem(lambda x: -4 * x[:, 0] + 8 * x[:, 1] * x[:, 2], inputs, fails_above=9)
    found = sensitivity.morris(problem)
    assert (found["mean"]["a"], found["mean_absolute"]["a"]) == pytest.approx((-3, 3))
    assert found["std"]["a"] < 1e-6 < 1 < found["std"]["b"]
    assert found["mean_absolute"]["d"] == 0


@pytest.mark.parametrize("method", METHODS)
def test_budget_seed_executor_and_journal(method, tmp_path, meta_default_device):
    points = []

    def model(x):
        points.extend(map(tuple, x))
        return x @ [3, 9, -2, 0]

    state = np.random.get_state()[1:3]
    options = {"budget": 500, "journal": tmp_path / "runs.sqlite"}
    first, again = (method(linear(model), **options) for _ in range(2))
    assert len(points) == len(set(points)) == first.n_calls <= 500
    with ThreadPoolExecutor(2) as executor:
        parallel = method(linear(), budget=500, executor=executor)
    assert first.to_json() == again.to_json()
    for key, measure in json.loads(parallel.to_json())["measures"].items():
        assert first[key] == pytest.approx(measure, abs=1e-9)
    np.testing.assert_equal(np.random.get_state()[1:3], state)


@pytest.mark.parametrize("method", METHODS)
def test_refusals_and_degenerate_models(method):
    unused = lambda x: pytest.fail("the model ran")  # noqa: E731
    with pytest.raises(sr.InputError, match="budget 4 is too small"):
        method(linear(unused), budget=4)
    with pytest.raises(sr.InputError, match="Did you mean 'budget'"):
        method(linear(unused), budgett=400)
    if method is not sensitivity.correlation:
        with pytest.raises(sr.InputError, match="independent"):
            method(linear(unused, correlation={("a", "b"): 0.3}))
    with pytest.raises(sr.SimulatorError, match="crashed"):
        method(linear(lambda x: np.where(x[:, 0] > 1.5, np.nan, x[:, 0])))
    assert "same output" in method(linear(lambda x: x[:, 1])).warnings[0]


def test_on_a_surrogate():
    x = np.random.default_rng(0).normal(size=(15, 4)) * [2, 0, 4, 2] + [1, 2, 0, 0]
    found = sensitivity.sobol(linear(None), surrogate=sr.Kriging().fit(x, x @ [3, 9, -2, 0]))
    assert found["total"] == pytest.approx({"a": 0.36, "b": 0.64, "idle": 0}, abs=0.02)
    assert found.n_calls == 0
    assert "surrogate's" in found.warnings[0]
