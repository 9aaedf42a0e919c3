"""Outputs known only as a bound, from a model, a command or a table, to the journal and back."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.simulators.bounds import bounds_of
from surrogate_rare.simulators.evaluator import Evaluator
from surrogate_rare.simulators.journal_format import as_calls, as_runs
from surrogate_rare.simulators.models import run_model
from surrogate_rare.simulators.runs import Runs
from surrogate_rare.studies.exchange import export_runs, holds_more_than, journalled

ONE = np.zeros((1, 1))
NUMBERS = st.floats(allow_nan=False, allow_infinity=False)
CELLS = st.one_of(
    NUMBERS, st.just(np.nan), st.builds("{}{!r}".format, st.sampled_from("<>"), NUMBERS)
)


def problem_of(model):
    return sr.Problem(model, {"a": stats.norm()}, fails_above=20)


@given(st.lists(st.lists(CELLS, min_size=3, max_size=3), min_size=1, max_size=4))
def test_bounds_survive_the_journal_and_a_worker_and_never_pass_for_values(rows):
    outputs = {"one": [row[0] for row in rows], "two": [row[1:] for row in rows]}
    runs = Runs.of(np.zeros((len(rows), 1)), outputs)
    (call,) = as_calls(runs)
    for copy in (runs, as_runs(call, 1), pickle.loads(pickle.dumps(runs))):
        for number, row in enumerate(rows):
            texts = [str(each) for each in bounds_of(copy.crashes.get(number)).values()]
            assert texts == [cell for cell in row if isinstance(cell, str)]
            values = [np.nan if isinstance(cell, str) else cell for cell in row]
            assert np.array_equal(copy.flat[number], values, equal_nan=True)


@pytest.mark.parametrize(
    ("printed", "rule", "expected"),
    [
        (">25", None, ">25.0"),
        ("delay = <=2.5e-3", None, "<0.0025"),
        ("delay -> 25", None, 25),
        ("delay=>25", None, 25),
        ("<t>25", None, 25),
        ("t = > 25 s", {"regex": r"t = (.*) s"}, ">25.0"),
        ('{{"t": ">25"}}', {"json": "t"}, ">25.0"),
        ("t,u\n>25,1", {"column": "t"}, ">25.0"),
        ("t = failed", {"regex": r"t = (\S+)", "otherwise": ">25"}, ">25.0"),
        ("nothing", {"regex": r"t = (\S+)", "otherwise": ">25"}, ">25.0"),
        ("t = 3", {"regex": r"t = (\S+)", "otherwise": ">25"}, 3),
    ],
)
def test_a_command_says_so(printed, rule, expected):
    printed = printed.replace("{{", "{").replace("}}", "}")
    runs = run_model(sr.Command(["printf", "%s", printed], output=rule), ["a"], ONE)
    found = [str(each) for each in bounds_of(runs.crashes.get(0)).values()] or list(runs.y)
    assert found == [expected]


def test_otherwise_does_not_hide_a_program_that_fails(tmp_path):
    rule = {"regex": "t = (.*)", "otherwise": ">25"}
    assert run_model(sr.Command(["false"], output=rule, runs_dir=tmp_path), ["a"], ONE).lost.all()
    for faulty in (rule | {"otherwise": "25"}, {"otherwise": ">25"}):
        with pytest.raises(sr.InputError, match="otherwise"):
            sr.Command(["true"], output=faulty)


def test_bounds_are_not_given_up_on_nor_run_again(tmp_path):
    problem, journal = problem_of(sr.pointwise(lambda a: ">25")), tmp_path / "runs"
    with Evaluator(problem, budget=None, journal=journal) as evaluator:
        evaluator.evaluate(np.arange(6.0)[:, None])
    Evaluator(problem, budget=None, journal=sr.Journal(journal, retry_crashes=True)).close()
    assert journalled(journal)[1].bounded.sum() == 6


def test_a_table_holds_bounds_and_a_value_replaces_one(tmp_path):
    table, journal, problem = tmp_path / "runs.csv", tmp_path / "runs", problem_of(None)
    table.write_text("a;output\n0,5;>25,5\n1,5;3,5\n2,5;\u2264 1\n3,5;failed\n", encoding="utf-8")
    found = sr.import_runs(problem, table, journal=journal)
    assert (found.n_new, found.n_crashed) == (4, 1)
    export_runs(table, *journalled(journal))
    assert table.read_text().splitlines()[1:4] == ["0.5,>25.5,", "1.5,3.5,", "2.5,<1.0,"]
    assert not holds_more_than(table, *journalled(journal))
    assert sr.import_runs(problem, table, journal=journal).n_new == 0
    table.write_text("a,output\n0.5,30\n")
    sr.import_runs(problem, table, journal=journal)
    runs = journalled(journal)[1]
    assert len(runs) == 4 and runs.bounded.sum() == 1 and 30 in runs.y


@pytest.mark.parametrize("first", ["25", "2.5", ">2.5", "<25", "failed"])
def test_a_bound_corrects_a_run(first, tmp_path):
    table, journal, problem = tmp_path / "runs.csv", tmp_path / "runs", problem_of(None)
    for cell, n_replaced in ((first, 0), (">25", 1), (">25", 0)):
        table.write_text(f"a,output\n1.5,3\n0.5,{cell}\n")
        assert (
            sr.import_runs(problem, table, journal=journal, replace=True).n_replaced == n_replaced
        )
    with sr.Study(problem, journal=tmp_path / "told") as study:
        study.tell([[1.5], [0.5]], [3, np.nan if first == "failed" else first])
        study.tell([[0.5]], [">25"], replace=True)
    for each in (journal, tmp_path / "told"):
        export_runs(table, *journalled(each))
        assert table.read_text().splitlines()[1:] == ["1.5,3.0,", "0.5,>25.0,"]


def test_a_correction_keeps_the_other_values_and_bounds(tmp_path):
    table, journal = tmp_path / "runs.csv", tmp_path / "runs"
    problem = sr.Problem(None, {"a": stats.norm()}, fails_above={"p": 9, "q": 9, "r": 9})
    for cells in ("25,<1,7", ">25,,"):
        table.write_text(f"a,p,q,r\n0.5,{cells}\n")
        sr.import_runs(problem, table, journal=journal, replace=True)
    export_runs(table, *journalled(journal))
    assert table.read_text().splitlines()[1:] == ["0.5,>25.0,<1.0,7.0,"]
