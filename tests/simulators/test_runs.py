import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_equal

import surrogate_rare as sr
from surrogate_rare.simulators import kept
from surrogate_rare.simulators.evaluator import Evaluator
from surrogate_rare.simulators.journal import Journal
from surrogate_rare.simulators.layout import Layout
from surrogate_rare.simulators.runs import Runs


def points(*values):
    return np.column_stack([values, np.zeros(len(values))])


def scripted(*outputs):
    """At a = i it returns outputs[i]. A journal takes them all for one model."""
    return sr.pointwise(lambda a, b: outputs[int(a)])


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.dictionaries(st.sampled_from("abcd"), st.integers(1, 4), min_size=1), st.integers(0, 3))
def test_a_layout_undoes_itself(lengths, n):
    layout = Layout.from_lengths(lengths)
    flat = np.arange(n * layout.size, dtype=float).reshape(n, layout.size)
    outputs = layout.unflatten(flat)
    assert {k: v.shape for k, v in outputs.items()} == {
        name: (n,) if length == 1 else (n, length) for name, length in lengths.items()
    }
    assert Layout.of(outputs) == layout
    assert_equal(layout.flatten(outputs), flat)
    assert len(set(layout.labels())) == layout.size


@pytest.mark.parametrize(
    ("output", "y"),
    [
        ([[1], [2]], [1, 2]),
        ([[1, 2], [3, np.inf]], [[1, 2], [3, nan]]),
        (np.ma.masked_equal([1, -999], -999), [1, nan]),
        ({"a": [1, 2], "b": None}, {"a": [1, 2], "b": [nan, nan]}),
    ],
)
def test_outputs_keep_their_form(output, y):
    runs = pickle.loads(pickle.dumps(Runs.of(points(0, 1), output)))
    assert_equal(runs.y, y)
    assert set(runs.crashes) == set(np.flatnonzero(np.isnan(runs.flat).any(axis=1)))


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ({"a": [1, 2, 3]}, "for 'a', gave shape"),
        ({"a": ["ok", "ok"]}, "for 'a', must give real numbers"),
        ({0: [1, 2]}, "name its outputs with text"),
        (np.ones((2, 2, 2)), "a flat row"),
    ],
)
def test_other_forms_are_refused(output, message):
    with pytest.raises(sr.InputError, match=message):
        Runs.of(points(0, 1), output)


def test_what_came_back_is_kept_and_what_did_not_is_named(problem_of, tmp_path):
    model = scripted(
        nan,
        {"gain": 1, "stress": nan},
        {"stress": [2, 3], "gain": 4},
        {"gain": 5, "stress": [6, np.inf]},
        {"stress": [7, 8]},
    )
    expected = {
        "gain": [nan, 1, 4, 5, nan],
        "stress": [[nan, nan], [nan, nan], [2, 3], [6, nan], [7, 8]],
    }
    path = tmp_path / "runs.sqlite"
    with Evaluator(problem_of(model), budget=None, journal=path) as evaluator:
        assert_equal(evaluator.evaluate(points(0)), [nan])
        evaluator.evaluate(points(1, 2, 3, 4))
        assert_equal(evaluator.evaluate(points()), {"gain": [], "stress": np.empty((0, 2))})
    with Evaluator(problem_of(model), budget=None, journal=Journal(path, read_only=True)) as again:
        assert_equal(again.evaluate(points(0, 1, 2, 3, 4)), expected)
    for each in (evaluator, again):
        assert_equal(each.runs.y, expected)
        assert each.runs.lost.tolist() == [True, False, False, False, False]
        assert (each.runs.seconds > 0).all()
        assert each.n_crashes == 4
        assert each.runs.crashes == {
            0: "the output was nan",
            1: "stress was nan",
            3: "stress was inf at 1 of 2 places, first [1]",
            4: "the run gave no gain",
        }
    retry = Journal(path, retry_crashes=True)
    with Evaluator(problem_of(model), budget=None, journal=retry) as evaluator:
        evaluator.adopt_journal()
        assert_equal(evaluator.runs.y, {"gain": [4], "stress": [[2, 3]]})


def test_earlier_runs_lack_an_output_that_comes_later(problem_of):
    with Evaluator(problem_of(scripted({"a": 1}, {"a": 2, "b": 3})), budget=None) as evaluator:
        evaluator.evaluate(points(0))
        evaluator.evaluate(points(1))
    assert_equal(evaluator.runs.y, {"a": [1, 2], "b": [nan, 3]})
    assert (evaluator.n_crashes, evaluator.runs.crashes) == (1, {0: "the run gave no b"})


def test_runs_that_gave_something_are_no_false_start(problem_of):
    with Evaluator(problem_of(scripted({"a": 1, "b": nan})), budget=None) as evaluator:
        assert evaluator.evaluate(points(*[0] * 8))["a"].sum() == 8


@pytest.mark.parametrize(
    ("usual", "odd", "read_as", "message"),
    [
        ([1, 2], [3, 4, 5], [nan, nan], "length of the output changed from 2 to 3"),
        ({"a": 1, "b": [1, 2]}, {"a": 3, "b": 4}, [3, nan, nan], "length of b changed"),
        ({"a": 1, "b": 2}, {"a": 3, "c": 4}, [3, nan], "gave a, c, and before a, b"),
        (1, {"a": 3}, [nan], "before an output with no name"),
        ({"a": 1}, {"a": 3, "b": np.ones(100_000)}, [3], "100,001 values"),
    ],
)
def test_a_run_that_does_not_fit_stops_the_study_once(
    problem_of, tmp_path, stored_calls, usual, odd, read_as, message
):
    problem, path = problem_of(scripted(usual, odd, usual)), tmp_path / "runs.sqlite"
    with (
        pytest.raises(sr.InputError, match=f"{message}.*kept in"),
        Evaluator(problem, budget=None, journal=path) as evaluator,
    ):
        evaluator.evaluate(points(0, 1, 2))
    assert_equal(np.frombuffer(stored_calls(path)[1]["y"]), Runs.of_one(points(1), odd).flat[0])
    with Evaluator(problem, budget=None, journal=path) as evaluator:
        evaluator.evaluate(points(0, 1, 2))
        with pytest.raises(sr.InputError, match=message):
            evaluator.record(Runs.of_one(points(3), odd))
    assert_equal(evaluator.runs.flat[1], read_as)
    assert list(evaluator.runs.crashes) == [1]
    assert len(stored_calls(path)) == 3


def test_runs_are_held_up_to_a_cap_with_few_copies(monkeypatch):
    monkeypatch.setattr(kept, "KEPT_OUTPUT_VALUES", 600)
    monkeypatch.setattr(kept, "KEPT_LONG_RUNS", 50)
    for length, room in [(3, 200), (100, 50)]:
        held, views = kept.KeptRuns(2), []
        for index in range(256):
            held.add(Runs.of_one(points(index), np.full(length, index)))
            views.append(held.runs.flat)
        assert (held.n_runs, held.runs.y[:, -1].tolist()) == (256, list(range(room)))
        assert len({id(view.base) for view in views}) <= 8
        assert views[2][:, 0].tolist() == [0, 1, 2]
