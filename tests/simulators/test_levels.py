"""Runs of coarse models: their cost, their place in the journal, and their model's identity."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.errors import StudyWarning
from surrogate_rare.simulators.evaluator import BudgetExceededError, Evaluator
from surrogate_rare.simulators.identity import Fingerprint
from surrogate_rare.simulators.journal_levels import matched

INPUTS = {"a": stats.norm()}
POINTS = np.array([[1.0], [2.0], [3.0]])


def full(x):
    return x[:, 0]


def tenfold(x):
    return 10 * x[:, 0]


def hundredfold(x):
    return 100 * x[:, 0]


def problem(*coarse, inputs=INPUTS, **options):
    return sr.Problem(full, inputs, **({"fails_above": 3} | options), coarse=list(coarse))


def run(evaluator, level, x=POINTS):
    evaluator.submit(x, level)
    while evaluator.n_pending:
        evaluator.collect()


def outputs(of, journal):
    with Evaluator(of, budget=None, journal=journal) as evaluator:
        evaluator.adopt_journal()
        return [sorted(each.runs.y.tolist()) for each in evaluator.ledgers]


def test_the_budget_caps_the_sum_of_the_costs_without_rounding_error():
    with Evaluator(problem((tenfold, 0.1)), budget=4) as evaluator:
        run(evaluator, 0)
        run(evaluator, 1, np.zeros((7, 1)))
        assert (evaluator.n_calls, evaluator.cost, evaluator.remaining) == (3, 3.7, 0)
        run(evaluator, 1)
        with pytest.raises(BudgetExceededError):
            evaluator.submit(POINTS[:1], 1)


def test_runs_follow_their_model_through_workers_and_any_change_to_the_list(tmp_path):
    journal, first, second = tmp_path / "runs.sqlite", (tenfold, 0.1), (hundredfold, 0.01)
    with (
        ThreadPoolExecutor(2) as executor,
        Evaluator(problem(first, second), budget=None, journal=journal, executor=executor) as own,
    ):
        for level in range(3):
            own.submit(POINTS[: level + 1], level)
        run(own, 0, POINTS[2:])
    assert outputs(problem(second, first), journal) == [[1, 3], [100, 200, 300], [10, 20]]
    assert outputs(problem(), journal) == [[1, 3]]
    assert outputs(problem((tenfold, 0.2)), journal) == [[1, 3], [10, 20]]
    with pytest.warns(StudyWarning, match="Coarse model 1 is not the one"):
        assert outputs(problem((lambda x: -x[:, 0], 0.2)), journal) == [[1, 3], []]
    assert outputs(problem(first), journal) == [[1, 3], [10, 20]]
    vouched = sr.Journal(journal, accept_changes=True)
    assert outputs(problem((lambda x: x[:, 0] * 10, 0.1)), vouched) == [[1, 3], [10, 20]]


def test_coarse_runs_alone_do_not_outlast_their_inputs(tmp_path):
    with Evaluator(problem((tenfold, 0.1)), budget=None, journal=tmp_path / "j") as evaluator:
        run(evaluator, 1)
    wider = problem((sr.pointwise(lambda a, b: a), 0.1), inputs=INPUTS | {"b": stats.norm()})
    assert outputs(wider, sr.Journal(tmp_path / "j", accept_changes=True)) == [[], []]


def test_a_coarse_model_that_raises_is_a_crash_that_can_be_retried(tmp_path):
    broken = problem((lambda x: 1 / 0, 0.1))
    with Evaluator(broken, budget=None, journal=tmp_path / "j") as evaluator:
        run(evaluator, 1, np.arange(8.0)[:, None])
        assert (evaluator.n_crashes, evaluator.cost) == (0, 0.8)
        assert "ZeroDivisionError" in evaluator.coarse_runs()[0].crashes[7]
    assert outputs(broken, sr.Journal(tmp_path / "j", retry_crashes=True)) == [[], []]


@given(st.lists(st.lists(st.sampled_from("abcde"), unique=True, max_size=4), max_size=6))
def test_a_stored_level_belongs_to_one_model_for_good(studies):
    records, owners = [], {}
    for names in studies:
        models = [(Fingerprint({"code": name}), 0.1) for name in names]
        found = matched(records, models, accept_changes=False)
        records = found.records
        for name, level in zip(names, found.levels, strict=True):
            assert owners.setdefault(name, level) == level
    assert sorted(owners.values()) == list(range(1, len(owners) + 1))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"coarse": tenfold}, "list of pairs"),
        ({"coarse": (tenfold, 0.1)}, "list of pairs"),
        ({"coarse": [(0.1, tenfold)]}, "no function"),
        ({"coarse": [(None, 0.1)]}, "by hand"),
        ({"coarse": [(tenfold, 0)]}, "between 0 and 1"),
        ({"coarse": [(tenfold, 20)]}, "between 0 and 1"),
        ({"coarse": [(tenfold, "0.1")]}, "finite number"),
        ({"coarse": [(tenfold, 0.1)] * 5}, "limit is 4"),
        ({"coarse": [(sr.pointwise(lambda b: b), 0.1)]}, "coarse model 1: model cannot be called"),
        ({"coarse": [(sr.with_gradient(tenfold), 0.1)]}, "gradients"),
        ({"noise": "numerical"}, "noise"),
        ({"fails_below": -3}, "one number"),
        ({"fails_above": {"sag": 3}}, "one number"),
        ({"fails_above": [3, 4]}, "one number"),
        ({"response": abs}, "one number"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(sr.InputError, match=words):
        sr.Problem(full, INPUTS, **{"fails_above": 3, "coarse": [(tenfold, 0.1)]} | options)
