import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import surrogate_rare as sr
from surrogate_rare.inputs.marginal import as_marginal
from surrogate_rare.inputs.space import InputSpace

TWO_PARAMETER = [sr.Normal, sr.LogNormal, sr.Uniform, sr.Gumbel, sr.Weibull, sr.Gamma]


def physical(law, z):
    u = torch.tensor(np.reshape(z, (-1, 1)), dtype=torch.float64)
    return InputSpace({"x": law}).to_physical(u).numpy()[:, 0]


def moments(law):
    z, weights = special.roots_hermitenorm(60)
    x, weights = physical(law, z), weights / weights.sum()
    return weights @ x, np.sqrt(weights @ (x - weights @ x) ** 2)


@pytest.mark.parametrize("family", [*TWO_PARAMETER, sr.Exponential])
@given(mean=st.floats(1e-3, 1e6), cov=st.floats(0.02, 0.8))
def test_a_law_has_the_moments_it_was_given(family, mean, cov):
    assert moments(family(mean=mean, cov=cov)) == pytest.approx((mean, mean * cov), rel=1e-5)


def test_beta_has_the_moments_it_was_given():
    assert moments(sr.Beta(mean=3, std=0.5, low=2, high=7)) == pytest.approx((3, 0.5), rel=1e-6)


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        (sr.LogNormal(log_mean=1, log_std=0.3), stats.lognorm(0.3, scale=np.e)),
        (sr.Uniform(low=-1, high=4), stats.uniform(-1, 5)),
        (sr.Gumbel(location=3, scale=2), stats.gumbel_r(3, 2)),
        (sr.Weibull(shape=2, scale=5, low=1), stats.weibull_min(2, 1, 5)),
        (sr.Gamma(shape=3, scale=0.5), stats.gamma(3, scale=0.5)),
        (sr.Beta(alpha=2, beta=5), stats.beta(2, 5)),
        (sr.Exponential(rate=4), stats.expon(scale=0.25)),
        (sr.Exponential(mean=4), stats.expon(scale=4)),
        (sr.Truncated(sr.Normal(mean=1, std=2), low=0, high=9), stats.truncnorm(-0.5, 4, 1, 2)),
        (sr.Truncated(stats.norm(), low=8), stats.truncnorm(8, np.inf)),
        (stats.Normal(mu=2, sigma=3), stats.norm(2, 3)),
        (stats.triang(0.3), stats.triang(0.3)),
    ],
)
def test_quantiles_agree_with_scipy(law, reference):
    z = np.linspace(-4.01, 4.01, 57)
    assert physical(law, z) == pytest.approx(reference.ppf(special.ndtr(z)), rel=1e-7, abs=1e-12)


TAIL = special.ndtr(-9.0)


@pytest.mark.parametrize(
    ("law", "lower", "upper"),
    [
        (sr.Exponential(rate=1), TAIL, -np.log(TAIL)),
        (sr.Gumbel(location=0, scale=1), -np.log(-np.log(TAIL)), -np.log(TAIL)),
        (sr.Weibull(shape=2, scale=1), TAIL**0.5, (-np.log(TAIL)) ** 0.5),
        (sr.LogNormal(log_mean=0, log_std=1), np.exp(-9), np.exp(9)),
        (stats.cauchy(), -1 / (np.pi * TAIL), 1 / (np.pi * TAIL)),
        # SciPy has no survival function for this one, whose case b = 0 is Rayleigh's law.
        (stats.rice(0), (2 * TAIL) ** 0.5, (-2 * np.log(TAIL)) ** 0.5),
        (sr.Truncated(stats.expon(), low=2), 2.0, 2 - np.log(TAIL)),
    ],
    ids=lambda value: "" if isinstance(value, float) else str(getattr(value, "dist", value))[:40],
)
def test_both_tails_are_accurate_at_nine_standard_deviations(law, lower, upper):
    assert physical(law, [-9.0, 9.0]) == pytest.approx([lower, upper], rel=1e-6, abs=0)


def test_the_map_goes_on_beyond_its_table():
    expected = -special.log_ndtr(-15.0)
    assert physical(sr.Exponential(rate=1), [15.0]) == pytest.approx(expected, rel=1e-9)


GUMBEL_AND_GAMMA = InputSpace({"a": sr.Gumbel(mean=5, std=2), "k": 3, "b": stats.gamma(0.4)})


@given(st.lists(st.floats(-9, 9), min_size=2, max_size=2))
def test_the_map_inverts(u):
    x = GUMBEL_AND_GAMMA.to_physical(torch.tensor([u], dtype=torch.float64)).numpy()
    assert x[0, 1] == 3
    assert GUMBEL_AND_GAMMA.to_standard(x)[0] == pytest.approx(u, abs=1e-7)


def test_a_kernel_density_matches_scipys_even_across_a_gap():
    data = np.random.default_rng(0).normal(size=60) + np.repeat([0, 12], 30)
    law = sr.KernelDensity(data, bandwidth=0.4)
    reference = stats.gaussian_kde(data, 0.4 / data.std(ddof=1))
    z = np.array([-3, -0.5, -0.001, 0.002, 1, 3])
    masses = [reference.integrate_box_1d(-np.inf, x) for x in physical(law, z)]
    assert masses == pytest.approx(special.ndtr(z), rel=1e-6)
    far = physical(law, [9.0])[0]
    tail = integrate.quad(lambda x: reference(x)[0], far, far + 3, epsabs=0)[0]
    assert tail == pytest.approx(TAIL, rel=1e-5, abs=0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sr.LogNormal(1, 0.2), "need their names"),
        (lambda: sr.LogNormal(mean=1, log_std=0.2), "log_mean with log_std"),
        (lambda: sr.Gumbel(mean=1, std=1, cov=1), "mean with std or cov"),
        (lambda: sr.Weibull(shape=2), "shape with scale"),
        (lambda: sr.Normal(mean=0, std=0), "std must be positive"),
        (lambda: sr.Normal(mean=0, std=-1), "std must be positive"),
        (lambda: sr.Normal(mean=0, cov=0.1), "Give std"),
        (lambda: sr.Normal(mean="3", std=1), "mean must be a finite number"),
        (lambda: sr.LogNormal(mean=-1, std=1), "mean .* must be above"),
        (lambda: sr.Uniform(low=2, high=1), "high .* must be above low"),
        (lambda: sr.Beta(mean=0.5, std=0.6), "largest std"),
        (lambda: sr.Truncated(stats.expon(), high=-1), "no probability"),
        (lambda: sr.KernelDensity([1, 1]), "not all the same"),
        (lambda: InputSpace({"load": stats.norm(0, -1)}), "'load' .* must be positive"),
        (lambda: InputSpace({"load": stats.poisson}), "'load' must be a continuous"),
        (lambda: InputSpace({"load": sr.Normal}), "'load' must be a continuous"),
        (lambda: InputSpace({"load": stats.norm([0, 1])}), "'load' has array parameters"),
        (lambda: InputSpace({"load": 3.0}), "nothing uncertain"),
    ],
)
def test_bad_parameters_are_named(build, message):
    with pytest.raises(sr.InputError, match=message):
        build()


NORMAL = stats.Normal()
WORST_OF_FIVE = stats.norm.ppf(TAIL**0.2), stats.norm.isf(TAIL / 5)


@pytest.mark.parametrize(
    ("make", "ends"),
    [
        (lambda: stats.truncate(NORMAL, ub=1), (stats.norm.ppf(TAIL * stats.norm.cdf(1)), 1)),
        (lambda: stats.abs(NORMAL), (TAIL * (np.pi / 2) ** 0.5, stats.norm.isf(TAIL / 2))),
        (lambda: 2 * stats.exp(NORMAL), 2 * np.exp([-9, 9])),
        (lambda: stats.order_statistic(NORMAL, r=5, n=5), WORST_OF_FIVE),
        (lambda: stats.fisk(3), (TAIL ** (1 / 3), TAIL ** (-1 / 3))),  # its own sf is 1 - cdf
    ],
    ids=["truncate", "abs", "exp", "order_statistic", "fisk"],
)
def test_scipys_derived_laws_are_right_far_into_both_tails(make, ends):
    law = as_marginal("x", make())
    x = law.from_standard(np.array([-9.0, 9.0]))
    assert x == pytest.approx(ends, rel=1e-6, abs=0)
    assert np.abs(law.to_standard(x)).min() > 8  # finite, even where x rounds to a bound


def test_a_rare_mode_far_in_a_tail_is_kept():
    law = stats.Mixture([NORMAL, stats.Normal(mu=30, sigma=0.1)], weights=[1 - 1e-8, 1e-8])
    assert physical(law, [stats.norm.isf(0.5e-8)]) == pytest.approx(30, rel=1e-6)


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="came with SciPy 1.16")
def test_a_conditional_law_cannot_be_discrete():
    count = sr.Conditional(lambda a: stats.Binomial(n=4, p=0.5))
    with pytest.raises(sr.InputError, match="'n' must be a continuous"):
        InputSpace({"a": stats.norm(), "n": count})
