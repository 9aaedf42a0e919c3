import json
import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest
from scipy.stats import norm

import surrogate_rare as sr
from surrogate_rare.comparison import Comparison, Row, Run
from surrogate_rare.comparison.shelf import Slot

SAMPLE = Path(__file__).with_name("comparison-run-1.json")
PROBLEM = sr.Problem(lambda x: x[:, 0], {"x": sr.Normal(mean=0, std=1)}, fails_above=1)


def test_the_figures_of_a_row():
    runs = [
        Run(problem="p", method="m", seed=0, reference=0.1, probability=p, interval=ends, n_calls=5)
        for p, ends in [(0.1, (0.05, 0.2)), (0.2, (0.15, 0.3)), (0.3, (0.1, 0.5))]
    ]
    row = Row.of(runs)
    assert (row.relative_bias, row.relative_error, row.median_error) == pytest.approx((1, 0.5, 1))
    assert (row.bias_error, row.coverage) == pytest.approx((1 / math.sqrt(3), 2 / 3))
    assert row.efficiency == pytest.approx(36 / 5)


def test_monte_carlo_has_an_efficiency_of_one():
    references = {"problem": norm.sf(1)}
    (row,) = sr.compare(PROBLEM, "monte-carlo", seeds=100, budget=100, references=references).rows
    assert row.efficiency == pytest.approx(1, abs=4 * math.sqrt(2 / 100))
    assert row.coverage > 0.87


def test_parallel_runs_are_the_same_runs_with_their_histories():
    seen, options = [], {"seeds": [3, 1], "budget": 500}
    given = (["four-branch", PROBLEM], ["subset", "form"])
    with ThreadPoolExecutor(2) as executor:
        parallel = sr.compare(*given, executor=executor, on_run=seen.append, **options)
    serial = sr.compare(*given, **options)
    assert [run.history for run in parallel.runs] == [run.history for run in serial.runs]
    assert all(run.history for run in serial.runs)
    assert len(seen) == 8
    assert [row.coverage is None for row in serial.rows] == [False, True, True, True]
    assert len(json.loads(json.dumps(serial.to_dict(), allow_nan=False))["runs"]) == 8
    assert len(str(serial).splitlines()) == 5


def test_a_surrogate_method_is_compared_like_any_other():
    (run,) = sr.compare(PROBLEM, "auto", seeds=1, budget=14).runs
    assert run.probability == pytest.approx(norm.sf(1), rel=0.1)
    assert run.history[-1].n_calls == run.n_calls <= 14


def test_ranks_are_paired_by_seed_and_come_with_intervals():
    errors = {"50%_a": [0.01, 0.2, 0.4], "b": [0.02, 0.21, 0.41], "c": [0.5, 0.5, 0.3]}
    comparison = Comparison(
        tuple(
            Run(problem="p", method=name, seed=seed, reference=0.1, probability=0.1 * (1 + error))
            for name, each in errors.items()
            for seed, error in enumerate(each)
        )
    )
    first = comparison.rows[0]
    assert [row.rank for row in comparison.rows] == pytest.approx([4 / 3, 7 / 3, 7 / 3])
    assert (first.median_error_low, first.median_error_high) == pytest.approx((0.01, 0.4))
    assert first.rank_low == 1 and comparison.ranking[0]["method"] == "50%_a"
    assert r"p & 50\%\_a & 3 & 0 & 20.0\% (1.0\% to 40.0\%)" in comparison.to_latex()


def test_an_interrupted_comparison_pays_for_no_run_twice(tmp_path):
    calls = []

    def model(x):
        calls.extend(x[:, 0])
        return x[:, 0]

    def interrupt(run):
        raise KeyboardInterrupt

    def compared(threshold=1, **options):
        problem = sr.Problem(model, PROBLEM.inputs, fails_above=threshold)
        return sr.compare(problem, "auto", budget=10, curves=False, folder=tmp_path, **options)

    with pytest.raises(KeyboardInterrupt):
        compared(seeds=2, on_run=interrupt)
    whole = compared(seeds=2)
    assert len(calls) == 20 and compared(seeds=2).runs == whole.runs
    for path in tmp_path.glob("*.json"):  # as if killed with every call made, but no answer kept
        path.write_text(json.dumps(json.loads(path.read_text()) | {"run": None}))
    assert compared(seeds=1).runs[0].probability == whole.runs[0].probability and len(calls) == 20
    assert compared(2, seeds=1).runs[0].probability == pytest.approx(norm.sf(2), rel=0.1)


def test_an_edited_criterion_is_run_again(tmp_path):
    def slot(source):
        scope = {"__name__": "own"}
        exec(f"class Own:\n def score(self, points, context): return {source}", scope)
        blank = Run(problem="p", method="m", seed=0, reference=None, status="stopped")
        return Slot(
            tmp_path, blank, PROBLEM, sr.ActiveLearning(criterion=scope["Own"]()), {}
        ), blank

    first, blank = slot("points[:, 0]")
    first.keep(replace(blank, probability=0.1))
    assert slot("points[:, 0]")[0].finished and not slot("-points[:, 0]")[0].finished


def test_published_methods_get_a_control_the_same_design_and_equal_calls():
    calls = []

    def model(x):
        calls.extend(x[:, 0])
        return x[:, 0]

    problem = sr.Problem(model, PROBLEM.inputs, fails_above=0.3)
    options = {"as_published": True, "equal_calls": True, "same_design": True, "curves": False}
    comparison = sr.compare(problem, "ak-is", seeds=1, budget=13, rtol=0.3, **options)
    assert [(row.method, row.mean_calls) for row in comparison.rows] == [
        ("ak-is", 13),
        ("random", 13),
    ]
    assert calls[:10] == calls[13:23] and calls[10:13] != calls[23:]


def test_a_run_that_raises_loses_no_other():
    comparison = sr.compare(PROBLEM, ["subset", "monte-carlo"], seeds=2, budget=10)
    assert [(row.n_runs, row.n_errors) for row in comparison.rows] == [(0, 2), (2, 0)]
    assert "budget 10 is too small" in str(comparison)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"problems": "four-brunch"}, "four-branch"),
        ({"methods": ["subset", "subset"]}, "same name"),
        ({"methods": {"mine": "subsett"}}, "subset"),
        ({"methods": []}, "empty"),
        ({"seeds": [1, 1]}, "seeds"),
        ({"references": {"other": 0.1}}, "references"),
        ({"equal_calls": True}, "needs a budget"),
        ({"budget": 0}, "budget"),
        ({"journal": "runs.sqlite"}, "journal"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(sr.InputError, match=message):
        sr.compare(**{"problems": PROBLEM, "methods": "subset", **changes})


def test_a_stored_run_of_version_1_is_read(tmp_path):
    blank, saved = (
        Run(problem="p", method="m", seed=0, reference=None),
        json.loads(SAMPLE.read_text()),
    )
    Slot(tmp_path, blank, PROBLEM, "subset", {})
    (path,) = tmp_path.iterdir()
    path.write_text(json.dumps(saved | {"code": json.loads(path.read_text())["code"]}))
    run = Slot(tmp_path, blank, PROBLEM, "subset", {}).finished
    assert (run.probability, run.interval, run.status) == (0.16, (0.15, 0.17), "converged")
    assert run.history[0].n_calls == run.n_calls == 12
