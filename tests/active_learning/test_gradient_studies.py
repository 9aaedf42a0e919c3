"""The default method on models that give their gradient, against probabilities in closed form."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.active_learning.belief.dataset import Omissions, Slopes
from surrogate_rare.active_learning.proposers.tangents import Tangents
from surrogate_rare.errors import StudyWarning

TRUTH = stats.norm.cdf(-3)


def normals(size):
    return {f"x{number}": stats.norm() for number in range(size)}


def plane(x):
    axis = np.linspace(1, 2, x.shape[1])
    axis /= np.linalg.norm(axis)
    return 3 - x @ axis, np.tile(-axis, (len(x), 1))


def solve(model, inputs, **options):
    event = options.pop("event", {"fails_below": 0})
    problem = sr.Problem(sr.with_gradient(model), inputs, **event)
    return sr.estimate(problem, **{"budget": 60, "rtol": 0.15} | options)


def holds(result, truth=TRUTH):
    return result.converged and result.probability == pytest.approx(truth, rel=0.15)


def test_sixty_inputs_take_fewer_runs_than_one_difference_would(tmp_path):
    def model(x):
        y, slopes = plane(np.log(x))
        return y, slopes / x

    inputs = {f"x{number}": stats.lognorm(1) for number in range(60)}
    result = solve(model, inputs)
    assert holds(result)
    assert result.n_calls < 30

    result.surrogate.save(tmp_path / "saved.json")
    loaded, x = sr.surrogates.load(tmp_path / "saved.json", result.problem), np.full((1, 60), 1.5)
    assert loaded.predict(x)[0] == pytest.approx(model(x)[0], abs=0.01)


def test_a_study_that_is_cut_short_resumes_with_no_run_made_twice(tmp_path):
    made = []

    def model(x):
        made.extend(map(tuple, x))
        return plane(x)

    whole = solve(plane, normals(3))
    solve(model, normals(3), journal=tmp_path / "runs", budget=8)
    resumed = solve(model, normals(3), journal=tmp_path / "runs")
    assert len(made) == len(set(made)) == resumed.n_calls
    assert resumed.points["x0"].tolist() == whole.points["x0"].tolist()


def test_a_wrong_gradient_is_named_and_the_answer_is_still_right():
    result = solve(lambda x: (plane(x)[0], plane(x)[1] * [1, 1000, 1]), normals(3))
    assert holds(result)
    assert "the slope for x1 would have to be multiplied by 0.001" in result.warnings[0]
    assert "gradient" not in result.details["surrogate"]


def test_each_output_of_a_system_has_its_own_gradient_and_its_own_check():
    def model(x):
        return {"up": x[:, 0], "left": x[:, 1]}, {"up": 0 * x + [1, 0], "left": 0 * x + [0, -1]}

    result = solve(model, normals(2), event={"fails_above": {"up": 3}, "fails_below": {"left": -3}})
    assert holds(result, 1 - (1 - TRUTH) ** 2)
    assert [each.partition(":")[0] for each in result.warnings] == [
        "The gradient of left contradicts the runs' values"
    ]
    assert result.details["surrogate"].count("gradients") == 1


def test_a_steep_mode_that_no_first_run_sees_is_found():
    def model(x):
        margins = np.column_stack([3 - x[:, 0], 30 * (3 + x[:, 1])])
        return margins.min(1), np.array([[-1.0, 0], [0, 30]])[margins.argmin(1)]

    result = solve(model, normals(2), rtol=0.25)
    assert result.interval[0] < 1 - (1 - TRUTH) ** 2 < result.interval[1]


def test_a_quantile_near_one_is_found_from_the_safe_side():
    problem = sr.Problem(sr.with_gradient(plane), normals(3), fails_above=0)
    result = sr.quantile(problem, 1 - TRUTH, budget=40, rtol=0.15)
    assert result.value == pytest.approx(0, abs=0.05)
    assert "gradients" in result.details["surrogate"]


@pytest.mark.parametrize(
    ("inputs", "event", "words"),
    [
        ({"x": stats.norm(), "n": stats.poisson(2)}, {}, "since an input is discrete"),
        (normals(2), {"noise": "numerical"}, "since the output is noisy"),
        (normals(2), {"response": lambda y: 2 * y}, "since the thresholds apply to a response"),
    ],
)
def test_a_study_says_why_it_leaves_gradients_unused(inputs, event, words):
    result = solve(plane, inputs, event={"fails_below": 0} | event, budget=4)
    assert f"The gradients are kept, but not used, {words}." in result.warnings


def test_gradients_are_told_with_their_runs_or_afterwards():
    with sr.Study(sr.Problem(None, normals(3), fails_below=0), budget=40, rtol=0.15) as study:
        x = study.ask(6)
        y, slopes = plane(x)
        with pytest.warns(StudyWarning, match="6 of 6 runs gave no gradient"):
            study.tell(x, y, slopes.T)
        study.tell(x, y, slopes)
        assert (study.result().n_calls, len(study.pending)) == (6, 0)
        while not study.finished:
            x = study.ask(4).round(6)
            study.tell(x, *plane(x))
        assert holds(study.result())
        assert not study.result().warnings


def test_a_stored_study_and_its_surrogate_open_with_their_gradients(tmp_path):
    problem, here = sr.Problem(None, normals(3), fails_below=0), Path(__file__).parent
    journal = shutil.copy(here / "gradients-2.sqlite", tmp_path)
    with sr.Study(problem, journal=journal, rtol=0.15) as study:
        assert study.finished
        assert holds(study.result())
        assert "gradients" in study.result().details["surrogate"]
    loaded = sr.surrogates.load(here / "gradients-1.json", problem)
    assert "gradients" in repr(loaded)
    assert loaded.predict(np.ones((1, 3)))[0] == pytest.approx(plane(np.ones((1, 3)))[0], abs=1e-3)


def test_a_probes_slope_leads_to_a_mode_that_its_value_did_not_betray():
    with sr.Study(sr.Problem(None, normals(2), fails_below=0), rtol=0.15) as study:
        x = study.ask(6)
        study.tell(x, *plane(x))
        step = study._loop.step
    # On the far side, a run just short of what was predicted, on a plane that fails at x0 < -3.
    runs, point = step.runs, step.runs.points.new_tensor([[9.0, -14.0]])
    slopes = point.new_tensor([1.0, 0]).expand(1, 1, 2, 2)
    value = step.belief.mean(point) - 0.1
    runs = replace(
        runs,
        points=torch.cat([runs.points, point]),
        values=torch.cat([runs.values, value]),
        slopes=Slopes(torch.cat([runs.slopes.table, slopes * value / 12])),
        omissions=Omissions(set_aside=(6,)),
    )
    (wanted,) = Tangents().missing(replace(step, runs=runs), runs.points)
    assert wanted.tolist() == pytest.approx([-3.2, 0])
