import math
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import surrogate_rare as sr
from surrogate_rare.cases import CASES, PROCESS_CASES, debris, launcher, processes, wake_vortex

MEAN, STD = np.array(list(launcher.DISPERSIONS.values())).T


@pytest.mark.parametrize(
    ("altitude", "density"), [(0, 1.225), (10_000, 0.41351), (30_000, 0.01841), (70_000, 8.283e-5)]
)
def test_the_standard_atmosphere(altitude, density):
    assert launcher.air_density(altitude) == pytest.approx(density, rel=2e-3)


@pytest.mark.parametrize("u", [[0] * 6, [2, 4, 3, -3, -5, 4]])
def test_the_fall_against_an_integration_in_time_and_in_inertial_axes(u):
    x, spin = MEAN + STD * u, np.array([0, 0, launcher.SPIN])

    def rates(time, state):
        position, velocity = state[:3], state[3:]
        distance, carried = np.linalg.norm(position), np.cross(spin, position)
        altitude = distance - launcher.RADIUS
        wind = x[5] * launcher.wind_profile(altitude) * carried / np.linalg.norm(carried)
        air = velocity - carried - wind
        drag = launcher.air_density(max(altitude, 0.0)) * launcher.DRAG_AREA / (2 * x[4])
        pull = launcher.GRAVITY * position / distance**3
        return [*velocity, *(-pull - drag * np.linalg.norm(air) * air)]

    def ground(time, state):
        return np.linalg.norm(state[:3]) - launcher.RADIUS

    ground.terminal = True
    start = launcher.separation_state(x[None])[:, 0]
    start[3:] += np.cross(spin, start[:3])
    fall = integrate.solve_ivp(rates, (0, 2000), start, events=ground, rtol=1e-9, atol=1e-6)
    flat = (fall.y[0, -1] + 1j * fall.y[1, -1]) * np.exp(-1j * launcher.SPIN * fall.t[-1])
    ours = launcher.RADIUS * launcher.impact_points(x[None])[0]
    assert math.dist(ours, [flat.real, flat.imag, fall.y[2, -1]]) < 50  # metres, after 1,400 km


def test_the_miss_distance_is_the_least_along_the_sgp4_orbits():
    errors = np.random.default_rng(0).normal(size=(3, 12)) * np.repeat([10, 0.01, 50, 0.05], 3)
    for x in errors[:, None]:

        def squared_gap(seconds, x=x):
            minutes = debris.ENCOUNTER + seconds / 60
            gap = debris.DEBRIS.propagate(x[:, 6:], minutes) - debris.SATELLITE.propagate(
                x[:, :6], minutes
            )
            return (gap[0, :3] ** 2).sum()

        least = optimize.minimize_scalar(squared_gap, bracket=(-5, 5)).fun
        assert debris.miss_distance(x)[0] == pytest.approx(math.sqrt(least), abs=0.02)


def test_a_measurement_error_moves_the_sgp4_state_by_as_much():
    errors = np.diag([50, 50, 50, 0.05, 0.05, 0.05])
    moved = debris.DEBRIS.propagate(errors, 0.0) - debris.DEBRIS.propagate(0 * errors, 0.0)
    asked = np.hstack(debris.DEBRIS.state(errors)) - np.hstack(debris.DEBRIS.state(0 * errors))
    assert np.abs((moved - asked) / errors.diagonal()).max() < 0.02


def test_vortices_without_decay_follow_the_classical_curve(monkeypatch):
    monkeypatch.setattr(wake_vortex, "GROUND_DECAY", 0.0)
    side, height, strength, _ = wake_vortex.wake_after(np.array([[330e3, 0.8, 0.0]]))[:, 1, 0]
    width = 0.8 * wake_vortex.SPAN
    assert 1 / side**2 + 1 / height**2 == pytest.approx(4 / width**2 + 1 / 80**2, rel=2e-3)
    assert height < 40 < side
    assert 1.225 * 70 * strength * width == pytest.approx(330e3 * 9.80665)


def test_aircraft_stray_at_the_stated_rates():
    process, random = processes.aircraft_conflict(), np.random.default_rng(0)
    states = process.first_states(np.zeros((4000, 2)))
    for index in range(280):  # to the planned closest approach, at 14 minutes
        states = process.advance(states, index, random.standard_normal(states.shape))
    assert states.mean(axis=0) == pytest.approx([32, 0], abs=0.3)
    assert states.var(axis=0).sum() == pytest.approx(2 * 14**2 * (0.25**2 + 0.2**2), rel=0.07)


@pytest.mark.parametrize("name", ["launcher", "wake-vortex"])
def test_references_against_another_estimator(name):
    result = sr.estimate(CASES[name].problem, "subset", budget=60_000)
    low, high = result.interval  # its whole width is four standard errors
    assert abs(result.probability - CASES[name].reference) < high - low < 0.5 * result.probability


def test_the_debris_reference_against_a_linearised_encounter():
    std = np.diag(np.repeat([10, 0.01, 50, 0.05], 3))
    plane, gains, _ = np.linalg.svd((debris.miss_vector(std) - debris.miss_vector(-std)).T / 2)
    law = stats.norm((debris.miss_vector(0 * std)[0] @ plane)[:2], gains[:2])
    grid = np.stack(np.meshgrid(*[np.arange(-9.95, 10, 0.1)] * 2), axis=-1)
    in_disc = law.pdf(grid[np.linalg.norm(grid, axis=-1) < 10]).prod(axis=1).sum() * 0.1**2
    assert in_disc == pytest.approx(CASES["debris"].reference, rel=0.03)


def test_the_bridge_reference_is_reproduced():
    script = runpy.run_path(Path(__file__).parents[2] / "benchmarks" / "case_references.py")
    reference = PROCESS_CASES["brownian-bridge"].reference
    assert script["bridge_crossing"](3.0) == pytest.approx(reference, rel=1e-3)
    assert script["bridge_crossing"](1.0, 2) == pytest.approx(stats.norm.sf(2), rel=1e-3)
