import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import surrogate_rare as sr
from surrogate_rare.inputs.space import InputSpace

NORMAL = stats.norm()


def pearson(space):
    """By a product Gauss-Hermite rule, which shares nothing with the series that set it."""
    z, weights = special.roots_hermitenorm(40)
    u = torch.cartesian_prod(*[torch.from_numpy(z)] * 2)
    covariance = np.cov(space.to_physical(u).numpy().T, aweights=np.outer(weights, weights).ravel())
    return covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])


SKEWED = {"a": sr.Gumbel(mean=10, std=3), "b": sr.Weibull(mean=2, cov=0.7)}


@given(st.floats(-0.8, 0.95))
def test_the_correlation_given_is_the_physical_one(wanted):
    assert pearson(InputSpace(SKEWED, {("a", "b"): wanted})) == pytest.approx(wanted, abs=1e-6)


def test_lognormals_match_the_closed_form():
    inputs = {"a": stats.lognorm(0.5), "b": stats.lognorm(1.0)}
    space = InputSpace(inputs, {("b", "a"): 0.6})
    copula = np.log1p(0.6 * np.sqrt(np.expm1(0.25) * np.expm1(1))) / 0.5
    x = space.to_physical(torch.tensor([[1.0, 0.0]], dtype=torch.float64))
    assert x[0].log().tolist() == pytest.approx([0.5, copula], abs=1e-8)


def test_a_correlation_near_one_gives_a_stable_map():
    law = sr.LogNormal(mean=1, cov=0.3)
    space = InputSpace({"a": law, "b": law}, {("a", "b"): 0.9999})
    u = torch.tensor([[5.0, -5.0], [-2.0, 3.0]], dtype=torch.float64)
    assert space.to_standard(space.to_physical(u).numpy()) == pytest.approx(u.numpy(), abs=1e-5)
    assert pearson(space) == pytest.approx(0.9999, abs=1e-7)


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        ({("e", "f"): -0.9}, r"\('e', 'f'\).* between -0.6449"),  # 1 - pi^2 / 6
        ({("a", "b"): 1.0}, r"\('a', 'b'\).* strictly between"),
        ({("a", "b"): 0.9, ("b", "c"): 0.9, ("a", "c"): -0.9}, r"definite.*\('a', 'b'\)"),
        ({("a", "b"): 0.1, ("b", "a"): 0.2}, "given twice"),
        ({("a", "bb"): 0.1}, "Did you mean 'b'"),
        ({("a", "a"): 0.1}, "two different"),
        ({("a", "heavy"): 0.1}, "'heavy' has no finite variance"),
        (np.eye(6), "maps pairs"),
    ],
)
def test_an_impossible_correlation_names_its_pair(correlation, message):
    inputs = dict.fromkeys("abc", NORMAL) | dict.fromkeys("ef", stats.expon())
    with pytest.raises(sr.InputError, match=message):
        InputSpace(inputs | {"heavy": stats.cauchy()}, correlation)


def test_a_chain_of_conditionals_is_the_rosenblatt_map():
    space = InputSpace(
        {
            "scale": 2.0,
            "height": sr.Exponential(rate=1),
            "period": sr.Conditional(lambda height, scale: sr.Normal(mean=height, std=scale)),
            "gust": sr.Conditional(lambda height: stats.expon(scale=1 + height)),
        }
    )
    u = np.array([[0.3, -1.0, 9.0], [2.0, 0.5, -9.0]])
    height, _, unit_gust = -special.log_ndtr(-u.T)
    x = space.to_physical(torch.from_numpy(u)).numpy()
    expected = [[2, 2], height, height + 2 * u[:, 1], (1 + height) * unit_gust]
    assert pytest.approx(np.array(expected), rel=1e-7, abs=0) == x.T
    assert space.to_standard(x) == pytest.approx(u, abs=1e-7)


def test_a_conditional_may_only_use_earlier_inputs():
    with pytest.raises(sr.InputError, match="listed before 'b'"):
        InputSpace({"a": NORMAL, "b": sr.Conditional(lambda c: stats.norm(c)), "c": NORMAL})


def test_a_conditional_law_that_fails_in_a_tail_is_refused_at_once():
    gust = sr.Conditional(lambda wind: sr.Normal(mean=0, std=0.1 * wind))
    with pytest.raises(sr.InputError, match=r"'gust'.*positive.*Truncated"):
        sr.Problem(None, {"wind": sr.Normal(mean=10, std=1.5), "gust": gust}, fails_above=1)


def test_a_parent_may_round_to_its_bound():
    later = sr.Conditional(lambda first: sr.Uniform(low=first, high=101))
    inputs = {"first": sr.Uniform(low=100, high=101), "later": later}
    space = sr.Problem(None, inputs, fails_above=1).space
    x = space.to_physical(torch.tensor([[12.0, 0.0]], dtype=torch.float64))
    assert x[0].tolist() == pytest.approx([101, 101])
