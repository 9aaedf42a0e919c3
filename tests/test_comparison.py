import json
import math
from concurrent.futures import ThreadPoolExecutor

import pytest
from scipy.stats import norm

import surrogate_rare as sr
from surrogate_rare.comparison import Row, Run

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
        ({"budget": 0}, "budget"),
        ({"journal": "runs.sqlite"}, "journal"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(sr.InputError, match=message):
        sr.compare(**{"problems": PROBLEM, "methods": "subset", **changes})
