"""The default method on many outputs, against closed forms."""

import json

import numpy as np
import pytest
from scipy import stats

import surrogate_rare as sr

sf = stats.norm.sf
ANGLES = np.linspace(0, np.pi, 400, endpoint=False)


def normals(d):
    return {f"x{i}": stats.norm() for i in range(d)}


def specifications(x):
    return {
        "sag": 1e-3 * np.exp(0.3 * x[:, 0]),
        "reserve": 1e7 * (3.2 - x[:, 1]),
        "far": 50 + x[:, 0] ** 2,
        "mass": 2 + x[:, 0] * x[:, 1],
    }


def ring(x):
    """A vibration at 400 instants, and one where it is always 0."""
    return np.column_stack([0 * x[:, 0], x[:, :2] @ [np.cos(ANGLES), np.sin(ANGLES)]])


LIMITS = {"fails_above": {"sag": 1e-3 * np.exp(0.9)}, "fails_below": {"reserve": 0, "far": 0}}
SPECIFIED = sr.Problem(specifications, normals(2), **LIMITS)
EITHER = 1 - (1 - sf(3)) * (1 - sf(3.2))


def assert_right(result, truth):
    """A converged interval is within 5 %; twice that is four standard deviations."""
    assert result.converged, result
    assert result.probability == pytest.approx(truth, rel=0.1)


@pytest.fixture(scope="module")
def specified():
    return sr.estimate(SPECIFIED)


def test_named_outputs_in_mixed_units_and_their_parts(specified):
    assert_right(specified, EITHER)
    assert specified.n_calls <= 25 and specified.outputs.keys() == {"sag", "reserve", "far", "mass"}
    assert specified.parts.keys() == {"sag", "reserve", "far"}
    for name, truth in (("sag", sf(3)), ("reserve", sf(3.2))):
        part = specified.parts[name]
        assert part.interval[0] < truth < part.interval[1] < 1.5 * part.interval[0]
        assert part.share == pytest.approx(truth / EITHER, abs=0.04)
    assert specified.parts["far"].share == 0 and specified.parts["far"].interval[1] < 1e-6
    assert json.loads(specified.to_json())["parts"]["sag"]["share"] == specified.parts["sag"].share
    assert "Part sag" in repr(specified)


def test_the_surrogate_predicts_every_output(specified):
    x = np.array([[3.1, 0.0], [1.0, 1.0]])
    mean, std = specified.surrogate.predict(x)
    for name, truth in specifications(x).items():
        np.testing.assert_allclose(mean[name], truth, rtol=0.01)
        assert (std[name] < 0.01 * np.abs(truth)).all()
    assert specified.surrogate.chance_of_failure(x).round(3).tolist() == [1, 0]


@pytest.mark.parametrize(
    ("system", "truth"),
    [
        ("all", sf(2) ** 3),
        (2, stats.binom.sf(1, 3, sf(2))),
        ([[0, 1], [0, 2]], sf(2) * (1 - (1 - sf(2)) ** 2)),
    ],
)
def test_logic(system, truth):
    units = np.array([1e-6, 1, 1e6])
    problem = sr.Problem(lambda x: x * units, normals(3), fails_above=2 * units, system=system)
    assert_right(sr.estimate(problem), truth)


def test_one_output_outside_a_band():
    problem = sr.Problem(lambda x: x[:, 0], normals(2), fails_above=3, fails_below=-3.2)
    assert_right(sr.estimate(problem), sf(3) + sf(3.2))


def test_a_time_history_on_both_sides(meta_default_device):
    result = sr.estimate(sr.Problem(ring, normals(4), fails_above=5, fails_below=-5))
    assert_right(result, np.exp(-12.5))
    assert result.n_calls <= 30
    locations = result.parts["output"].locations
    assert locations[0] == 0
    np.testing.assert_allclose(locations[1:].mean(), 2 * sf(5) / np.exp(-12.5), rtol=0.1)


def test_each_hot_spot_of_a_field_gets_a_run_on_its_boundary():
    shapes = np.exp(-(((np.linspace(0, 1, 200) - np.linspace(0.1, 0.9, 5)[:, None]) / 0.02) ** 2))
    shapes /= shapes.max(1, keepdims=True)
    result = sr.estimate(sr.Problem(lambda x: x @ shapes, normals(5), fails_above=4))
    assert_right(result, 1 - (1 - sf(4)) ** 5)
    x = np.column_stack(list(result.points.values()))
    on_the_boundary = (np.abs(x - 4) < 0.8) & (np.linalg.norm(x, axis=1, keepdims=True) < 6.5)
    assert on_the_boundary.any(0).all()
    assert np.abs(result.parts["output"].locations.argmax() - np.arange(20, 200, 40)).min() <= 1


@pytest.mark.parametrize("model", [lambda x: x, lambda x: ring(x)[:, 1::10]], ids=["short", "long"])
def test_a_response_is_learned_through_its_arguments(model):
    def peak(y):
        return np.hypot(*y.T) if y.shape[1] == 2 else np.abs(y).max(1)

    result = sr.estimate(sr.Problem(model, normals(2), response=peak, fails_above=4.5))
    assert_right(result, np.exp(-(4.5**2) / 2))
    assert result.n_calls <= 22


def test_a_pass_fail_part_gets_a_classifier():
    def model(x):
        return {"stress": x[:, 0], "buckled": 1.0 * (x[:, 1] > 2)}

    problem = sr.Problem(model, normals(2), fails_above={"stress": 2, "buckled": 0.5})
    result = sr.estimate(problem, budget=50)
    assert result.interval[0] < 1 - (1 - sf(2)) ** 2 < result.interval[1] < 10 * result.interval[0]
    assert "Kriging" in result.details["surrogate"] and result.parts["buckled"].share > 0.2


def test_an_output_that_never_moved_is_named():
    problem = sr.Problem(lambda x: {"y": x[:, 0], "flag": 0 * x[:, 0]}, normals(2), fails_above=3)
    result = sr.estimate(problem)
    assert_right(result, sf(3))
    assert any(warning.startswith("flag gave the same value") for warning in result.warnings)


def test_probes_expose_a_mode_hidden_within_one_part():
    def model(x):
        return np.column_stack(
            [3.5 - x[:, 0], np.minimum(30 + x[:, 0], 400 * (3.5 + x[:, 1:].sum(1) / 7**0.5))]
        )

    problem = sr.Problem(model, normals(8), fails_below=0)
    assert sr.estimate(problem, sr.ActiveLearning(probes=0)).interval[1] < 1.5 * sf(3.5)
    result = sr.estimate(problem, budget=28)
    assert result.interval[0] < 2 * sf(3.5) < result.interval[1]


def test_a_missing_output_that_decides_nothing_is_no_crash():
    def model(x):
        y = specifications(x)
        return y | {
            "mass": np.where(x[:, 0] > 0, np.nan, 1),
            "far": np.where(x[:, 0] > 3, np.nan, 50),
        }

    result = sr.estimate(sr.Problem(model, normals(2), **LIMITS))
    assert_right(result, EITHER)
    assert result.n_crashes == 0 and "lacked an output" in result.warnings[0]


def test_a_missing_output_that_could_decide_is_a_crash():
    def model(x):
        return {"a": x[:, 0], "b": np.where(x[:, 1] < -2, np.nan, x[:, 1])}

    result = sr.estimate(sr.Problem(model, normals(2), fails_above=3), budget=30)
    assert result.n_crashes and not result.converged
    assert result.interval[0] < 2 * sf(3) and result.interval[1] > sf(2)


def test_an_output_that_never_comes_back_ends_the_study():
    problem = sr.Problem(lambda x: {"a": x[:, 0], "b": None}, normals(2), fails_above=9)
    with pytest.raises(sr.SimulatorError, match="None of the 10 runs gave a value for b"):
        sr.estimate(problem)


@pytest.mark.parametrize(
    "problem",
    [
        SPECIFIED,
        sr.Problem(ring, normals(3), fails_above=4),
        sr.Problem(np.sinh, normals(2), response=lambda y: np.hypot(*y.T), fails_above=20),
    ],
    ids=["named", "array", "response"],
)
def test_a_resumed_study_runs_the_same_points(problem, tmp_path):
    whole = sr.estimate(problem, budget=14, rtol=0.3)
    for budget in (11, 14):
        resumed = sr.estimate(problem, budget=budget, rtol=0.3, journal=tmp_path / "runs.sqlite")
    np.testing.assert_allclose(resumed.points["x0"], whole.points["x0"])


def test_another_event_reuses_every_run(tmp_path):
    first = sr.estimate(SPECIFIED, journal=tmp_path / "runs.sqlite")
    other = sr.Problem(specifications, normals(2), response=lambda y: y["reserve"], fails_below=1e7)
    second = sr.estimate(other, journal=tmp_path / "runs.sqlite")
    assert_right(second, sf(2.2))
    np.testing.assert_array_equal(second.points["x0"][: first.n_calls], first.points["x0"])
    assert second.n_calls <= first.n_calls + 8


def test_by_hand_with_a_cell_run_twice():
    with sr.Study(sr.Problem(None, normals(2), **LIMITS)) as study:
        while not study.finished:
            x = study.ask(4)
            study.tell(x, specifications(x))
            study.tell(x[0], {name: y[0] for name, y in specifications(x).items()})
        result = study.result()
    assert_right(result, EITHER)
    assert len(set(zip(*result.points.values(), strict=True))) == result.n_calls


def test_quantiles_of_the_worst_component_and_of_one_output():
    worst = sr.quantile(sr.Problem(lambda x: ring(x)[:, ::8] ** 2, normals(2), fails_above=0), 1e-4)
    assert worst.converged and np.exp(-worst.value / 2) == pytest.approx(1e-4, rel=0.1)
    one = sr.quantile(sr.Problem(specifications, normals(2), fails_below={"reserve": 0}), sf(4))
    assert one.converged and sf(3.2 - one.value / 1e7) == pytest.approx(sf(4), rel=0.1)


def test_a_system_that_nearly_always_fails():
    result = sr.estimate(sr.Problem(lambda x: x, normals(2), fails_above=-2))
    assert result.converged and result.complement == pytest.approx(sf(2) ** 2, rel=0.1)


def test_verify():
    result = sr.estimate(SPECIFIED, budget=80, verify=40)
    assert_right(result, EITHER)
    assert result.details["verification_runs"] == 40 and result.parts["sag"].share > 0.5


def test_bounds():
    inputs = {"a": sr.Normal(mean=0, std=1), "b": stats.norm()}
    problem = sr.Problem(lambda x: x * [1, 1e6], inputs, fails_above=[3, 3.5e6])
    found = sr.epistemic.bounds(problem, {"a.mean": (-0.5, 0.5)})
    assert found.upper.probability == pytest.approx(sf(2.5) + sf(3.5), rel=0.1)
    assert found.lower.probability == pytest.approx(2 * sf(3.5), rel=0.1)


def test_probes_expose_a_hidden_safe_region_of_a_system_that_nearly_always_fails():
    def model(x):
        hidden = 400 * (3.5 + x[:, 1:].sum(1) / 7**0.5)
        return np.column_stack([np.minimum(3.5 - x[:, 0], hidden), x[:, 1] - 50])

    result = sr.estimate(sr.Problem(model, normals(8), fails_above=0), budget=36)
    assert result.interval[0] < 1 - 2 * sf(3.5) < result.interval[1]


def test_the_worst_component_is_found_anywhere_in_a_very_long_array():
    heights = np.linspace(0.1, 0.5, 5000)
    heights[4500] = 1
    problem = sr.Problem(lambda x: x[:, :1] * heights, normals(2), fails_above=3)
    result = sr.estimate(problem, rtol=0.1)
    assert_right(result, sf(3))
    assert result.parts["output"].locations.argmax() == 4500
