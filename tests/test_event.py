"""Thresholds and logic, against plain loops over the outputs."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.event import Gauge

PAIR = {"a": stats.norm(), "b": stats.norm()}
CUT_SETS = st.lists(st.lists(st.integers(0, 4), min_size=1, max_size=3), min_size=1, max_size=3)
SYSTEMS = st.sampled_from(["any", "all"]) | st.integers(1, 5) | CUT_SETS


def fails(failed, system):
    if isinstance(system, list):
        return any(all(failed[i] for i in each) for each in system)
    return sum(failed) >= {"any": 1, "all": len(failed)}.get(system, system)


@given(st.integers(0, 2**32), SYSTEMS)
def test_the_margin_has_the_sign_of_the_logic_even_with_values_missing(seed, system):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.integers(-9, 9, 5)
    y = rng.integers(-3, 4, (60, 5)) * units  # many lie right on a threshold
    y[rng.random(y.shape) < 0.1] = np.nan
    above, below = units.copy(), np.where(rng.random(5) < 0.5, -2 * units, -np.inf)
    problem = sr.Problem(None, PAIR, fails_above=above, fails_below=below, system=system)
    for row, margin in zip(y, problem.margin(y), strict=True):
        failed = (row > above) | (row < below)
        surely, perhaps = fails(failed, system), fails(failed | np.isnan(row), system)
        assert (margin < 0, np.isnan(margin)) == (surely, surely != perhaps)


@given(st.integers(0, 2**32), SYSTEMS)
def test_the_margin_does_not_depend_on_any_unit(seed, system):
    rng = np.random.default_rng(seed)
    y, units = rng.normal(size=(30, 5)), 10 ** rng.uniform(-9, 9, 5)
    plain, scaled = (sr.Problem(None, PAIR, fails_above=u, system=system) for u in (1, units))
    np.testing.assert_allclose(Gauge(scaled.event)(y * units), Gauge(plain.event)(y), rtol=1e-9)


def test_cut_sets_take_names_and_components():
    y = {"pump": np.array([2.0, 2, 0, 0]), "bars": np.array([[0.0, 2], [0, 0], [2, 0], [0, 2]])}
    problem = sr.Problem(None, PAIR, fails_above=1, system=[["pump", "bars"], ["bars[0]"]])
    assert (problem.margin(y) < 0).tolist() == [True, False, True, False]


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"fails_above": {}}, "fails_above must map names"),
        ({"fails_above": {"a": "1"}}, r"fails_above\['a'\] must be a finite number"),
        ({"fails_above": [1, np.nan]}, "flat list"),
        ({"fails_above": [[1, 2]]}, "flat list"),
        ({"fails_above": np.ones(100_001)}, "up to 100,000"),
        ({"fails_above": [np.inf, np.inf]}, "Every threshold is infinite"),
        ({"fails_above": [1, 2], "fails_below": [0, 0, 0]}, "2 thresholds for the 3 values"),
        ({"fails_above": {"a": 1}, "fails_below": {"a": 1}}, "must be the lower for a"),
        ({"fails_above": 1, "system": "al"}, "Did you mean 'all'"),
        ({"fails_above": 1, "system": 0}, "system must be a whole number"),
        ({"fails_above": 1, "system": ["a", "b"]}, "cut sets"),
        ({"fails_above": [1, 2], "system": 3}, "only 2 have a threshold"),
        ({"fails_above": [1, 2], "system": [[0, 2]]}, "indices run from 0 to 1"),
        ({"fails_above": {"pump": 1}, "system": [["pumb"]]}, "Did you mean 'pump'"),
        ({"fails_above": 1, "response": 3}, "response must be a function"),
    ],
)
def test_a_bad_event_is_refused_at_once(event, message):
    with pytest.raises(sr.InputError, match=message):
        sr.Problem(None, PAIR, **event)


@pytest.mark.parametrize("method", ["auto", "monte-carlo"])
@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"fails_above": {"sagg": 1}}, "Did you mean 'sag'"),
        ({"fails_above": {"bars": [1, 2, 3]}}, "3 thresholds for the 2 values of bars"),
        ({"fails_above": 1, "system": 4}, "only 3 have a threshold"),
        ({"fails_above": 1, "response": lambda y: y["mass"]}, "response raised KeyError"),
        ({"fails_above": 1, "response": lambda y: np.ones((99, 2))}, "response gave shape"),
    ],
)
def test_an_event_that_does_not_fit_the_outputs_loses_no_run(method, event, message, tmp_path):
    paid = []

    def model(x):
        paid.extend(map(tuple, x))
        return {"sag": x[:, 0], "bars": x}

    options = {"budget": 3, "journal": sr.Journal(tmp_path / "j.sqlite", accept_changes=True)}
    with pytest.raises(sr.InputError, match=message):
        sr.estimate(sr.Problem(model, PAIR, **event), method, **options)
    assert len(paid) == (1 if method == "auto" else 3)
    sr.estimate(sr.Problem(model, PAIR, fails_above=1), method, **options)
    assert len(paid) == len(set(paid)) == 3


@pytest.mark.parametrize("event", [{"fails_above": [1, 2]}, {"fails_above": 1, "fails_below": 0}])
def test_a_quantile_needs_one_scale_and_says_so_before_any_run(event):
    with pytest.raises(sr.InputError, match="A quantile needs one threshold on one side"):
        sr.quantile(sr.Problem(lambda x: pytest.fail("ran"), PAIR, **event), 1e-3)
