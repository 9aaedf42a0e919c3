import sqlite3
from collections import UserDict
from contextlib import closing

import numpy as np
import pytest

import surrogate_rare as sr
from surrogate_rare.simulators.evaluator import Evaluator
from surrogate_rare.simulators.journal import Journal, JournalFile
from surrogate_rare.studies.exchange import import_runs

POINTS = np.array([[1.0, 2.0], [3.0, 5.0]])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "my runs?#.sqlite"


@pytest.fixture
def calls():
    return []


@pytest.fixture
def world():
    """What can go wrong round a model without changing it. A fingerprint sees into no UserDict."""
    return UserDict(power_cut_at=None, licence=True)


@pytest.fixture
def model(calls, world):
    def difference(a, b):
        if len(calls) == world["power_cut_at"]:
            raise KeyboardInterrupt
        if not world["licence"]:
            raise OSError("no licence")
        calls.append((a, b))
        return a - b

    return sr.pointwise(difference)


def adopted(problem, journal):
    with Evaluator(problem, budget=None, journal=journal) as evaluator:
        evaluator.adopt_journal()
        return evaluator.runs


def fill(problem, journal, points=POINTS):
    with Evaluator(problem, budget=None, journal=journal) as evaluator:
        return evaluator.evaluate(points)


@pytest.mark.parametrize(("method", "budget", "cut"), [("subset", 400, 137), ("auto", 30, 10)])
def test_a_study_cut_short_resumes_and_repeats_nothing(
    problem_of, model, calls, world, path, method, budget, cut
):
    whole = sr.estimate(problem_of(model), method, budget=budget)
    uninterrupted = calls.copy()
    calls.clear()
    world["power_cut_at"] = cut
    with pytest.raises(KeyboardInterrupt):
        sr.estimate(problem_of(model), method, budget=budget, journal=path)
    world["power_cut_at"] = None
    for _ in range(2):  # the second time, it is finished already
        resumed = sr.estimate(problem_of(model), method, budget=budget, journal=path)
        assert len(calls) == len(uninterrupted) == resumed.n_calls
        assert resumed.probability == pytest.approx(whole.probability, rel=0.02)
    assert calls[:cut] == uninterrupted[:cut]


def test_a_larger_budget_continues_and_other_questions_reuse(problem_of, model, calls, path):
    assert sr.estimate(problem_of(model), budget=6, journal=path).n_calls == 6
    first = sr.estimate(problem_of(model), budget=40, journal=path)
    assert first.converged
    assert first.n_calls == len(calls) == len(set(calls))
    other = sr.estimate(problem_of(model, fails_above=2.0), budget=40, journal=path)
    assert other.n_calls == len(calls) < first.n_calls + 10
    assert other.probability == pytest.approx(0.0786496, rel=0.05)


def test_a_sampling_method_pays_only_for_points_not_run_before(problem_of, model, calls, path):
    fill(problem_of(model), path)
    mixed = np.array([[9.0, 0.0], POINTS[1], [7.0, 0.0], POINTS[0]])
    assert fill(problem_of(model), path, mixed).tolist() == [9, -2, 7, -1]
    assert calls[2:] == [(9, 0), (7, 0)]


def test_another_model_is_refused_until_the_user_vouches(problem_of, path):
    fill(problem_of(lambda x: x[:, 0]), path)
    changed = problem_of(lambda x: x[:, 1])
    with pytest.raises(sr.InputError, match=r"the code of the model changed.*accept_changes=True"):
        adopted(changed, path)
    assert adopted(changed, Journal(path, accept_changes=True)).y.tolist() == [1, 3]
    assert len(adopted(changed, path).y) == 2


def test_inputs_are_matched_by_name(problem_of, model, path):
    fill(problem_of(model), path)
    fill(problem_of(model, ("b", "a")), path, np.array([[0.0, 8.0]]))
    assert adopted(problem_of(model), path).x.tolist() == [*POINTS.tolist(), [8, 0]]
    renamed = problem_of(None, ("b", "load"))
    with pytest.raises(sr.InputError, match=r"inputs a, b, not b, load.*--accept-changes"):
        adopted(renamed, path)
    assert adopted(renamed, Journal(path, accept_changes=True)).x[0].tolist() == [2, 1]
    with pytest.raises(sr.InputError, match="export them"):
        adopted(problem_of(None, "abc"), Journal(path, accept_changes=True))


def test_runs_that_the_inputs_can_no_longer_give_are_left_out(problem_of, model, path):
    fill(problem_of(model), path)
    narrower = sr.Problem(model, {"a": sr.Uniform(low=2, high=4), "b": 5.0}, fails_above=0)
    assert adopted(narrower, path).x.tolist() == [[3, 5]]


def test_one_writer_and_any_number_of_readers(problem_of, model, path):
    with Evaluator(problem_of(model), budget=None, journal=path) as writer:
        writer.evaluate(POINTS)
        with pytest.raises(sr.InputError, match=r"in use by process \d+"):
            fill(problem_of(model), path)
        assert len(adopted(problem_of(model), Journal(path, read_only=True)).y) == 2
        reader = JournalFile(Journal(path, read_only=True))
        assert reader.writer().startswith("process")
    with closing(reader):
        assert reader.writer() is None
    with closing(sqlite3.connect(path)) as database:
        assert database.execute("PRAGMA journal_mode").fetchone() == ("delete",)


def test_a_false_start_shows_the_solvers_error_and_does_not_haunt(problem_of, model, world, path):
    world["licence"] = False
    with pytest.raises(sr.SimulatorError, match=r"first 5 runs all crashed.*no licence"):
        sr.estimate(problem_of(model), budget=8, journal=path)
    world["licence"] = True
    assert sr.estimate(problem_of(model), budget=8, journal=path).n_crashes == 0


def test_crashes_are_kept_until_the_user_retries_them(problem_of, model, world, path):
    fill(problem_of(model), path, POINTS[:1])
    world["licence"] = False
    fill(problem_of(model), path)
    world["licence"] = True
    assert np.isnan(fill(problem_of(model), path)[1])
    assert adopted(problem_of(model), path).crashes == {1: "OSError: no licence"}
    assert fill(problem_of(model), Journal(path, retry_crashes=True)).tolist() == [-1, -2]


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("PRAGMA user_version = 99", "format 99"),
        ("PRAGMA application_id = 0", "not a journal"),
        ("UPDATE calls SET x = x'00'", "damaged"),
    ],
)
def test_a_file_it_cannot_read_is_refused(problem_of, model, path, statement, message):
    fill(problem_of(model), path)
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        database.execute(statement)
    with pytest.raises(sr.InputError, match=message):
        fill(problem_of(model), path)


def test_another_kind_of_file_is_left_untouched(problem_of, model, path):
    path.write_text("a,b\n1,2\n")
    with pytest.raises(sr.InputError, match="as a journal"):
        fill(problem_of(model), path)
    assert path.read_text() == "a,b\n1,2\n"


def test_a_function_of_arrays_is_another_model_once_its_inputs_change_places(problem_of, path):
    def model(x):
        return x[:, 0] - x[:, 1]

    fill(problem_of(model), path)
    with pytest.raises(sr.InputError, match="the order of the inputs changed"):
        adopted(problem_of(model, ("b", "a")), path)


def test_a_state_belongs_to_the_constants_and_laws_that_it_was_made_with(path):
    def problem(constant, spread):
        follower = sr.Conditional(lambda a: sr.Normal(mean=a, std=spread))
        inputs = {"a": sr.Normal(mean=0, std=1), "b": follower, "c": constant}
        return sr.Problem(None, inputs, fails_above=0)

    cases = [(1, 1), (2, 1), (1, 2)]
    for case in cases:
        with Evaluator(problem(*case), budget=None, journal=path) as evaluator:
            assert evaluator.load_state("key") is None
            evaluator.save_state("key", case)
    with Evaluator(problem(*cases[0]), budget=None, journal=path) as evaluator:
        assert evaluator.load_state("key") == [1, 1]


def test_a_run_that_cannot_be_written_is_in_the_message(problem_of, model, path, tmp_path):
    def write(statement):
        with closing(sqlite3.connect(path, isolation_level=None)) as database:
            database.execute(statement)

    fill(problem_of(model), path, POINTS[:1])
    write("CREATE TRIGGER full BEFORE INSERT ON calls BEGIN SELECT RAISE(FAIL, 'disk full'); END")
    with pytest.raises(sr.SimulatorError, match="disk full") as stop:
        fill(problem_of(model), path, POINTS[1:])
    write("DROP TRIGGER full")
    (tmp_path / "saved.csv").write_text(str(stop.value).partition("\n")[2])
    import_runs(problem_of(model), tmp_path / "saved.csv", journal=path)
    runs = adopted(problem_of(model), path)
    assert (runs.x.tolist(), runs.y.tolist()) == (POINTS.tolist(), [-1, -2])
