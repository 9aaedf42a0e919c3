"""The forms in which a model gives its gradient, the journal's record of it, and the checks."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.inputs.chain_rule import standard_slopes
from surrogate_rare.simulators.evaluator import Evaluator
from surrogate_rare.simulators.gradient_checks import Pairs, missing_gradients, telling_step
from surrogate_rare.tensors import CPU, to_numpy, to_tensor

INPUTS = {"a": stats.norm(), "b": stats.norm()}
X = np.array([[1.0, 2.0], [3.0, 5.0], [7.0, 11.0]])
SLOPES = X[:, ::-1]


def product(x):
    return x[:, 0] * x[:, 1], x[:, ::-1]


def runs_of(model, inputs=INPUTS, x=X, **options):
    with Evaluator(sr.Problem(model, inputs, fails_above=1), budget=None, **options) as evaluator:
        evaluator.run_all(x)
        return evaluator.runs


@pytest.mark.parametrize(
    "model",
    [
        sr.with_gradient(product),
        sr.with_gradient(lambda x: [x.prod(1), {"b": x[:, 0], "a": x[:, 1]}]),
        sr.with_gradient(lambda x: ({"y": x.prod(1)}, {"y": x[:, ::-1]})),
        sr.with_gradient(sr.pointwise(lambda a, b: (a * b, [b, a]))),
        sr.pointwise(sr.with_gradient(lambda a, b: (a * b, {"a": b, "b": a}))),
    ],
)
def test_each_form_gives_the_same_runs(model):
    with ThreadPoolExecutor(2) as pool:
        runs = runs_of(model, executor=pool, workers=2)
    assert runs.flat[:, 0].tolist() == [2, 15, 77]
    assert runs.gradients[:, 0].tolist() == SLOPES.tolist()


@pytest.mark.parametrize(
    "gradient", [SLOPES.T, SLOPES[:, 0], None, "no", SLOPES * np.inf, [[1], []]]
)
def test_a_gradient_that_cannot_be_read_costs_no_value(gradient):
    runs = runs_of(sr.with_gradient(lambda x: (x.prod(1), gradient)))
    assert (runs.y.tolist(), runs.crashes) == ([2, 15, 77], {})
    (warning,) = missing_gradients(runs, sr.Problem(None, INPUTS, fails_above=1).space)
    assert "3 of 3 runs gave no gradient" in warning


def test_an_output_may_lack_its_gradient():
    model = sr.with_gradient(lambda x: ({"y": x.prod(1), "x": x}, {"x": [np.eye(2)] * len(x)}))
    runs = runs_of(model)
    assert np.isnan(runs.gradients[:, 0]).all()
    assert runs.gradients[1, 1:].tolist() == [[1, 0], [0, 1]]


def test_the_journal_replays_gradients_and_moves_them_with_their_inputs(tmp_path):
    model = sr.with_gradient(sr.pointwise(lambda a, b: (a * b, {"a": b, "b": a})))
    runs_of(model, journal=tmp_path / "runs")
    journal = sr.Journal(tmp_path / "runs", read_only=True)  # so that nothing can run again
    runs = runs_of(model, dict(reversed(INPUTS.items())), X[:, ::-1], journal=journal)
    assert runs.gradients[:, 0].tolist() == X.tolist()

    other = sr.with_gradient(sr.pointwise(lambda a, b: (a + b, [1, 1])))
    with pytest.raises(sr.InputError, match="another model"):
        runs_of(other, journal=tmp_path / "runs")


def test_slopes_pass_through_fields_copulas_conditionals_and_constants():
    field = sr.RandomField(np.linspace(0, 1, 5), sr.LogNormal(mean=2, std=0.5), length=0.5, terms=3)
    inputs = {
        "k": field,
        "c": 3.0,
        "a": stats.gumbel_r(),
        "b": stats.uniform(1, 2),
        "e": sr.Conditional(lambda b: stats.norm(b, 0.1 * b)),
    }
    weights = np.arange(1.0, 10)
    model = sr.with_gradient(lambda x: (np.sin(x) @ weights, np.cos(x) * weights))
    problem = sr.Problem(
        model, inputs, fails_above=1, copula=sr.copulas.Clayton(["a", "b"], tau=0.4)
    )
    space, u = problem.space, np.random.default_rng(0).normal(size=(2, 6))

    def run(u):
        with Evaluator(problem, budget=None) as evaluator:
            return evaluator.run_all(to_numpy(space.to_physical(to_tensor(u, CPU))))

    differences = [(run(u + 1e-3 * each).y - run(u - 1e-3 * each).y) / 2e-3 for each in np.eye(6)]
    found = standard_slopes(space, u, run(u).gradients)[:, 0]
    np.testing.assert_allclose(found, np.transpose(differences), rtol=1e-3, atol=1e-4)


def verdict(function, gradient, points):
    moves = np.array([telling_step(gradient(x)[None], k) for k, x in enumerate(points)])
    rises = np.array(
        [function(x + move) - function(x) for x, move in zip(points, moves, strict=True)]
    )
    ends = np.array(
        [[gradient(x), gradient(x + move)] for x, move in zip(points, moves, strict=True)]
    )
    return Pairs(moves, rises, ends).fault(["a", "b", "c", "d"])


@pytest.mark.parametrize(
    ("slip", "words"),
    [
        (lambda g: -g, "its sign is wrong"),
        (lambda g: g * 1000, "it would have to be multiplied by 0.001"),
        (lambda g: g[::-1], "reverse order"),
        (lambda g: g[[0, 2, 1, 3]], "for b and c are in the wrong order"),
        (lambda g: g * [1, 1, 0.001, 1], "the slope for c would have to be multiplied by 1e+03"),
        (lambda g: g * [-1, 1, 1, 1], "the slope for a has the wrong sign"),
        (lambda g: g[[1, 2, 3, 0]], "check its sign, its units and the order"),
        (lambda g: 0 * g, "check its sign, its units and the order"),
    ],
)
def test_a_slip_is_named(slip, words):
    rates, points = np.array([0.5, -0.3, 0.8, 0.2]), np.random.default_rng(0).normal(size=(3, 4))
    fault = verdict(
        lambda x: np.exp(rates * x).sum(), lambda x: slip(rates * np.exp(rates * x)), points
    )
    assert words in fault


@given(st.integers(0, 10**6))
def test_a_right_gradient_passes_even_across_a_kink(seed):
    planes, points = np.random.default_rng(seed).normal(size=(2, 3, 4))
    near_the_kinks = 0.01 * points
    assert not verdict(
        lambda x: (planes @ x).max(), lambda x: planes[(planes @ x).argmax()], near_the_kinks
    )


def test_a_command_is_told_where_its_gradient_goes():
    with pytest.raises(sr.InputError, match="give the output's rule a gradient"):
        sr.with_gradient(sr.Command(["true"]))
