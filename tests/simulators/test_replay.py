"""Resuming where the last bits differ, and checking a journal against the model."""

import os
import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.errors import StudyWarning
from surrogate_rare.estimators import paths
from surrogate_rare.inputs.space import InputSpace
from surrogate_rare.simulators.evaluator import Evaluator
from surrogate_rare.simulators.replay import KnownPoints
from surrogate_rare.tensors import CPU, to_numpy, to_tensor

INPUTS = {
    "a": stats.norm(),
    "length": stats.norm(1e6, 0.1),
    "wide": stats.lognorm(6),
    "share": stats.uniform(),
    "c": 3.0,
}
SPACE = sr.Problem(None, INPUTS, fails_above=0).space


def physical(u):
    return to_numpy(SPACE.to_physical(to_tensor(u, CPU)))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(0, 3))
def test_rounding_is_the_same_point_and_a_finite_difference_is_not(seed, column):
    random = np.random.default_rng(seed)
    u = random.uniform(-4.5, 4.5, (40, 4)) * (random.random((40, 4)) < 0.8)
    u[:, 2] = random.uniform(-4.5, 4.5, 40)
    known = KnownPoints(SPACE, physical(u))
    rounded = physical(u + 1e-14 * random.normal(size=u.shape))
    assert known.find(np.nextafter(rounded, np.inf)).tolist() == list(range(40))
    assert (known.find(physical(u + 1e-4 * np.eye(4)[column])) == -1).all()
    assert (known.find(physical(u) * [1, 1, 1, 1, 1 + 1e-9]) == -1).all()


@pytest.fixture
def paid():
    return []


@pytest.fixture
def problem(problem_of, paid):
    def model(x):
        paid.append(len(x))
        return (x[:, 0] + np.exp(0.3 * x[:, 1])) * float(os.getenv("SOLVER_SCALE", "1"))

    return problem_of(model, fails_above=4)


@pytest.mark.parametrize("method", ["monte-carlo", "subset", "cross-entropy", "form", "sorm"])
def test_other_last_bits_cost_nothing(problem, paid, tmp_path, monkeypatch, method):
    first = sr.estimate(problem, method, budget=1500, journal=tmp_path / "j")
    paid.clear()
    exact = InputSpace.to_physical
    monkeypatch.setattr(InputSpace, "to_physical", lambda *given: exact(*given) * (1 + 4e-16))
    again = sr.estimate(problem, method, budget=1500, journal=tmp_path / "j")
    assert not paid
    assert (again.probability, again.warnings) == (first.probability, first.warnings)


def test_nor_do_those_of_a_computed_constant_lose_a_state(tmp_path):
    states = []
    for constant in (0.1 + 0.2, 0.3):
        problem = sr.Problem(None, INPUTS | {"c": constant}, fails_above=0)
        with Evaluator(problem, budget=None, journal=tmp_path / "j") as evaluator:
            states.append(evaluator.load_state("key"))
            evaluator.save_state("key", 1)
    assert states == [None, 1]


def test_a_departure_is_announced_before_it_is_paid_for(problem, paid, tmp_path):
    options = {"budget": 600, "journal": tmp_path / "j"}
    with warnings.catch_warnings(action="error", category=StudyWarning):
        sr.estimate(problem, "monte-carlo", budget=300, journal=tmp_path / "j")
        sr.estimate(problem, "monte-carlo", **options)  # this only goes on
        paid.clear()
        with pytest.raises(StudyWarning, match="600 of its 600 runs unused"):
            sr.estimate(problem, "monte-carlo", seed=1, **options)
    assert not paid
    with pytest.warns(StudyWarning):
        assert "departs" in sr.estimate(problem, "monte-carlo", seed=1, **options).warnings[-1]


def test_recheck_repeats_one_run_and_finds_an_unseen_change(problem, paid, tmp_path, monkeypatch):
    journal = sr.Journal(tmp_path / "j", recheck=True)
    for cost in (50, 1):
        paid.clear()
        assert sr.estimate(problem, "monte-carlo", budget=50, journal=journal).n_calls == 50
        assert sum(paid) == cost
    monkeypatch.setenv("SOLVER_SCALE", "1.001")
    with pytest.raises(sr.InputError, match=r"recheck: at a = .* output is now"):
        sr.estimate(problem, "monte-carlo", budget=50, journal=journal)
    monkeypatch.setenv("SOLVER_SCALE", "no licence")
    with pytest.raises(sr.InputError, match="now crashed: ValueError"):
        sr.estimate(problem, "monte-carlo", budget=50, journal=journal)


def test_a_change_that_fails_its_recheck_is_not_accepted(problem_of, tmp_path):
    def solve(model, **options):
        journal = sr.Journal(tmp_path / "j", **options)
        sr.estimate(problem_of(model), "monte-carlo", budget=20, journal=journal)

    solve(lambda x: x[:, 0])
    with pytest.raises(sr.InputError, match="recheck: at"):
        solve(lambda x: x[:, 1], accept_changes=True, recheck=True)
    with pytest.raises(sr.InputError, match="another model"):
        solve(lambda x: x[:, 1])
    solve(lambda x: 1 * x[:, 0], accept_changes=True, recheck=True)


def test_paths_are_known_within_rounding_rechecked_and_never_stale(paid, tmp_path, monkeypatch):
    scales = [lambda: 0.3]

    def step(state, time, noise):
        paid.append(len(state))
        return state + scales[0]() * noise * float(os.getenv("SOLVER_SCALE", "1"))

    def solve(process, **options):
        paid.clear()
        journal = sr.Journal(tmp_path / "j", **options)
        return paths.estimate(process, "monte-carlo", budget=400, journal=journal).probability

    process = paths.Process(step, start=0.1, duration=1, n_steps=5, fails_above=1)
    first = solve(process)
    assert solve(replace(process, start=np.nextafter(0.1, 1))) == first and not paid
    assert solve(process, recheck=True) == first and paid
    monkeypatch.setenv("SOLVER_SCALE", "2")
    with pytest.raises(sr.InputError, match="recheck"):
        solve(process, recheck=True)
    monkeypatch.delenv("SOLVER_SCALE")
    scales[0] = lambda: 0.6
    with pytest.warns(StudyWarning, match="1 blocks of paths"):
        assert solve(process) > 2 * first
