"""Against each family's textbook formula, worked to 200 digits."""

import itertools

import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import surrogate_rare as sr
from surrogate_rare.copulas import Clayton, Frank, Gaussian, Gumbel, Student

ABC = ["a", "b", "c"]
PAIRS = {("a", "b"): 0.5, ("b", "c"): -0.3}
FAR = np.array(list(itertools.product([-8, 0.3, 8], repeat=3)))

FORMULAS = {
    Clayton: lambda h, v: (sum(each**-h for each in v) - len(v) + 1) ** (-1 / h),
    Gumbel: lambda h, v: mpmath.exp(-(sum((-mpmath.log(each)) ** h for each in v) ** (1 / h))),
    Frank: lambda h, v: (
        -mpmath.log1p(
            mpmath.fprod(mpmath.expm1(-h * each) for each in v) / mpmath.expm1(-h) ** (len(v) - 1)
        )
        / h
    ),
}


def tied(copula, u):
    return copula.tied(torch.as_tensor(u, dtype=torch.float64)).numpy()


def score(below):
    return stats.norm.ppf(float(below)) if below < 0.5 else stats.norm.isf(float(1 - below))


def slope(copula, v, count):
    """The mixed derivative of the distribution function by its first `count` arguments."""
    total = 0
    for sides in itertools.product((1, -1), repeat=count):
        steps = [side * 1e-15 * min(each, 1 - each) for side, each in zip(sides, v, strict=False)]
        moved = [each + step for each, step in itertools.zip_longest(v, steps, fillvalue=0)]
        total += (
            FORMULAS[type(copula)](mpmath.mpf(copula.theta), moved) / mpmath.fprod(steps) / 2**count
        )
    return total


@pytest.mark.parametrize(
    "copula",
    [Clayton(ABC, 2), Gumbel(ABC, 1.7), Frank(ABC, 6), Frank(ABC[:2], -5), Frank(ABC[:2], 70)],
    ids=lambda each: f"{type(each).__name__}{each.theta}",
)
@mpmath.workdps(200)
def test_archimedean_maps_and_densities_at_eight_standard_deviations(copula):
    size = len(copula.names)
    u = np.unique(FAR[:, :size], axis=0)
    z, densities = tied(copula, u), []
    for row, scores in zip(u, z, strict=True):
        v = [mpmath.ncdf(each) for each in scores]
        found = [
            score(slope(copula, v[: k + 1], k) / slope(copula, v[:k], k)) for k in range(1, size)
        ]
        assert [scores[0], *found] == pytest.approx(row, abs=1e-7)
        densities.append(float(mpmath.log(slope(copula, v, size))))
    assert np.ptp(copula.log_density(torch.from_numpy(z)).numpy() - densities) < 1e-6


def test_student_at_eight_standard_deviations():
    copula, u = Student({("a", "b"): 0.5}, df=4), FAR[:, :2]
    z = tied(copula, u)
    a, b = (np.sign(z) * stats.t.isf(stats.norm.sf(abs(z)), 4)).T
    given_a = (b - 0.5 * a) / np.sqrt((4 + a**2) * 0.75 / 5)
    assert np.sign(given_a) * stats.norm.isf(stats.t.sf(abs(given_a), 5)) == pytest.approx(
        u[:, 1], abs=1e-7
    )
    joint = stats.multivariate_t(shape=[[1, 0.5], [0.5, 1]], df=4).logpdf(np.c_[a, b])
    exact = joint - stats.t.logpdf(a, 4) - stats.t.logpdf(b, 4)
    assert np.ptp(copula.log_density(torch.from_numpy(z)).numpy() - exact) < 1e-6


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.sampled_from([Clayton, Gumbel, Frank]), st.floats(1e-3, 0.95), st.integers(2, 12))
def test_the_map_can_be_undone(family, tau, size):
    copula = family([f"x{i}" for i in range(size)], tau=tau)
    u = torch.from_numpy(np.random.default_rng(size).uniform(-8, 8, (40, size)))
    z = copula.tied(u)
    assert z.isfinite().all()
    inside = (z.abs() < 20).all(1)
    assert copula.untied(z)[inside] == pytest.approx(u[inside], abs=1e-6)


@pytest.mark.parametrize(
    "copula",
    [
        Gaussian({("a", "c"): 0.4, ("a", "b"): 0}, rank="kendall"),
        Student({("a", "b"): 0.1, ("a", "c"): 0.4}, df=4, rank="kendall"),
        Clayton(ABC, tau=0.4, tail="upper"),
        Gumbel(ABC, tau=0.4),
        Frank(ABC, tau=0.4),
    ],
    ids=lambda each: type(each).__name__,
)
def test_ranks_and_tails_are_as_stated(copula):
    problem = sr.Problem(None, dict.fromkeys("cba", stats.norm()), fails_above=0, copula=copula)
    c, _, a = sr.design.sobol(problem, 4096).T
    assert stats.kendalltau(a, c).statistic == pytest.approx(0.4, abs=0.01)
    assert stats.kstest(c, "norm").pvalue > 0.01
    # Given that the first is beyond eight standard deviations, how often the other is too.
    shares = stats.qmc.Sobol(3, rng=0).random(4096)
    u = np.c_[stats.norm.isf(stats.norm.sf(8) * shares[:, 0]), stats.norm.ppf(shares[:, 1:])]
    other = copula.names.index("c")
    found = [(side * tied(copula, side * u)[:, other] > 8).mean() for side in (-1, 1)]
    assert found == pytest.approx(copula.tail_dependence, abs=0.01)


def test_spearman():
    u = stats.norm.ppf(stats.qmc.Sobol(2, rng=0).random(4096))
    z = tied(Gaussian({("a", "b"): 0.6}, rank="spearman"), u)
    assert stats.spearmanr(z).statistic == pytest.approx(0.6, abs=0.003)


def test_derivatives_keep_the_copula():
    inputs, copula = dict.fromkeys(ABC, stats.t(4)), Student(PAIRS, df=4)
    problem = sr.Problem(lambda x: x.sum(1), inputs, fails_above=3, copula=copula)
    result = sr.estimate(problem, "monte-carlo", budget=100_000)
    total = stats.t(4, scale=np.sqrt(3.4))
    assert result.probability == pytest.approx(total.sf(3), rel=0.04)
    found = sr.sensitivity.probability_derivatives(result)["mean"]
    assert found == pytest.approx(dict.fromkeys(ABC, total.pdf(3)), rel=0.12)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Student(PAIRS, df=0), "df must be at least 1"),
        (lambda: Student(PAIRS, df=4, rank="spearman"), "rank of Student"),
        (lambda: Gaussian({("a", "b"): 1}), "strictly between"),
        (lambda: Gaussian({("a", "b"): 0.9, ("b", "c"): 0.9}), "contradict"),
        (lambda: Gaussian({}), "needs a pair"),
        (lambda: Clayton(ABC, -1), "theta must be above 0"),
        (lambda: Clayton("ab", 1), "names must list"),
        (lambda: Clayton(ABC, 1, tau=0.3), "either theta or"),
        (lambda: Gumbel(ABC, 1), "theta must be above 1"),
        (lambda: Gumbel(ABC, 2, tail="uper"), "Did you mean 'upper'"),
        (lambda: Frank(ABC, tau=-0.3), "tau must be above 0"),
        (lambda: Frank(["a", "d"], 2), "input in copula: 'd'"),
        (lambda: [Frank(ABC, 2), Gumbel(ABC[:2], 2)], "'a' is also in"),
        (lambda: Frank, "copula must be one of"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(sr.InputError, match=message):
        sr.Problem(None, dict.fromkeys(ABC, stats.norm()), fails_above=0, copula=build())
