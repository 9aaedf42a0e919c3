"""Where the spent second stage of a small launcher comes down.

The stage separates at 164 km and 3.7 km/s over the Atlantic, heading north from Kourou. The output
is the distance from its impact to the predicted one. It fails by falling long or short.

Assumptions: a point mass; a spherical, rotating Earth; no air above 120 km, and below it the layers
of the 1976 standard atmosphere, which turns with the Earth; a tumbling stage with one drag area at
every Mach number; no lift and no break-up; a west wind that peaks at the tropopause. The altitude
and speed are those of Morio and Balesdent (2016). All other figures are our own plausible choices.
"""

import math
from functools import cache
from itertools import pairwise

import numpy as np

from surrogate_rare.inputs.named import Normal
from surrogate_rare.problem import Problem

GRAVITY = 3.986004418e14  # the Earth's gravitational parameter, m3/s2
RADIUS = 6_371_000.0  # m
SPIN = 7.292115e-5  # rad/s
LATITUDE = math.radians(7.5)  # at separation
ENTRY = 120_000.0  # m
DRAG_AREA = 12.0  # drag coefficient times area, m2

# Mean and standard deviation. Speed and angles are relative to the ground.
DISPERSIONS = {
    "altitude": (164_000.0, 500.0),
    "speed": (3_700.0, 5.0),
    "path_angle": (18.0, 0.1),  # above the horizon
    "azimuth": (0.0, 0.1),  # east of north
    "mass": (2_500.0, 70.0),  # with the unburnt propellant
    "wind": (10.0, 8.0),  # at the tropopause
}
UNITS = {
    "altitude": "m", "speed": "m/s", "path_angle": "deg", "azimuth": "deg", "mass": "kg",
    "wind": "m/s", "output": "km",
}  # fmt: skip
SAFETY_RADIUS = 25.0
THRUST_EFFECT = np.array([300.0, 4.0, 0, 0, 0, 0])

# Base altitude (m) and temperature gradient (K/m). The last layer is carried on up to the entry.
_LAYERS = (
    (0, -0.0065), (11_000, 0.0), (20_000, 0.001), (32_000, 0.0028), (47_000, 0.0),
    (51_000, -0.0028), (71_000, -0.002), (84_852, 0.0), (math.inf, 0.0),
)  # fmt: skip


@cache
def air_density(altitude: float) -> float:
    """kg/m3, by hydrostatic balance of an ideal gas."""
    height = RADIUS * altitude / (RADIUS + altitude)  # geopotential
    temperature, pressure, gas, weight = 288.15, 101_325.0, 287.053, 9.80665
    for (base, gradient), (top, _) in pairwise(_LAYERS):
        rise = max(min(height, top) - base, 0.0)
        if gradient:
            pressure *= (1 + gradient * rise / temperature) ** (-weight / (gas * gradient))
        else:
            pressure *= math.exp(-weight * rise / (gas * temperature))
        temperature += gradient * rise
    return pressure / (gas * temperature)


def wind_profile(altitude: float) -> float:
    """The wind as a share of its peak."""
    return math.exp(-(((altitude - 12_000) / 9_000) ** 2))


def separation_state(x: np.ndarray) -> np.ndarray:
    """Position and ground velocity, (6, n), with z to the north pole and the stage at y = 0."""
    altitude, speed = x[:, 0], x[:, 1]
    climb, azimuth = np.radians(x[:, 2:4].T)
    up = np.array([[math.cos(LATITUDE)], [0.0], [math.sin(LATITUDE)]])
    north = np.array([[-math.sin(LATITUDE)], [0.0], [math.cos(LATITUDE)]])
    east = np.array([[0.0], [1.0], [0.0]])
    level = np.cos(azimuth) * north + np.sin(azimuth) * east
    heading = np.sin(climb) * up + np.cos(climb) * level
    return np.vstack([(RADIUS + altitude) * up, speed * heading])


def _carried(position: np.ndarray) -> np.ndarray:
    """The velocity of a point that turns with the Earth."""
    return SPIN * np.array([-position[1], position[0], np.zeros_like(position[2])])


def _coast(state: np.ndarray) -> np.ndarray:
    """Kepler's ellipse over the apogee and down to the entry, in closed form."""
    position, velocity = state[:3], state[3:] + _carried(state[:3])
    start, end = np.linalg.norm(position, axis=0), RADIUS + ENTRY
    axis = 1 / (2 / start - (velocity**2).sum(axis=0) / GRAVITY)
    rate = np.sqrt(GRAVITY / axis**3)
    sine, cosine = (position * velocity).sum(axis=0) / (rate * axis**2), 1 - start / axis
    eccentricity = np.hypot(sine, cosine)
    anomaly = 2 * np.pi - np.arccos((1 - end / axis) / eccentricity)
    swept = anomaly - np.arctan2(sine, cosine) % (2 * np.pi)
    duration = (swept - eccentricity * np.sin(anomaly) + sine) / rate
    bend = axis * (1 - np.cos(swept))
    arrival = (1 - bend / start) * position + (duration - (swept - np.sin(swept)) / rate) * velocity
    pull = rate * axis**2 * np.sin(swept) / (start * end)
    velocity = (1 - bend / end) * velocity - pull * position
    state = np.vstack([arrival, velocity - _carried(arrival)])
    cos, sin = np.cos(SPIN * duration), np.sin(SPIN * duration)
    x, y = state[[0, 3]], state[[1, 4]]
    state[[0, 3]], state[[1, 4]] = cos * x + sin * y, cos * y - sin * x
    return state


def _slope(state: np.ndarray, altitude: float, drag: np.ndarray, wind: np.ndarray) -> np.ndarray:
    """The state's change a metre of altitude, in the frame that turns with the Earth."""
    x, y, z, vx, vy, vz = state
    distance = RADIUS + altitude
    gust = wind * wind_profile(altitude) / np.sqrt(x * x + y * y)
    air_x, air_y = vx + gust * y, vy - gust * x
    braking = air_density(altitude) * drag * np.sqrt(air_x * air_x + air_y * air_y + vz * vz)
    pull = GRAVITY / distance**3
    change = np.array([
        vx, vy, vz,
        (SPIN**2 - pull) * x + 2 * SPIN * vy - braking * air_x,
        (SPIN**2 - pull) * y - 2 * SPIN * vx - braking * air_y,
        -pull * z - braking * vz,
    ])  # fmt: skip
    change *= distance / (x * vx + y * vy + z * vz)
    return change


def _impact(x: np.ndarray) -> np.ndarray:
    # Runge-Kutta steps in altitude end on the ground exactly, so the output has no numerical noise.
    state, altitude = _coast(separation_state(x)), ENTRY
    forces = DRAG_AREA / (2 * x[:, 4]), x[:, 5]
    while altitude > 0:
        # Thick air damps the velocity within a few hundred metres, which limits the step.
        step = -min(altitude, 4_000 if altitude > 60_000 else 2_000, 250 / air_density(altitude))
        first = _slope(state, altitude, *forces)
        second = _slope(state + step / 2 * first, altitude + step / 2, *forces)
        third = _slope(state + step / 2 * second, altitude + step / 2, *forces)
        fourth = _slope(state + step * third, altitude + step, *forces)
        state = state + step / 6 * (first + 2 * (second + third) + fourth)
        altitude += step
    return (state[:3] / np.linalg.norm(state[:3], axis=0)).T


def impact_points(x: np.ndarray) -> np.ndarray:
    """Unit vectors from the Earth's centre, (n, 3)."""
    return np.vstack([_impact(x[at : at + 2048]) for at in range(0, len(x), 2048)])


@cache
def predicted_impact() -> np.ndarray:
    return impact_points(np.array([[mean for mean, _ in DISPERSIONS.values()]]))[0]


def fallout_distance(x: np.ndarray) -> np.ndarray:
    """Kilometres over the ground from the predicted impact."""
    chord = np.linalg.norm(impact_points(x) - predicted_impact(), axis=1)
    return 2 * RADIUS * np.arcsin(chord / 2) / 1000


def fallout_distance_by_thrust(x: np.ndarray) -> np.ndarray:
    """A seventh column, from 0 to 1, spans the thrust models of the first stage.

    The weakest leaves the second stage 4 m/s slower and 300 m lower at separation than predicted,
    and the strongest as much faster and higher.
    """
    return fallout_distance(x[:, :6] + (2 * x[:, 6:] - 1) * THRUST_EFFECT)


def _laws() -> dict[str, Normal]:
    return {name: Normal(mean=mean, std=std) for name, (mean, std) in DISPERSIONS.items()}


def launcher() -> Problem:
    return Problem(fallout_distance, _laws(), fails_above=SAFETY_RADIUS)


def launcher_with_thrust() -> Problem:
    """Five random inputs, as in Balesdent et al.'s slides: the wind is held at its mean."""
    inputs = {**_laws(), "wind": DISPERSIONS["wind"][0], "thrust": 0.5}
    return Problem(fallout_distance_by_thrust, inputs, fails_above=SAFETY_RADIUS)
