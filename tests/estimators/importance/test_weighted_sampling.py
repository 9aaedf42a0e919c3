"""Monte Carlo and its variants, and every kind of importance sampling."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.stats import norm
from sklearn.linear_model import LinearRegression

import surrogate_rare as sr
from surrogate_rare.estimators import (
    NAIS,
    ConditionalMonteCarlo,
    ControlVariates,
    CrossEntropy,
    ExponentialTwisting,
    ImportanceSampling,
    MonteCarlo,
    StratifiedSampling,
)
from surrogate_rare.estimators.base import LimitState
from surrogate_rare.estimators.importance.adaptive import FAMILIES
from surrogate_rare.estimators.importance.families import fit_kernels
from surrogate_rare.estimators.weighing import KEPT_FAILURES, Tally
from surrogate_rare.randomness import Random
from surrogate_rare.result import Status

STANDARD = sr.Normal(mean=0, std=1)
CPU = torch.device("cpu")


def plane(beta):
    return lambda u: beta - u.sum(1) / u.shape[1] ** 0.5


def two_sides(u):
    return 4 - u[:, 0].abs()


@pytest.mark.parametrize("sampling", ["sobol", "halton", "latin-hypercube", "antithetic"])
def test_designs_are_unbiased_and_beat_independent_draws(sampling, repeat):
    truth = norm.sf(0.1)
    error = repeat(MonteCarlo(sampling=sampling), plane(0.1), 2, truth, budget=1024, seeds=30)
    assert error < 0.9 * math.sqrt((1 - truth) / truth / 1024)


@pytest.mark.parametrize(
    ("options", "beta", "most_error"),
    [
        ({"allocation": "proportional", "direction": [1, 1]}, 1.0, 0.035),  # Monte Carlo: 5.1 %
        ({"direction": [1, 1]}, 5.0, 0.06),
        ({}, 5.0, 0.4),
    ],
)
def test_stratified_sampling(options, beta, most_error, repeat):
    method = StratifiedSampling(**options)
    assert repeat(method, plane(beta), 2, norm.sf(beta), budget=2000, seeds=12) < most_error


@pytest.mark.parametrize(
    "method",
    [
        ImportanceSampling(),
        ImportanceSampling(scale=2.5),
        ImportanceSampling(shift=[[4, 0, 0], [-4, 0, 0]]),
        CrossEntropy(),
        CrossEntropy(family="laplace"),
        CrossEntropy(family="mixture"),
        NAIS(),
        NAIS(kernel="laplace"),
    ],
    ids=repr,
)
def test_two_modes_without_bias(method, repeat):
    # With small stages, one Gaussian now and then settles on one side, at a cost in variance.
    budget = 10_000 if method == CrossEntropy() else 3000
    assert repeat(method, two_sides, 3, 2 * norm.sf(4), budget=budget, seeds=15) < 0.25


def test_mean_translation_has_the_variance_of_theory(repeat):
    method = ImportanceSampling(shift=[4], defensive=0)
    error = repeat(method, plane(4), 1, norm.sf(4), budget=500, seeds=150)
    theory = math.sqrt((math.exp(16) * norm.sf(8) / norm.sf(4) ** 2 - 1) / 500)
    assert error == pytest.approx(theory, rel=4 / math.sqrt(300))


def test_sampling_round_one_mode_still_finds_the_other(repeat):
    repeat(ImportanceSampling(shift=[4, 0]), two_sides, 2, 2 * norm.sf(4), budget=6000)


def test_degenerate_weights_are_warned_of(stream):
    method = ImportanceSampling(shift=[2.0] * 10)
    found = method.estimate(LimitState(lambda u: 3 - u[:, 0], 10), budget=1000, random=stream())
    assert found.status is Status.UNRELIABLE
    assert "degenerate" in found.warnings[0]


def test_draws_that_all_fail_do_not_make_failure_certain(stream):
    method = ImportanceSampling(shift=[9], defensive=0)
    found = method.estimate(LimitState(plane(3), 1), budget=500, random=stream())
    assert found.probability < 0.01
    assert found.status is Status.UNRELIABLE


def test_a_density_in_physical_units_may_spill_over_the_input_s_range():
    inputs = {"wear": sr.Uniform(low=0, high=1), "load": sr.Exponential(rate=1)}
    problem = sr.Problem(lambda x: x.sum(axis=1), inputs, fails_above=15)
    density = {"wear": stats.norm(0.7, 0.5), "load": stats.expon(14, 1.2)}
    result = sr.estimate(problem, ImportanceSampling(density=density), budget=5000)
    assert result.probability == pytest.approx(math.exp(-15) * (math.e - 1), rel=0.06)
    assert 0 <= result.points["wear"].min() < result.points["wear"].max() <= 1


def test_a_warm_start_needs_fewer_stages(stream):
    cold = CrossEntropy().estimate(LimitState(plane(5), 4), budget=5000, random=stream())
    method = CrossEntropy(start=cold.proposal)
    warm = method.estimate(LimitState(plane(5.1), 4), budget=1000, random=stream(1))
    assert warm.details["n_stages"] == 1 < cold.details["n_stages"]
    assert warm.probability == pytest.approx(norm.sf(5.1), rel=0.3)


def test_twisting_a_sum_gives_cramer_s_rate():
    inputs = {f"x{i}": sr.Exponential(rate=1) for i in range(5)}
    problem = sr.Problem(lambda x: x.sum(axis=1), inputs, fails_above=25)
    result = sr.estimate(problem, ExponentialTwisting(), budget=6000)
    assert result.details["twist"] == pytest.approx(1 - 1 / 5, rel=0.01)
    assert result.details["rate"] == pytest.approx(5 * (5 - 1 - math.log(5)), rel=0.01)
    assert result.probability == pytest.approx(stats.gamma.sf(25, 5), rel=0.25)


def test_twisting_warns_of_a_heavy_tail():
    problem = sr.Problem(lambda x: x[:, 0], {"x": sr.LogNormal(mean=1, cov=1)}, fails_above=30)
    assert "too heavy" in " ".join(
        sr.estimate(problem, "exponential-twisting", budget=500).warnings
    )


@pytest.mark.parametrize("known", [True, False])
def test_a_surrogate_as_control_narrows_the_interval(known):
    inputs = {"x": STANDARD, "y": STANDARD}
    problem = sr.Problem(lambda x: x[:, 0] + 0.1 * x[:, 1], inputs, fails_above=2)
    control = LinearRegression().fit([[0, 0], [1, 0], [0, 1]], [0, 1, 0])
    method = ControlVariates(control=control, control_probability=norm.sf(2) if known else None)
    helped, plain = (sr.estimate(problem, each, budget=10_000) for each in (method, "monte-carlo"))
    width = np.ptp(helped.interval)
    assert width < 0.6 * np.ptp(plain.interval)
    assert abs(helped.probability - norm.sf(2 / 1.01**0.5)) < width


@pytest.mark.parametrize("slope", [1, -1])
def test_conditional_monte_carlo_integrates_the_capacity(slope):
    inputs = {"stress": sr.Normal(mean=5, std=0.2), "strength": sr.LogNormal(mean=10, cov=0.15)}
    event = {"fails_below" if slope > 0 else "fails_above": 0}
    problem = sr.Problem(lambda x: slope * (x[:, 1] - x[:, 0]), inputs, **event)
    method = ConditionalMonteCarlo(capacity="strength", slope=slope)
    result = sr.estimate(problem, method, budget=4000)
    strength = stats.lognorm(math.sqrt(math.log(1.0225)), scale=10 / math.sqrt(1.0225))
    truth = integrate.quad(lambda s: strength.cdf(s) * norm.pdf(s, 5, 0.2), 3, 7)[0]
    assert result.probability == pytest.approx(truth, rel=0.12)
    sample = result.failure_sample.points
    assert (sample["strength"] < sample["stress"] + 1e-6).all()


def test_conditional_monte_carlo_refuses_an_input_that_does_not_add():
    problem = sr.Problem(np.linalg.norm, {"x": STANDARD, "y": STANDARD}, fails_above=9)
    problem.model = lambda x: x.prod(axis=1)
    with pytest.raises(sr.InputError, match="times the slope"):
        sr.estimate(problem, ConditionalMonteCarlo(capacity="x"), budget=1000)


@pytest.mark.parametrize(
    "fit",
    [
        *FAMILIES.values(),
        lambda *given: fit_kernels(*given, laplace=False),
        lambda *given: fit_kernels(*given, laplace=True),
    ],
)
def test_a_fitted_density_is_the_law_of_its_own_draws(fit, stream):
    points = stream().normal(60, 2) * torch.tensor([0.5, 1.5]) + torch.tensor([2.0, -1.0])
    proposal = fit(points, torch.full((60,), 1 / 60, dtype=torch.float64), stream())
    axis = torch.linspace(-14.95, 14.95, 300, dtype=torch.float64)
    grid = torch.cartesian_prod(axis, axis)
    masses, draws = proposal.log_density(grid).exp() * 0.01, proposal.sample(40_000, stream(1))
    assert float(masses.sum()) == pytest.approx(1, abs=0.01)
    corner = torch.tensor([2.5, -0.5])
    share = (draws < corner).all(1).double().mean()
    assert float(masses[(grid < corner).all(1)].sum()) == pytest.approx(float(share), abs=0.012)


@given(st.integers(0, 10**6), st.integers(1, 7), st.floats(-300, 0))
def test_a_tally_does_not_depend_on_blocks_or_on_the_weights_scale(seed, blocks, log_scale):
    random = Random(seed, CPU)
    values, logs = random.normal(200), random.normal(200) / 3 + log_scale - 1
    tally = Tally(200)
    for part in zip(values.chunk(blocks), logs.chunk(blocks), strict=True):
        tally.add(part[0][:, None], *part)
    found, weights = tally.estimate(), (logs - log_scale).exp()[values < 0].numpy()
    assert found.probability == pytest.approx(
        weights.sum() / 200 * math.exp(log_scale), abs=0, rel=1e-9
    )
    assert found.details["effective_sample_size"] == pytest.approx(
        weights.sum() ** 2 / (weights**2).sum()
    )


def _tallied(logs):
    tally = Tally(len(logs))
    tally.add(logs[:, None], torch.where(logs > -math.inf, -1.0, 1.0), logs)
    return tally.so_far()[1]


def test_equal_weights_give_nearly_the_exact_interval_of_a_count():
    logs = torch.full((100_000,), -math.inf, dtype=torch.float64)
    logs[:100] = 0
    exact = stats.binomtest(100, 100_000).proportion_ci()
    assert _tallied(logs) == pytest.approx(tuple(exact), rel=0.015)


def test_skewed_weights_leave_each_end_of_the_interval_its_share_of_misses():
    """Lognormal weights with mean 1e-3."""
    samples = 1.5 * Random(0, CPU).normal(2000, 300) - 1.5**2 / 2 + math.log(1e-3)
    low, high = np.transpose([_tallied(logs) for logs in samples])
    most = stats.binom.isf(1e-3, 2000, 0.025)
    assert (low > 1e-3).sum() <= most and (high < 1e-3).sum() <= most


def test_a_tally_keeps_a_bounded_sample_of_every_block():
    tally = Tally(200_000)
    for block in torch.arange(200_000, dtype=torch.float64).split(7001):
        tally.add(block[:, None], -1 - block)
    kept = tally.estimate().failures.points
    assert KEPT_FAILURES / 4 < len(kept) <= KEPT_FAILURES
    assert float(kept.mean()) == pytest.approx(100_000, rel=0.01)
