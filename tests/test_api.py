import numpy as np
import pytest

import surrogate_rare as sr

INPUTS = {"load": sr.Normal(mean=0, std=1), "span": sr.Normal(mean=0, std=1)}


def never_called(x):
    pytest.fail("the simulator was called")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "fails_above, fails_below or both; neither"),
        ({"fails_above": 0, "fails_below": 1}, "both .* fails_below must be the lower"),
        ({"fails_above": np.nan}, "fails_above must be a finite number"),
        ({"fails_above": 1, "crash_means": "fail"}, "Did you mean 'failure'"),
    ],
)
def test_a_bad_problem_is_explained(options, message):
    with pytest.raises(sr.InputError, match=message):
        sr.Problem(never_called, INPUTS, **options)


def test_a_pointwise_model_must_take_the_inputs_names():
    with pytest.raises(sr.InputError, match="load, span"):
        sr.Problem(sr.pointwise(lambda load, length: 0), INPUTS, fails_above=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "subsets"}, "Did you mean 'subset'"),
        ({"method": 3}, "method must be a name"),
        ({"budget": 0}, "budget must be a whole number"),
        ({"budget": 10.5}, "budget must be a whole number"),
        ({"rtol": 5}, "rtol must lie"),
        ({"seed": -1}, "seed must be"),
        ({"batch_size": 0}, "batch_size must be"),
        ({"device": "abacus"}, "device 'abacus'"),
        ({"progress": "yes"}, "progress must be"),
    ],
)
def test_a_bad_option_is_refused_before_any_run(options, message):
    with pytest.raises(sr.InputError, match=message):
        sr.estimate(sr.Problem(never_called, INPUTS, fails_above=1), **options)


@pytest.mark.parametrize("probability", [0, 1, None, "1e-3"])
def test_a_quantile_needs_a_probability(probability):
    with pytest.raises(sr.InputError, match="probability must"):
        sr.quantile(sr.Problem(never_called, INPUTS, fails_above=1), probability)


@pytest.mark.parametrize("method", ["auto", "monte-carlo"])
@pytest.mark.parametrize("model", [lambda x: x[:, :, None], lambda x: x[0], lambda x: None])
def test_a_wrong_output_is_explained(model, method):
    with pytest.raises(sr.InputError, match=r"model (gave shape|must give real numbers)"):
        sr.estimate(sr.Problem(model, INPUTS, fails_above=1), method, budget=50)


def test_a_model_that_always_raises_shows_its_own_error():
    with pytest.raises(sr.SimulatorError, match="ZeroDivisionError"):
        sr.estimate(sr.Problem(lambda x: 1 / 0, INPUTS, fails_above=1))


def test_runs_told_twice_count_once(tmp_path):
    problem, journal = sr.Problem(None, INPUTS, fails_above=3), tmp_path / "runs.sqlite"
    with sr.Study(problem, journal=journal) as study:
        x = study.ask(4)
        y = np.append(x[:3].sum(1), np.nan)
        study.tell(x[1:], y[1:])
        study.tell(x, y)
        assert not len(study.pending)
    with sr.Study(problem, journal=journal) as study:
        study.tell(x, y)
        result = study.result()
    assert (result.n_calls, result.n_crashes) == (4, 1)


def test_a_study_that_cannot_start_lets_go_of_its_journal(tmp_path):
    problem, journal = sr.Problem(None, INPUTS, fails_above=3), tmp_path / "runs.sqlite"
    with pytest.raises(sr.InputError) as traceback_kept:
        sr.Study(problem, "svm", probability=1e-3, journal=journal)
    assert "quantile" in str(traceback_kept.value)
    sr.Study(problem, journal=journal).close()


def test_every_exported_name_loads():
    assert all(getattr(sr, name) for name in dir(sr))
