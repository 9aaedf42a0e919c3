import numpy as np
import pytest
from scipy import integrate, stats

import surrogate_rare as sr
from surrogate_rare.inputs.predictive import FAMILIES

DATA = np.array([98.2, 104.1, 95.7, 101.3, 108.9, 99.4, 92.6, 103.0, 97.1, 105.5, 100.8, 96.3])
# Each family by a location and the logarithm of a scale, in which its prior is flat.
LAWS = {
    "normal": lambda at, s: stats.norm(100 + 100 * at, 100 * s),
    "lognormal": lambda at, s: stats.lognorm(s, scale=100 * np.exp(at)),
    "gumbel": lambda at, s: stats.gumbel_r(100 + 100 * at, 100 * s),
    "gumbel-min": lambda at, s: stats.gumbel_l(100 + 100 * at, 100 * s),
    "weibull": lambda at, s: stats.weibull_min(1 / s, scale=100 * np.exp(at)),
    "gamma": lambda at, s: stats.gamma(s**-2, scale=100 * np.exp(at) * s**2),
}


def test_the_normal_family_gives_students_law_far_out():
    z, law = np.linspace(-9, 9, 37), sr.Fitted(DATA, family="normal")
    t = np.sign(z) * stats.t.isf(stats.norm.sf(abs(z)), 11)
    exact = DATA.mean() + DATA.std(ddof=1) * np.sqrt(13 / 12) * t
    assert law.from_standard(z) == pytest.approx(exact, rel=1e-8)


@pytest.mark.filterwarnings("ignore:overflow")
def test_tails_and_weights_against_a_grid_of_both_parameters():
    scale = np.geomspace(0.005, 3, 120)[:, None]
    place = scale * np.linspace(-6, 6, 161)
    x, evidence = np.array([60.0, 85, 100, 120, 160]), {}
    for family, build in LAWS.items():
        laws = build(place, scale)
        weights = np.exp(sum(laws.logpdf(each) for each in DATA)) * scale
        evidence[family] = weights.sum()
        fitted = sr.Fitted(DATA, family)
        for side in ("cdf", "sf", "pdf"):
            exact = [(weights * getattr(laws, side)(each)).sum() / weights.sum() for each in x]
            found = np.exp(fitted.logpdf(x)) if side == "pdf" else getattr(fitted, side)(x)
            assert found == pytest.approx(exact, rel=1e-4, abs=0), (family, side)
    exact = {family: each / sum(evidence.values()) for family, each in evidence.items()}
    assert sr.Fitted(DATA, list(LAWS)).weights == pytest.approx(exact, rel=2e-3)


@pytest.mark.parametrize("size", [3, 2000])
@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_is_a_law_with_few_data_or_many(family, size):
    law = sr.Fitted(np.random.default_rng(size).gamma(20, size=size), family)
    z = np.linspace(-2.5, 2.5, 2001)
    x = law.from_standard(z)
    assert law.to_standard(x) == pytest.approx(z, abs=1e-8)
    mass = integrate.simpson(np.exp(law.logpdf(x)), x=x)
    assert mass == pytest.approx(stats.norm.cdf(2.5) - stats.norm.cdf(-2.5), rel=1e-4)


def test_the_weights_find_the_family_and_ignore_the_unit():
    data = stats.weibull_min(8).rvs(400, random_state=1)
    assert sr.Fitted(data).weights["weibull"] > 0.99
    assert sr.Fitted(DATA * 1e9).weights == pytest.approx(sr.Fitted(DATA).weights, rel=1e-6)
    assert sr.Fitted(DATA - 100).weights.keys() == {"normal", "gumbel", "gumbel-min"}


def test_the_probability_by_family_is_that_of_a_study_with_that_family():
    def solved(family):
        inputs = {"load": sr.Truncated(sr.Fitted(DATA, family), low=0), "b": stats.norm(0, 3)}
        copula = sr.copulas.Clayton(["b", "load"], 2, tail="upper")
        problem = sr.Problem(lambda x: x.sum(1), inputs, fails_above=135, copula=copula)
        return sr.estimate(problem, "cross-entropy", budget=20_000)

    found = sr.sensitivity.probability_by_family(solved(["normal", "gumbel"]))
    assert found["gumbel"]["load"] > 10 * found["weibull"]["load"]
    for family in ("gumbel", "weibull"):
        assert found[family]["load"] == pytest.approx(solved(family).probability, rel=0.15)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2],), "at least 3"),
        (([1, 2, np.nan],), "finite"),
        ((["a", "b", "c"],), "list of numbers"),
        (([2, 2, 2],), "all the same"),
        ((DATA, "weibul"), "Did you mean 'weibull'"),
        (([0, 1, 2], "lognormal"), "'lognormal' needs positive data"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(sr.InputError, match=message):
        sr.Fitted(*arguments)
