"""The strength left in a landing aircraft's wake vortex a minute after it has passed.

The wake is two opposite line vortices, which sink under each other's pull, spread along the ground
(two mirror images keep the flow out of it) and drift with a logarithmic crosswind. Each weakens
slowly to turbulence, and quickly once the boundary layer that it drags over the ground lifts off.
That happens the sooner, the closer it has come. The crosswind's shear delays it for the upwind
vortex, whose circulation is the output.

Assumptions: plane flow; no stratification; no rebound. The aircraft and the three inputs are those
of Morio and Balesdent (2016). The decay law is a simple one of our own, with constants of the usual
order, and is not calibrated on measurements.
"""

import numpy as np

from surrogate_rare.inputs.named import Normal, Uniform
from surrogate_rare.problem import Problem

SPAN, AIRSPEED, HEIGHT = 79.75, 70.0, 80.0  # m, m/s, m
LANDING_MASS = 386_000.0  # kg, the most allowed
AIR_DENSITY, GRAVITY = 1.225, 9.80665
ROUGHNESS, KARMAN = 0.05, 0.41  # of mown grass, in m; von Karman's constant
TURBULENT_DECAY = 0.4  # e-foldings while an eddy at the friction velocity crosses the pair
GROUND_DECAY = 0.3  # e-foldings, after lift-off, in the time the pair first took to sink its width
AGE, STEPS = 60.0, 30  # s


def _rates(
    state: np.ndarray, width: np.ndarray, friction: np.ndarray, pace: np.ndarray
) -> np.ndarray:
    """`state` is (4, 2, n): side, height, circulation and boundary-layer growth of each vortex."""
    side, height, strength, growth = state
    turn = np.array([[-1.0], [1.0]])  # the upwind vortex turns clockwise
    spin = turn * strength / (2 * np.pi)
    place = side + 1j * height
    other, other_spin = place[::-1], spin[::-1]
    flow = 1j * np.conj(
        other_spin / (place - other)
        - other_spin / (place - np.conj(other))
        - spin / (place - np.conj(place))
    )
    wind = friction / KARMAN * np.log(height / ROUGHNESS)
    # The slip under a vortex, to which the wind adds on the downwind side, feeds the layer.
    slip = np.maximum(strength / (np.pi * height) + turn * wind / 2, 0.0)
    lifted = 1 - np.exp(-(growth**2))
    decay = TURBULENT_DECAY * friction / width + GROUND_DECAY * lifted * pace
    return np.array([flow.real + wind, flow.imag, -decay * strength, slip / (np.pi * height)])


def wake_after(x: np.ndarray, age: float = AGE) -> np.ndarray:
    """The pair's state, as `_rates` lays it out. The upwind vortex comes first."""
    mass, spacing, crosswind = x.T
    width = spacing * SPAN
    strength = mass * GRAVITY / (AIR_DENSITY * AIRSPEED * width)  # lift equals weight
    fixed = width, KARMAN * crosswind / np.log(10 / ROUGHNESS), strength / (2 * np.pi * width**2)
    state = np.zeros((4, 2, len(x)))
    state[0], state[1], state[2] = [-width / 2, width / 2], HEIGHT, strength
    step = age / STEPS
    for _ in range(STEPS):
        state += step * _rates(state + step / 2 * _rates(state, *fixed), *fixed)
    return state


def circulation(x: np.ndarray) -> np.ndarray:
    """Of the upwind vortex, in m2/s."""
    return np.concatenate([wake_after(x[at : at + 2048])[2, 0] for at in range(0, len(x), 2048)])


UNITS = {"mass": "kg", "crosswind": "m/s", "output": "m²/s"}


def wake_vortex() -> Problem:
    inputs = {
        "mass": Uniform(low=0.75 * LANDING_MASS, high=0.95 * LANDING_MASS),
        "spacing": Uniform(low=0.7, high=0.9),  # of the vortices, as a share of the span
        "crosswind": Normal(mean=1.75, std=0.3),  # at 10 m
    }
    return Problem(circulation, inputs, fails_above=555.0)
