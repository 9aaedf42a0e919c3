"""Subset simulation and moving particles."""

import math

import pytest
import torch
from scipy.stats import binom, norm

import surrogate_rare as sr
from surrogate_rare.cases import CASES
from surrogate_rare.estimators import MovingParticles, SubsetSimulation
from surrogate_rare.estimators.base import LimitState


def plane(u):
    return 4 - u.sum(1) / u.shape[1] ** 0.5


def stairs(u):
    """Fails where the plane does, after ties at every step on the way."""
    return (2 * plane(u)).floor()


@pytest.mark.parametrize("function", [plane, stairs])
@pytest.mark.parametrize(
    "method", [SubsetSimulation(), MovingParticles(n_parallel=1000)], ids=["subset", "moving"]
)
def test_no_bias_and_honest_intervals(method, function, repeat):
    assert repeat(method, function, 10, norm.sf(4), budget=15_000, seeds=14) < 0.4


def test_subset_intervals_allow_for_the_chains_correlation(repeat):
    # Intervals that took the particles as independent would hold the truth 2 times in 3.
    repeat(SubsetSimulation(n_particles=1000), plane, 5, norm.sf(4), budget=10**4, seeds=100)


@pytest.mark.parametrize("beta", [1, 3, 6])
def test_subset_simulation_spends_its_budget(beta):
    problem = sr.Problem(lambda x: x[:, 0], {"x": sr.Normal(mean=0, std=1)}, fails_above=beta)
    assert 17_000 < sr.estimate(problem, "subset", budget=20_000).n_calls <= 20_000


@pytest.mark.parametrize(
    "method",
    [
        SubsetSimulation(n_particles=20, level_probability=0.05),
        MovingParticles(n_particles=20, n_parallel=1),
    ],
    ids=["subset", "last-particle"],
)
def test_twenty_particles_and_one_moving_chain_in_one_dimension(method, stream):
    found = method.estimate(LimitState(lambda u: 2.5 - u[:, 0], 1), budget=2000, random=stream())
    assert 0 <= found.interval[0] <= found.probability < found.interval[1] <= 1
    assert found.interval[1] > norm.sf(2.5) / 2


def test_the_last_particle_moves_alone_and_its_steps_are_poisson(stream):
    batches = []

    def function(u):
        batches.append(len(u))
        return 2 - u[:, 0]

    method = MovingParticles(n_particles=100, n_parallel=1)
    found = method.estimate(LimitState(function, 1), budget=10**5, random=stream())
    steps, mean = found.details["n_events"], -100 * math.log(norm.sf(2))
    assert batches == [100] + [1] * (5 * steps)
    assert found.probability == pytest.approx(0.99**steps)
    assert abs(steps - mean) < 5 * math.sqrt(mean)


def test_walks_cut_short_by_the_budget_stay_unbiased(repeat):
    method = MovingParticles(n_particles=200, n_parallel=100)
    repeat(method, lambda u: 3 - u[:, 0], 2, norm.sf(3), budget=4600, seeds=25)


@pytest.mark.parametrize("method", ["subset", "moving-particles"])
def test_the_watermarking_cone(method):
    case = CASES["watermarking-cone"]
    found = sr.estimate(case.problem, method, budget=100_000)
    assert (
        abs(math.log(found.probability / 4.704e-11))
        < math.log(found.interval[1] / found.interval[0])
        < 3
    )
    level = sr.quantile(case.problem, 4.704e-11, method, budget=100_000)
    assert abs(level.value - 0.95) < level.interval[1] - level.interval[0] < 0.02


def test_the_quantile_s_interval_holds_the_truth(stream):
    limit_state = LimitState(lambda u: torch.exp(u[:, 0]), 2)
    ends = [
        MovingParticles(n_parallel=100)
        .quantile(limit_state, 1e-3, budget=4000, random=stream(seed))
        .level_interval
        for seed in range(15)
    ]
    held = sum(low <= math.exp(norm.ppf(1e-3)) <= high < 1.6 * low for low, high in ends)
    assert held >= binom.ppf(0.001, 15, 0.93)


@pytest.mark.parametrize(("n_batches", "warned"), [(2, False), (8, True)])
def test_small_batches_of_moving_particles_are_warned_of(n_batches, warned, stream):
    method = MovingParticles(n_particles=40, n_batches=n_batches)
    found = method.estimate(LimitState(lambda u: 1 - u[:, 0], 2), budget=2000, random=stream(0))
    assert any("tenth too low" in warning for warning in found.warnings) == warned
