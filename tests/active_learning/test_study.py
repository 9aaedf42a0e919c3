import numpy as np
import pytest
from scipy.spatial.distance import pdist

import surrogate_rare as sr
from surrogate_rare.cases import CASES

CASE = CASES["polynomial-sqrt"]
MODEL = CASE.problem.model


def by_hand(**options):
    return sr.Study(sr.Problem(None, CASE.problem.inputs, fails_above=6), **options)


def test_ask_and_tell_is_the_same_loop_as_estimate():
    study = by_hand(budget=40, seed=2)
    while not study.finished:
        x = study.ask()
        study.tell(x, MODEL(x))
    assert study.result().to_json() == sr.estimate(CASE.problem, budget=40, seed=2).to_json()


def test_batches_told_late_in_any_order_and_rounded():
    study = by_hand(budget=60)
    waiting = study.ask(3)
    while not study.finished:
        waiting = np.vstack([waiting, study.ask(3)])
        x, waiting = waiting[::-1][:3].round(3), waiting[:-3]
        study.tell({"x2": x[:, 1], "x1": x[:, 0]}, MODEL(x))
        assert len(study.pending) == len(waiting)
    assert study.result().converged
    assert study.result().probability == pytest.approx(CASE.reference, rel=0.05)


def test_points_under_way_are_not_asked_for_again():
    case = CASES["four-branch"]
    study = sr.Study(case.problem)
    x = study.ask(12)
    study.tell(x, case.problem.model(x))
    assert pdist(np.vstack([x, study.ask(4), study.ask(4)])).min() > 0.1


def test_asking_stops_at_the_budget():
    study = by_hand(budget=5)
    assert [len(study.ask(3)) for _ in range(3)] == [3, 2, 0]


def test_a_result_is_available_at_any_time_and_changes_nothing():
    watched, unwatched = by_hand(), by_hand()
    assert watched.result().interval == (0, 1)
    for size in (4, 6, 1):
        x = watched.ask(size)
        assert (x == unwatched.ask(size)).all()
        for study in (watched, unwatched):
            study.tell(x, MODEL(x))
        assert watched.result().status == "in_progress"


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        ([[1, 2, 3]], [1], "x has shape"),
        ([[1, 2]], [1, 2], "y gave shape"),
        ([[1, 2], [-1, 2]], [1, 2], "Point 2 has load = -1"),
        ([[np.nan, 2]], [1], "load = nan"),
        ([[1, 3]], [1], "constant 2"),
        ({"span": [2]}, [1], "lacks the inputs load"),
        ([[1, 2]], ["high"], "real numbers"),
    ],
)
def test_a_bad_tell_is_refused_whole(x, y, message):
    inputs = {"load": sr.LogNormal(mean=1, cov=0.1), "span": 2}
    study = sr.Study(sr.Problem(None, inputs, fails_above=1))
    with pytest.raises(sr.InputError, match=message):
        study.tell(x, y)
    assert study.result().n_calls == 0


def test_asking_one_at_a_time_never_repeats_a_point():
    inputs = {f"x{i}": sr.Normal(mean=0, std=1) for i in range(10)}
    study = sr.Study(sr.Problem(None, inputs, fails_above=15))
    x = study.ask(14)
    study.tell(x, x.sum(1))
    assert pdist(np.vstack([study.ask() for _ in range(3)])).min() > 0.01


def test_a_point_rounded_to_its_bound_is_recognised():
    study = sr.Study(sr.Problem(None, {"x": sr.Uniform(low=1, high=2)}, fails_above=1.9))
    x = study.ask(10).round(3)
    study.tell(x, x[:, 0])
    assert 2 in x and not len(study.pending)


def test_with_no_budget_a_constant_output_still_ends():
    study = by_hand()
    x = np.random.default_rng(0).standard_normal((400, 2))
    study.tell(x, np.zeros(400))
    assert study.finished and not study.result().converged
