"""Arrays with missing values, floors at the threshold, and outputs that come late."""

import numpy as np
import pytest
from scipy import stats

import surrogate_rare as sr

sf = stats.norm.sf
PAIR = {"x0": stats.norm(), "x1": stats.norm()}
TIMES = np.linspace(0.5, 1, 40)


def assert_holds(result, truth):
    assert result.interval[0] < truth < result.interval[1], result


def told(problem, model):
    """The answer from a grid of runs."""
    x = np.stack(np.meshgrid([-3, -1.1, 0.9, 3.1], [-3, -1, 1, 2.6]), -1).reshape(-1, 2)
    with sr.Study(problem) as study:
        study.tell(x, model(x))
        return study.result()


def test_a_history_that_overflows_after_failing_is_learned():
    def history(x):
        y = np.outer(x[:, 0], TIMES)
        y[x[:, 1] > 2, 20], y[x[:, 1] > 2, 21:] = 50, np.inf
        return y

    result = told(sr.Problem(None, PAIR, fails_above=3), history)
    assert result.n_crashes == 0 and result.interval[1] > sf(2)
    assert result.surrogate.chance_of_failure([[0.9, 2.6]]) > 0.99


def test_a_history_that_stops_at_failure_is_resumed_on_the_same_points(tmp_path):
    def history(x):
        y = np.outer(x[:, 0], TIMES)
        y[:, 1:][y[:, :-1] > 2] = np.nan
        return y

    problem = sr.Problem(history, PAIR, fails_above=2)
    whole = sr.estimate(problem, budget=13, rtol=0.3)
    for budget in (11, 13):
        resumed = sr.estimate(problem, budget=budget, rtol=0.3, journal=tmp_path / "runs.sqlite")
    assert np.isnan(whole.outputs[:11]).any()
    np.testing.assert_allclose(resumed.points["x0"], whole.points["x0"])
    assert_holds(whole, sf(2))


def test_a_response_that_reads_a_missing_value_as_failure():
    problem = sr.Problem(None, PAIR, response=lambda y: np.nan_to_num(y["a"], nan=9), fails_above=3)
    result = told(problem, lambda x: {"a": np.where(x[:, 1] > 2, np.nan, x[:, 0]), "b": x[:, 1]})
    assert result.interval[1] > sf(2) and result.surrogate.chance_of_failure([[0.9, 2.6]]) > 0.99


def test_a_plastic_strain_that_may_not_pass_zero():
    result = told(
        sr.Problem(None, PAIR, fails_above=0), lambda x: (np.outer(x[:, 0], TIMES) - 2).clip(0)
    )
    assert_holds(result, sf(2))
    safe, failed = result.surrogate.chance_of_failure([[-1.1, 1], [3.1, 1]])
    assert safe < 0.01 and failed > 0.99
    strains = result.surrogate.predict([[-1.1, 1], [3.1, 1]])[0][:, -1]
    np.testing.assert_allclose(strains, [0, 1.1], atol=0.02)


def test_a_response_that_is_true_or_false():
    problem = sr.Problem(None, PAIR, response=lambda y: y[:, 0] > 2, fails_above=0)
    result = told(problem, lambda x: x)
    assert_holds(result, sf(2))
    assert result.interval[1] < 2 * sf(2)


def test_two_values_in_an_array_too_long_for_classifiers():
    problem = sr.Problem(lambda x: x[:, :1] > [0.3, *[9] * 11], PAIR, fails_above=0.5)
    result = sr.estimate(problem, budget=11)
    assert result.n_calls == 11


@pytest.mark.parametrize(
    "event",
    [{"system": [["a[39]", "b"]]}, {"system": 3}, {"response": lambda y: y["a"][:, 3]}],
    ids=["index", "count", "response"],
)
def test_the_first_run_may_lack_an_array(event):
    with sr.Study(sr.Problem(None, PAIR, fails_above=2, **event)) as study:
        study.tell(study.ask(1), {"a": None, "b": [0.0]})
        assert len(study.ask(1)) == 1
        x = np.arange(18).reshape(9, 2) / 9
        with pytest.raises(sr.InputError, match="None of the 10 runs gave a value for a"):
            (study.tell(x, {"a": None, "b": np.zeros(9)}), study.ask(1))


@pytest.mark.parametrize("before", [{}, {"a": None}], ids=["new", "absent so far"])
def test_an_output_added_before_resuming(before, tmp_path):
    problem = sr.Problem(None, PAIR, response=lambda y: y["b"], fails_above=2)
    journal = tmp_path / "runs.sqlite"
    with sr.Study(problem, journal=journal) as study:
        x = study.ask(10)
        study.tell(x, before | {"c": x[:, 1], "b": x[:, 0]})
        study.ask(1)
    with sr.Study(sr.Problem(None, PAIR, fails_above={"c": 2}), journal=journal) as other:
        other.tell([[0.5, 0.7]], {"a": np.ones((1, 3)), "c": [0.7], "b": [0.5]})
    with sr.Study(problem, journal=journal) as study:
        assert_holds(study.result(), sf(2))
