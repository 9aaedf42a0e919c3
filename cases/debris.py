"""How close a piece of debris passes to a satellite, by SGP4.

Two objects near 780 km cross at 12 km/s, two hours after their orbits were measured. The inputs are
the errors of that measurement: position and velocity of each, along its radial, along-track and
cross-track axes. The output is the miss distance, and the failure domain is a thin tube.

Assumptions: the orbits are made up, with the inclinations of Iridium 33 and Cosmos 2251; errors are
independent and normal; drag is known; an error changes SGP4's mean elements as it would those of a
Kepler orbit; both objects are spheres; only this one encounter counts, and during its fraction of a
second the relative motion is straight.
"""

import math
from dataclasses import dataclass

import numpy as np

from surrogate_rare.errors import require_extra
from surrogate_rare.inputs.named import Normal
from surrogate_rare.problem import Problem

GRAVITY = 3.986008e14  # m3/s2, of the WGS 72 model that SGP4 uses
EPOCH = 27_000.0  # days from the last day of 1949
ENCOUNTER = 120.0  # minutes after the epoch
COLLISION_RADIUS = 10.0  # m, both objects together


@dataclass(frozen=True)
class Orbit:
    """Mean elements at the epoch, in metres and degrees, and how well the state is known."""

    semi_major_axis: float
    eccentricity: float
    inclination: float
    node: float
    perigee: float
    true_anomaly: float
    drag: float  # SGP4's B*, per Earth radius
    position_error: float  # m
    velocity_error: float  # m/s

    def state(self, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Kepler position and velocity, (n, 3) each, with the (n, 6) `errors` added."""
        tilt, node, anomaly = map(math.radians, (self.inclination, self.node, self.true_anomaly))
        angle = math.radians(self.perigee) + anomaly
        to_node = np.array([math.cos(node), math.sin(node), 0.0])
        normal = math.sin(tilt) * np.cross(to_node, [0, 0, 1]) + [0, 0, math.cos(tilt)]
        radial = math.cos(angle) * to_node + math.sin(angle) * np.cross(normal, to_node)
        axes = np.array([radial, np.cross(normal, radial), normal])
        rectum = self.semi_major_axis * (1 - self.eccentricity**2)
        nearness = 1 + self.eccentricity * math.cos(anomaly)
        position = np.array([rectum / nearness, 0, 0])
        velocity = np.array([self.eccentricity * math.sin(anomaly), nearness, 0])
        velocity *= math.sqrt(GRAVITY / rectum)
        return (position + errors[:, :3]) @ axes, (velocity + errors[:, 3:]) @ axes

    def propagate(self, errors: np.ndarray, minutes: float = ENCOUNTER) -> np.ndarray:
        """Position and velocity in m and m/s, (n, 6). SGP4 gives NaN where it fails."""
        sgp4 = require_extra("sgp4.api", "aerospace")
        record, states = sgp4.Satrec(), []
        for elements in _elements(*self.state(errors)).tolist():
            record.sgp4init(sgp4.WGS72, "i", 1, EPOCH, self.drag, 0.0, 0.0, *elements)
            _, position, velocity = record.sgp4_tsince(minutes)
            states.append(position + velocity)
        return 1000 * np.array(states)


def _elements(position: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """Eccentricity, perigee, inclination, mean anomaly, radians a minute and node: SGP4's order."""
    distance = np.linalg.norm(position, axis=1)
    axis = 1 / (2 / distance - (velocity**2).sum(axis=1) / GRAVITY)
    sine = (position * velocity).sum(axis=1) / np.sqrt(GRAVITY * axis)
    cosine = 1 - distance / axis
    eccentricity, anomaly = np.hypot(sine, cosine), np.arctan2(sine, cosine)
    true_anomaly = np.arctan2(np.sqrt(1 - eccentricity**2) * sine, cosine - eccentricity**2)
    momentum = np.cross(position, velocity)
    x, y, z = (momentum / np.linalg.norm(momentum, axis=1, keepdims=True)).T
    from_node = np.arctan2(position[:, 2], position[:, 1] * x - position[:, 0] * y)
    return np.column_stack([
        eccentricity, (from_node - true_anomaly) % math.tau, np.arccos(z),
        (anomaly - sine) % math.tau, 60 * np.sqrt(GRAVITY / axis**3), np.arctan2(x, -y) % math.tau,
    ])  # fmt: skip


# The debris' size of orbit, node and anomaly were solved for a pass 150 m above the satellite.
SATELLITE = Orbit(7_155_000.0, 0.0012, 86.4, 121.0, 85.0, 276.0, 3e-5, 10.0, 0.01)
DEBRIS = Orbit(7_158_640.263, 0.0016, 74.0, 7.05284379, 95.0, 295.68612544, 1e-4, 50.0, 0.05)


def miss_vector(x: np.ndarray) -> np.ndarray:
    """From the satellite to the debris at their closest, in metres, (n, 3)."""
    gap, closing = np.hsplit(DEBRIS.propagate(x[:, 6:]) - SATELLITE.propagate(x[:, :6]), 2)
    delay = (gap * closing).sum(axis=1) / (closing**2).sum(axis=1)
    return gap - delay[:, None] * closing


def miss_distance(x: np.ndarray) -> np.ndarray:
    return np.linalg.norm(miss_vector(x), axis=1)


UNITS = {
    f"{name}_{axis}{kind}": unit
    for name in ("satellite", "debris")
    for kind, unit in (("", "m"), ("_speed", "m/s"))
    for axis in ("radial", "along", "cross")
} | {"output": "m"}


def debris() -> Problem:
    require_extra("sgp4.api", "aerospace")
    inputs = {
        f"{name}_{axis}{kind}": Normal(mean=0, std=std)
        for name, orbit in (("satellite", SATELLITE), ("debris", DEBRIS))
        for kind, std in (("", orbit.position_error), ("_speed", orbit.velocity_error))
        for axis in ("radial", "along", "cross")
    }
    return Problem(miss_distance, inputs, fails_below=COLLISION_RADIUS)
