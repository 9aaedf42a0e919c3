"""FORM, SORM and line sampling on a model that gives its gradient."""

import numpy as np
import pytest
from scipy import stats

import surrogate_rare as sr

SIZE, BEND = 30, 0.01
INPUTS = {f"x{number}": stats.lognorm(0.2) for number in range(SIZE)}


def paraboloid(x):
    """Its design point lies 3 along the first axis, with every curvature 2 * BEND."""
    u = np.log(x) / 0.2
    slopes = np.column_stack([-np.ones(len(u)), 2 * BEND * u[:, 1:]])
    return 3 - u[:, 0] + BEND * (u[:, 1:] ** 2).sum(1), slopes / (0.2 * x)


def solve(method, model=paraboloid, **options):
    event = options.pop("event", {"fails_below": 0})
    return sr.estimate(sr.Problem(sr.with_gradient(model), INPUTS, **event), method, **options)


def test_form_pays_nothing_for_its_gradients():
    result = solve(sr.build_method("form", max_design_points=1))
    assert result.beta == pytest.approx(3, abs=1e-3)
    assert result.n_calls < SIZE
    assert not result.warnings


def test_sorm_takes_its_curvatures_from_a_gradient_an_input():
    result = solve(sr.build_method("sorm", max_design_points=1))
    breitung = stats.norm.cdf(-3) * (1 + 3 * 2 * BEND) ** (-(SIZE - 1) / 2)
    assert result.probability == pytest.approx(breitung, rel=5e-3)
    assert result.n_calls < 2 * SIZE


def test_line_sampling_finds_its_direction_within_a_budget_too_small_for_differences():
    result = solve("line", budget=200)
    truth = stats.chi2(SIZE - 1).expect(lambda squares: stats.norm.cdf(-3 - BEND * squares))
    assert result.probability == pytest.approx(truth, rel=0.3)
    assert not any("random direction" in each for each in result.warnings)


def test_gradients_pass_through_a_response_and_a_system():
    def outputs(x):
        y, slopes = paraboloid(x)
        return np.column_stack([y, y + 1]), np.stack([slopes, slopes], axis=1)

    method = sr.build_method("form", max_design_points=1)
    result = solve(method, outputs, event={"fails_above": 1, "response": lambda y: np.exp(-y)})
    assert result.beta == pytest.approx(3, abs=1e-3)
    assert result.n_calls < SIZE


@pytest.mark.parametrize(
    ("factor", "words"),
    [(-1, "its sign is wrong"), (np.nan, "gave no gradient that could be used")],
)
def test_a_bad_gradient_is_named_and_differences_take_over(factor, words):
    def model(x):
        y, slopes = paraboloid(x)
        return y, factor * slopes

    result = solve(sr.build_method("form", max_design_points=1), model)
    assert result.beta == pytest.approx(3, abs=1e-3)
    assert [words in each for each in result.warnings] == [True]


def test_a_method_with_no_use_for_gradients_gives_the_same_answer():
    plain = sr.Problem(lambda x: paraboloid(x)[0], INPUTS, fails_below=0)
    expected = sr.estimate(plain, "subset", budget=3000)
    assert solve("subset", budget=3000).probability == expected.probability
