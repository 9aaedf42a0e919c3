"""Each reference, recomputed with NumPy and SciPy alone."""

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

from surrogate_rare.cases import CASES


def fails(problem, x):
    return problem.margin(problem.model(x)) < 0


@pytest.mark.parametrize(
    "name", ["four-branch", "four-branch-rare", "polynomial-sqrt", "hyperbola", "rastrigin"]
)
def test_plane_cases_by_a_fine_grid(name):
    case, rng = CASES[name], np.random.default_rng(0)
    axis, step = np.linspace(-7.5, 7.5, 1500, retstep=True)
    x = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    x += step * (rng.random(x.shape) - 0.5)  # so that the grid cannot line up with an edge
    density = np.exp(-(x[fails(case.problem, x)] ** 2).sum(1) / 2) / (2 * np.pi)
    assert density.sum() * step**2 == pytest.approx(case.reference, rel=0.004)


@pytest.mark.parametrize(
    ("name", "exact", "safe", "failing"),
    [
        ("identity", stats.norm.sf(5), [4.99], [5.01]),
        ("exponential-sum-20", stats.gamma(20).cdf(8.951), [0.4476] * 20, [0.4475] * 20),
        (
            "miss-distance-12",
            stats.ncx2(2, 4).cdf(0.05**2),
            np.repeat([2, 0.051], 6) / 6**0.5,
            np.repeat([2.049, 0], 6) / 6**0.5,
        ),
        (
            "watermarking-cone",
            stats.f(1, 19).sf(19 * 0.95**2 / (1 - 0.95**2)),
            [3.04, 1] + [0] * 18,
            [-3.05, 1] + [0] * 18,
        ),
    ],
)
def test_closed_forms(name, exact, safe, failing):
    assert CASES[name].reference == pytest.approx(exact, rel=1e-3)
    assert fails(CASES[name].problem, np.array([safe, failing])).tolist() == [False, True]


@pytest.mark.parametrize(
    "name", ["lognormal-sum-40", *(f"polynomial-product-{d}" for d in (5, 20, 50, 200))]
)
def test_sums_by_convolution(name):
    problem = CASES[name].problem
    d, law = problem.space.dimension, problem.inputs["x1"].law
    z, dz = np.linspace(-8, 8, 400_001, retstep=True)
    terms = problem.model(law.isf(special.ndtr(-z))[:, None])
    step = problem.threshold / 20_000
    cell, part = np.divmod((terms - terms.min()) / step, 1)
    mass, cell = stats.norm.pdf(z) * dz, cell.astype(int)
    one = np.bincount(cell, mass * (1 - part), 2**18) + np.bincount(cell + 1, mass * part, 2**18)
    total = np.fft.irfft(np.fft.rfft(one) ** d)
    sums = d * terms.min() + step * (np.arange(2**18) + 0.5)
    tail = 1 - np.interp(problem.threshold, sums, total.cumsum())
    assert tail == pytest.approx(CASES[name].reference, rel=0.003)


@pytest.mark.parametrize("name", ["shaft", "oscillator", "oscillator-rare", "damped-oscillator"])
def test_structures_by_importance_sampling(name):
    problem, rng = CASES[name].problem, np.random.default_rng(0)
    laws, d = [each.law for each in problem.inputs.values()], problem.space.dimension

    def margin(u):
        tails = special.ndtr(-np.atleast_2d(u)).T
        return problem.model(
            np.column_stack([law.isf(q) for law, q in zip(laws, tails, strict=True)])
        )

    constraint = {"type": "ineq", "fun": lambda u: -margin(u)}
    centre = optimize.minimize(lambda u: u @ u, np.zeros(d), constraints=constraint).x
    u = centre + rng.normal(size=(400_000, d))
    terms = (margin(u) < 0) * np.exp(centre @ centre / 2 - u @ centre)
    error = terms.std() / len(terms) ** 0.5
    assert error < 0.02 * terms.mean()
    assert terms.mean() == pytest.approx(CASES[name].reference, abs=4 * error)


def test_the_hyperbola_by_its_bessel_integral():
    exact = 2 / np.pi * integrate.quad(special.k0, 12.5, 60, epsabs=0)[0]
    assert CASES["hyperbola"].reference == pytest.approx(exact, rel=1e-4)
