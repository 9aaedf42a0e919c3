"""FORM, SORM, and sampling along lines."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.stats import norm

import surrogate_rare as sr
from surrogate_rare.cases import CASES
from surrogate_rare.estimators import (
    FORM,
    SORM,
    AdaptiveDirectionalSampling,
    DirectionalSampling,
    LineSampling,
)
from surrogate_rare.estimators.base import LimitState
from surrogate_rare.estimators.geometric.design_points import Metered
from surrogate_rare.estimators.geometric.scanning import Scanner
from surrogate_rare.randomness import Random
from surrogate_rare.result import Status

CPU = torch.device("cpu")


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(1, 6), st.floats(-3, 8), st.integers(-9, 12))
def test_form_is_exact_on_any_plane_at_any_scale(seed, dimension, beta, exponent):
    random = Random(seed, CPU)
    normal = random.normal(dimension)
    normal /= normal.norm()
    limit_state = LimitState(lambda u: 10.0**exponent * (beta - u @ normal), dimension)
    found = FORM().estimate(limit_state, budget=2000, random=random)
    assert found.probability == pytest.approx(norm.sf(beta), rel=1e-3, abs=0)
    assert found.interval is None


@pytest.mark.parametrize("curvatures", [(0.3, 0.1), (-0.1, 0.2)])
def test_sorm_on_a_turned_paraboloid(curvatures, stream):
    turn = torch.linalg.qr(stream(3).normal(3, 3)).Q

    def function(u):
        v = u @ turn
        return 7 * (4 - v[:, 0] + v[:, 1:].square() @ v.new_tensor(curvatures) / 2)

    found = SORM().estimate(LimitState(function, 3), budget=2000, random=stream())
    breitung = norm.sf(4) / math.sqrt(np.prod(1 + 4 * np.array(curvatures)))
    assert found.probability == pytest.approx(breitung, rel=0.005)
    x, y = np.meshgrid(*[np.linspace(-8, 8, 161)] * 2)
    shifts = (curvatures[0] * x**2 + curvatures[1] * y**2) / 2
    exact = (norm.sf(4 + shifts) * norm.pdf(x) * norm.pdf(y)).sum() * 0.01
    assert found.probability == pytest.approx(exact, rel=0.04)


def test_overlapping_modes_are_not_counted_twice(stream):
    def function(u):
        return 1.5 - torch.maximum(u[:, 0], 0.6 * u[:, 0] + 0.8 * u[:, 1])

    found = FORM().estimate(LimitState(function, 2), budget=2000, random=stream())
    safe = integrate.quad(lambda x: norm.pdf(x) * norm.cdf((1.5 - 0.6 * x) / 0.8), -9, 1.5)[0]
    assert len(found.design_points) == 2
    assert found.probability == pytest.approx(1 - safe, rel=0.01)


def test_all_four_branches_are_found():
    case = CASES["four-branch-rare"]
    result = sr.estimate(case.problem, "sorm")
    betas = sorted(point.beta for point in result.design_points)
    assert betas == pytest.approx([3.5 + 2**0.5] * 2 + [5, 5], abs=1e-3)
    assert result.probability == pytest.approx(case.reference, rel=0.02)
    assert sr.estimate(case.problem, FORM(max_design_points=1)).n_calls < 20


def test_a_search_cut_short_says_so():
    result = sr.estimate(CASES["hyperbola"].problem, FORM(max_design_points=2))
    assert result.status is Status.UNRELIABLE
    assert "mode may be missing" in result.warnings[0]


@pytest.mark.parametrize("correlation", [0.0, 0.6])
def test_importance_factors_are_by_name_and_in_any_order(correlation):
    inputs = {"load": sr.Normal(mean=1, std=3), "fixed": 2.0, "wind": sr.Normal(mean=0, std=4)}
    problem = sr.Problem(
        lambda x: x.sum(axis=1), inputs, fails_above=25, correlation={("load", "wind"): correlation}
    )
    factors = sr.estimate(problem, "form").details["importance_factors"]
    assert factors == pytest.approx({"load": 0.36, "wind": 0.64}, abs=1e-3)


@settings(max_examples=15)
@given(st.lists(st.floats(2.1, 3), min_size=1, max_size=4), st.floats(-6, -2), st.booleans())
def test_every_stretch_of_a_line_is_summed(gaps, first, flipped):
    roots, sign = first + np.cumsum([0, *gaps]), -1 if flipped else 1
    limit_state = LimitState(lambda u: sign * (u.new_tensor(roots) - u).prod(1), 1)
    scanner = Scanner(Metered(limit_state, 10**4), Random(0, CPU), 2.0, rays=False)
    masses, _ = scanner.measure(torch.zeros(3, 1).double(), torch.ones(1).double())
    odd = np.diff(norm.cdf([*roots, np.inf]))[::2].sum()
    assert float(masses.median()) == pytest.approx(1 - odd if flipped else odd, rel=5e-3)


def ring(u):
    return (u.norm(dim=1) - 4).abs() - 0.2


def pass_fail_ring(u):
    return ring(u).sign()


@pytest.mark.parametrize(
    ("method", "function"),
    [
        (LineSampling(direction=[1, 0]), ring),
        (DirectionalSampling(), pass_fail_ring),
        (AdaptiveDirectionalSampling(), ring),
        (AdaptiveDirectionalSampling(), pass_fail_ring),
    ],
)
def test_a_ring_thinner_than_the_grid(method, function, repeat):
    truth = stats.chi.sf(3.8, 2) - stats.chi.sf(4.2, 2)
    if isinstance(method, LineSampling):  # a band, since few parallel lines meet a ring well
        truth, whole = 2 * (norm.sf(3.8) - norm.sf(4.2)), function
        function = lambda u: whole(u[:, :1])  # noqa: E731
    assert repeat(method, function, 2, truth, budget=4000, seeds=5) < 0.35


def test_line_sampling_on_a_paraboloid_in_thirty_dimensions(repeat):
    def function(u):
        return 4 - u[:, 0] + 0.01 * u[:, 1:].square().sum(1)

    truth = stats.chi2(29).expect(lambda square: norm.sf(4 + 0.01 * square))
    assert repeat(LineSampling(), function, 30, truth, budget=2500, seeds=8) < 0.06


def test_adapting_the_directions_beats_spreading_them(repeat):
    errors = [
        repeat(method, lambda u: 4.5 - u[:, 0], 4, norm.sf(4.5), budget=3000, seeds=10)
        for method in (DirectionalSampling(), AdaptiveDirectionalSampling())
    ]
    assert errors[1] < errors[0] / 1.5


def test_line_sampling_warns_of_modes_in_other_directions():
    result = sr.estimate(CASES["four-branch-rare"].problem, "line", budget=1000)
    assert result.status is Status.UNRELIABLE
    assert "other directions" in " ".join(result.warnings)


def printed(digits):
    return lambda y: np.array([float(f"{each:.{digits - 1}e}") for each in y])


@pytest.mark.parametrize("method", ["form", "sorm", FORM(max_design_points=1)])
@pytest.mark.parametrize(
    "spoil",
    [
        printed(4),
        printed(6),
        lambda y: printed(5)(y) / 3 * 3.0001,
        lambda y: y + 1e-4 * np.sin(1e9 * y),
    ],
    ids=["four-digits", "six-digits", "converted", "noise"],
)
def test_differences_outgrow_rounding_and_noise(method, spoil):
    inputs = {name: stats.lognorm(std) for name, std in zip("abc", (0.1, 0.2, 0.2), strict=True)}
    problem = sr.Problem(lambda x: spoil(x.prod(axis=1)), inputs, fails_above=3)
    result = sr.estimate(problem, method)
    assert result.probability == pytest.approx(norm.sf(math.log(3) / 0.3), rel=0.06)
    assert result.status is Status.APPROXIMATE and result.details["step"] > 1e-4


def test_a_smooth_output_keeps_the_short_step_even_with_a_kink_at_the_origin():
    assert "step" not in sr.estimate(CASES["four-branch"].problem, "form").details
