import multiprocessing
import os
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import pdist

import surrogate_rare as sr
from surrogate_rare.simulators.evaluator import Evaluator
from surrogate_rare.simulators.journal import Journal, JournalFile

POINTS = np.column_stack([np.arange(8.0), np.ones(8)])


def on_disk(path):
    with closing(JournalFile(Journal(path, read_only=True))) as journal:
        return journal.runs().y.tolist()


def test_local_workers_take_closures_and_a_dying_one_costs_one_run(problem_of):
    parent = os.getpid()
    model = sr.pointwise(lambda a, b: os._exit(1) if a == 2 else a + b * (os.getpid() != parent))
    with Evaluator(problem_of(model), budget=8, workers=2) as evaluator:
        np.testing.assert_equal(evaluator.evaluate(POINTS), [1, 2, np.nan, 4, 5, 6, 7, 8])
    assert evaluator.runs.crashes == {2: "the worker process died"}


@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_any_executor_gives_the_serial_result_and_stays_open(problem_of, kind):
    problem = problem_of(lambda x: x.sum(1))
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(3) if kind == "threads" else ProcessPoolExecutor(1, spawn) as pool:
        parallel = sr.estimate(problem, "subset", budget=1000, executor=pool)
        assert pool.submit(abs, -1).result() == 1
    assert parallel.to_dict() == sr.estimate(problem, "subset", budget=1000).to_dict()


def test_a_run_is_on_disk_before_anyone_collects_it(problem_of, tmp_path, wait_until):
    problem, path = problem_of(lambda x: x[:, 0]), tmp_path / "runs.sqlite"
    with (
        ThreadPoolExecutor(2) as pool,
        Evaluator(problem, budget=8, executor=pool, journal=path) as evaluator,
    ):
        evaluator.submit(POINTS[:2])
        wait_until(lambda: sorted(on_disk(path)) == [0, 1])


def test_a_fault_in_the_method_does_not_lose_the_run_under_way(problem_of, tmp_path):
    started, path = threading.Event(), tmp_path / "runs.sqlite"
    problem = problem_of(sr.pointwise(lambda a, b: started.set() or time.sleep(0.3) or b))

    def faulty_method(pool):
        with Evaluator(problem, budget=8, executor=pool, journal=path) as evaluator:
            evaluator.submit(POINTS[:1])
            started.wait()
            raise MemoryError

    with ThreadPoolExecutor(2) as pool, pytest.raises(MemoryError):
        faulty_method(pool)
    assert on_disk(path) == [1]


def test_nor_does_a_batch_that_raises(problem_of, tmp_path):
    started, path = threading.Event(), tmp_path / "runs.sqlite"

    def model(x):
        if x[0, 0] == 0:
            started.wait()
            raise ArithmeticError
        started.set()
        time.sleep(0.3)
        return x[:, 0]

    with (
        ThreadPoolExecutor(2) as pool,
        pytest.raises(sr.SimulatorError, match="for 2 points at once"),
        Evaluator(problem_of(model), budget=16, executor=pool, journal=path) as evaluator,
    ):
        evaluator.evaluate(np.column_stack([np.arange(16.0), np.ones(16)]))
    assert {2, 3} <= set(on_disk(path))


def test_quick_crashes_do_not_end_a_study_whose_good_runs_are_slow(problem_of):
    model = sr.pointwise(lambda a, b: 1 / 0 if a else time.sleep(0.3) or b)
    with (
        ThreadPoolExecutor(8) as pool,
        Evaluator(problem_of(model), budget=8, executor=pool) as evaluator,
    ):
        assert evaluator.evaluate(POINTS)[0] == 1


def test_a_slow_run_idles_nobody_and_the_points_are_diverse(problem_of):
    points, others_went_on = [], threading.Event()

    def model(a, b):
        points.append((a, b))
        if len(points) >= 15:
            others_went_on.set()
        if (a, b) == points[0]:
            assert others_went_on.wait(120)
        return abs(a) + np.sin(3 * b)  # too rough to converge, and so stop, within the budget

    with ThreadPoolExecutor(4) as pool:
        result = sr.estimate(problem_of(sr.pointwise(model)), budget=16, executor=pool)
    assert (result.n_calls, result.n_crashes) == (16, 0)
    assert pdist(points).min() > 0.01


@pytest.mark.parametrize("crash_means", [None, "failure", "safe"])
def test_the_interval_holds_the_readings_of_a_crashing_region(problem_of, crash_means):
    model = sr.pointwise(lambda x1, x2: 1 / 0 if x1 > 2.5 else x2)
    result = sr.estimate(problem_of(model, ("x1", "x2"), crash_means=crash_means), budget=40)
    safe = stats.norm.sf(3) * stats.norm.cdf(2.5)
    readings = {"safe": safe, "failure": safe + stats.norm.sf(2.5)}
    for name, truth in readings.items():
        holds = result.interval[0] <= truth <= result.interval[1]
        assert holds == (crash_means in (None, name))
    assert any("crashed (ZeroDivisionError" in warning for warning in result.warnings)
    assert crash_means or not result.converged
    # As failures they are the main boundary, and half of the runs on it crash.
    assert 0 < result.n_crashes < result.n_calls * (0.75 if crash_means == "failure" else 0.5)


@pytest.mark.parametrize("options", [{"workers": 0}, {"workers": 10**6}, {"executor": 4}])
def test_bad_options_are_refused(problem_of, options):
    with pytest.raises(sr.InputError, match=next(iter(options))):
        sr.estimate(problem_of(lambda x: x[:, 0]), **options)
