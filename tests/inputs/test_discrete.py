import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.inputs.space import InputSpace
from surrogate_rare.randomness import Random
from surrogate_rare.surrogates.base import TrainingData
from surrogate_rare.tensors import CPU

CORNERS = {"ss": 0.05, "tt": 0.9, "ff": 0.05}


def physical(space, u):
    return space.to_physical(torch.as_tensor(u, dtype=torch.float64)).numpy()


@pytest.mark.parametrize(
    "law",
    [stats.poisson(4), stats.binom(20, 0.1), stats.geom(0.2), stats.poisson(1e4, loc=0.5)],
    ids=lambda law: law.dist.name,
)
def test_a_count_has_scipys_tails(law):
    z = np.linspace(-8, 8, 161) + 1e-3
    x = physical(InputSpace({"n": law}), z[:, None])[:, 0]
    low, high = z < 0, z > 0
    assert (law.cdf(x - 1) <= stats.norm.cdf(z))[low].all()
    assert (stats.norm.cdf(z) <= law.cdf(x))[low].all()
    assert (law.sf(x) <= stats.norm.sf(z))[high].all()
    assert (stats.norm.sf(z) <= law.sf(x - 1))[high].all()


@pytest.mark.parametrize(
    ("law", "chances"),
    [
        (
            stats.Binomial(n=2, p=0.5) if hasattr(stats, "Binomial") else stats.binom(2, 0.5),
            {0: 0.25, 1: 0.5, 2: 0.25},
        ),
        (stats.rv_discrete(values=([1, 2.5], [0.3, 0.7])), {1: 0.3, 2.5: 0.7}),
        (sr.Truncated(stats.zipf(2), high=2), {1: 0.8, 2: 0.2}),
        (sr.Truncated(stats.poisson(3), low=4, high=5), {4: 0.625, 5: 0.375}),
        (sr.Choice([3, 1]), {1: 0.5, 3: 0.5}),
    ],
)
def test_other_ways_to_give_states(law, chances):
    found = InputSpace({"n": law}).laws["n"]
    assert dict(zip(found.values, found.chances, strict=True)) == pytest.approx(chances)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.floats(-12, 0), min_size=2, max_size=9), st.booleans())
def test_each_state_has_its_chance_and_maps_back(powers, as_text):
    chances = 10.0 ** np.array(powers) / (10.0 ** np.array(powers)).sum()
    states = [f"s{i}" if as_text else i / 3 for i in range(len(chances))]
    space = InputSpace({"a": sr.Choice(dict(zip(states, chances, strict=True)))})
    x = space.as_points(states)
    u, edges = space.to_standard(x), np.r_[-np.inf, space.laws["a"].edges, np.inf]
    assert space.columns(physical(space, u))["a"].tolist() == states
    low, high = (edges[edges.searchsorted(u[:, 0]) - side] for side in (1, 0))
    masses = np.where(
        u[:, 0] < 0, *(s * (stats.norm.cdf(s * high) - stats.norm.cdf(s * low)) for s in (1, -1))
    )
    assert masses == pytest.approx(chances, rel=1e-6, abs=0)


def test_a_count_keeps_its_pearson_correlation():
    space = InputSpace({"n": stats.poisson(1.5), "a": sr.Gumbel(mean=0, std=1)}, {("n", "a"): 0.6})
    u = torch.from_numpy(np.random.default_rng(0).normal(size=(100_000, 2)))
    x = physical(space, u)
    assert np.corrcoef(x.T)[0, 1] == pytest.approx(0.6, abs=0.01)  # four standard errors
    assert physical(space, space.states.snapped(u)) == pytest.approx(x, abs=1e-9)


def test_text_reaches_every_kind_of_function():
    seen = []

    def of_arrays(x):
        seen.extend(x[:, 0])
        assert set(x[:, 2]) == {"cold"}
        return np.exp(x[:, 1]) * np.where(x[:, 0] == "ss", 2, 1)

    def of_one(corner, a, season):
        return np.exp(a) * {"ss": 2, "tt": 1, "ff": 1}[corner] * (season == "cold")

    a = sr.Conditional(lambda corner: sr.Normal(mean=1.0 * (corner == "ff"), std=1))
    inputs = {"corner": sr.Choice(CORNERS), "a": a, "season": "cold"}
    first, second = (
        sr.estimate(sr.Problem(model, inputs, fails_above=4), "monte-carlo", budget=4000)
        for model in (of_arrays, sr.pointwise(of_one))
    )
    exact = stats.norm.sf(np.log([2, 4, 4]) - [0, 0, 1]) @ [0.05, 0.9, 0.05]
    assert first.probability == second.probability == pytest.approx(exact, abs=0.02)
    assert first.points["corner"].tolist() == seen
    assert first.design_points[0].inputs["corner"] in CORNERS
    assert '"season": "cold"' in first.to_json() and "season = cold" in repr(first)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sr.Choice({"a": 0.5, "b": 0.4}), "add up to 0.9"),
        (lambda: sr.Choice({"a": 1.5, "b": -0.5}), "chance of 'b' is negative"),
        (lambda: sr.Choice({"a": 0.5, 1: 0.5}), "all numbers or all text"),
        (lambda: sr.Choice({"a": "half", "b": 0.5}), "chance of 'a'"),
        (lambda: sr.Choice([1, 1]), "twice"),
        (lambda: sr.Choice([]), "values"),
        (lambda: sr.Choice("ss"), "Choice takes"),
        (lambda: sr.Choice(["a\nb", "c"]), "one line"),
        (lambda: InputSpace({"n": stats.poisson(-1)}), "'n' has parameters"),
        (lambda: InputSpace({"n": stats.poisson([1, 2])}), "'n' has array"),
        (lambda: InputSpace({"n": stats.zipf(2)}), "'n'.*Truncated"),
        (lambda: InputSpace({"n": stats.poisson(4)}).to_standard(np.array([[2.5]])), "n = 2.5"),
        (lambda: InputSpace({"c": sr.Choice(CORNERS)}).as_points(["sss"]), "mean 'ss'"),
        (
            lambda: InputSpace({"c": sr.Choice(CORNERS), "a": stats.norm()}, {("c", "a"): 0.3}),
            "'c' is text",
        ),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(sr.InputError, match=message):
        build()


@pytest.mark.parametrize("method", ["form", "sorm", "line", "directional", "importance"])
def test_methods_that_need_a_slope_refuse_before_any_run(method):
    inputs = {"a": stats.norm(), "flaw": stats.bernoulli(1e-3)}
    with pytest.raises(sr.InputError, match="'flaw' is discrete"):
        sr.estimate(sr.Problem(pytest.fail, inputs, fails_above=4), method)


@pytest.mark.parametrize("kind", ["Kriging", "OrdinaryKriging", "SVR"])
def test_a_surrogate_sees_the_state_and_not_the_place_in_it(kind):
    space, random = InputSpace({"c": sr.Choice(CORNERS), "a": stats.norm()}), Random(0, CPU)
    u = space.states.snapped(2 * random.normal(24, 2))
    data = TrainingData(u, u.sum(1).sinh(), 0.0, space.coordinates)
    predictor = getattr(sr.surrogates, kind)().learn(data, None, random)
    usual, edge, other = predictor.mean(
        torch.tensor([[0, 1], [1.6, 1], [1.7, 1]]).double()
    ).tolist()
    assert edge == pytest.approx(usual, abs=1e-6) and abs(other - usual) > 1e-3


def test_designs_balance_the_states():
    inputs = {"corner": sr.Choice(CORNERS), "flaw": stats.bernoulli(1e-3), "a": stats.norm()}

    def counts(x, column):
        return sorted(np.unique(x[:, column], return_counts=True)[1])

    x = sr.design.latin_hypercube(inputs, 12, maximin=True, reach=4)
    assert counts(x, 0) == [4, 4, 4] and counts(x, 1) == [6, 6]
    more = sr.design.extend(inputs, x, 12, reach=4)
    assert counts(more, 0) == [4, 4, 4] and counts(more, 1) == [6, 6]
    assert counts(sr.design.latin_hypercube(inputs, 40), 0) == [2, 2, 36]
    assert len({*map(tuple, sr.design.full_factorial(inputs, levels=4))}) == 3 * 2 * 4
    with pytest.raises(sr.InputError, match="'corner' has 3"):
        sr.design.fractional_factorial(inputs)


def test_sensitivity():
    inputs = {"corner": sr.Choice(["p", "q"]), "idle": stats.bernoulli(0.3), "a": stats.norm()}
    problem = sr.Problem(lambda x: 2.0 * (x[:, 0] == "q") + x[:, 2], inputs, fails_above=3)
    total = sr.sensitivity.sobol(problem, budget=5000)["total"]
    assert total == pytest.approx({"corner": 0.5, "idle": 0, "a": 0.5}, abs=0.05)
    result = sr.estimate(problem, "monte-carlo", budget=20_000)
    distance = sr.sensitivity.failure_drivers(result)["distance"]
    assert distance["idle"] < 0.12 and distance["corner"] > 0.7
    assert np.isnan(sr.sensitivity.probability_derivatives(result)["mean"]["idle"])
    screened = sr.sensitivity.one_at_a_time(problem, step=0.2)
    assert screened["up"]["corner"] == 2 and np.isnan(screened["slope"]["corner"])
    assert screened.warnings[0].startswith("No run had idle = 1,")
    with pytest.raises(sr.InputError, match="'corner' is text"):
        sr.sensitivity.regression(problem)
