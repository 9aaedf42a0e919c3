"""Time-variant problems: a Brownian bridge, and two aircraft that drift off their flight plans."""

import math

import numpy as np

from surrogate_rare.process import Process

AIRSPEED = 8.0  # nautical miles a minute
DRIFT_RATES = np.array([0.25, 0.2])  # of the position's standard deviation, along and across track
TRACK_ANGLE = math.radians(15)
PLANNED_GAP, PLANNED_TIME = 32.0, 14.0  # at their closest: nautical miles, minutes
SEPARATION, DURATION, STEPS = 5.0, 20.0, 400


def brownian_bridge(threshold: float = 3.0, n_steps: int = 1000) -> Process:
    """From 0 to 0 over unit time, by its exact transitions."""

    def step(state: np.ndarray, time: float, noise: np.ndarray) -> np.ndarray:
        kept = max(1 - 1 / (n_steps * (1 - time)), 0.0)
        return kept * state + math.sqrt(kept / n_steps) * noise

    return Process(step, start=0.0, duration=1.0, n_steps=n_steps, fails_above=threshold)


def flight_plans() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One aircraft as seen from the other: first position, velocity, and drift rate by axis.

    The tracks lie either side of the first axis, so the two errors add up with no correlation.
    """
    cos, sin = math.cos(TRACK_ANGLE / 2), math.sin(TRACK_ANGLE / 2)
    velocity = np.array([0.0, 2 * AIRSPEED * sin])
    rates = np.sqrt(2 * np.array([[cos**2, sin**2], [sin**2, cos**2]]) @ DRIFT_RATES**2)
    return np.array([PLANNED_GAP, 0.0]) - PLANNED_TIME * velocity, velocity, rates


def aircraft_conflict() -> Process:
    """Two aircraft at one flight level cross at 15 degrees, one 32 nautical miles behind.

    Assumptions: straight plans at constant speed; no vertical error; no controller steps in; the
    aircraft stray independently, with standard deviations that grow in proportion to time, at the
    rates of Morio and Balesdent (2016). The geometry and the speed are our own.
    """
    start, velocity, rates = flight_plans()
    middle = DURATION / STEPS / 2  # taken at a step's middle, the variance comes out exact
    return Process.euler(
        lambda state, time: velocity,
        lambda state, time: rates * math.sqrt(2 * (time + middle)),
        start=start,
        duration=DURATION,
        n_steps=STEPS,
        output=lambda state: np.sqrt(state[:, 0] ** 2 + state[:, 1] ** 2),
        fails_below=SEPARATION,
    )
