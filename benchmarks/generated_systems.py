"""Seeded systems of many outputs, whose failure probability is known exactly.

Margins are built on a few orthonormal directions of standard normal space, so that a quadrature
gives the answer. Each output then gets its own unit, side and monotone map.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from generated_problems import Generated, random_inputs
from scipy import optimize, special, stats

import surrogate_rare as sr

NODES = np.linspace(-8.5, 8.5, 3401)
WEIGHTS = stats.norm.pdf(NODES) / stats.norm.pdf(NODES).sum()


@dataclass(frozen=True)
class Margins:
    """`at(t, offset)` gives (n, m), failing below 0, from the first `used` directions."""

    at: Callable[[np.ndarray, float], np.ndarray]
    probability: Callable[[float], float]
    used: int
    system: object = "any"


def _logic(rng, m):
    kind = rng.choice(["any", "any", "all", "count", "cut sets"])
    if kind == "count" and m > 2:
        return int(rng.integers(2, m))
    if kind == "cut sets" and m > 2:
        sizes = rng.integers(1, 4, rng.integers(2, 5))
        return [rng.choice(m, size, replace=False).tolist() for size in sizes]
    return "all" if kind == "all" else "any"


def _joined(margins, system):
    if isinstance(system, list):
        return np.min([margins[:, each].max(1) for each in system], axis=0)
    count = {"any": 1, "all": margins.shape[1]}.get(system, system)
    return np.sort(margins, axis=1)[:, count - 1]


def _bends(rng, m):
    """Of one variable: each is straight, a parabola or a wave."""
    kinds, (rates, phases) = rng.integers(3, size=m), rng.uniform((0.5, 0), (1.5, 6.3), (m, 2)).T
    curves, heights = (
        rng.uniform(-0.04, 0.2, m) * (kinds == 1),
        rng.uniform(0.2, 0.6, m) * (kinds == 2),
    )
    return lambda s: curves * s**2 + heights * np.sin(rates * s + phases)


def independent(rng):
    """Components that share no input, in any logic."""
    m = int(rng.integers(2, 6))
    bends, gaps, system = _bends(rng, m), rng.exponential(0.4, m), _logic(rng, m)
    states = (np.arange(2**m)[:, None] >> np.arange(m)) % 2
    failing = states[_joined(0.5 - states, system) < 0]

    def probability(offset):
        each = WEIGHTS @ special.ndtr(-offset - gaps - bends(NODES[:, None]))
        return np.where(failing, each, 1 - each).prod(1).sum()

    return Margins(
        lambda t, b: b + gaps + bends(t[:, m : 2 * m]) - t[:, :m], probability, 2 * m, system
    )


def common_load(rng):
    """Members with their own strengths under one load, of which some number must fail."""
    m = int(rng.integers(3, 12))
    loads, gaps = rng.uniform(0.4, 0.9, m), rng.exponential(0.5, m)
    bend, count = rng.uniform(0, 0.06), int(rng.choice([1, 1, 2, 3]))

    def probability(offset):
        each = special.ndtr((loads * (NODES + bend * NODES**2)[:, None] - offset - gaps) / 0.6)
        fewer = np.eye(1, count).repeat(len(NODES), 0)  # the chances of 0 to count - 1 failures
        enough = np.zeros(len(NODES))
        for chance in each.T[:, :, None]:
            enough += fewer[:, -1] * chance[:, 0]
            fewer = fewer * (1 - chance) + np.pad(fewer[:, :-1], ((0, 0), (1, 0))) * chance
        return WEIGHTS @ enough

    def at(t, offset):
        return offset + gaps - loads * (t[:, :1] + bend * t[:, :1] ** 2) - 0.6 * t[:, 1 : m + 1]

    return Margins(at, probability, m + 1, count)


def _on_a_graph(heights, system):
    """Component j fails where t0 > offset + heights(t1)[j]."""
    joined = _joined(heights(NODES[:, None]), system)
    return Margins(
        lambda t, b: b + heights(t[:, 1:2]) - t[:, :1],
        lambda b: WEIGHTS @ special.ndtr(-b - joined),
        2,
        system,
    )


def crossing(rng):
    """Curved margins that cross one another, in any logic."""
    m = int(np.exp(rng.uniform(np.log(2), np.log(30))))
    bends, slopes, gaps = _bends(rng, m), rng.normal(0, 0.7, m), rng.exponential(0.7, m)
    return _on_a_graph(lambda s: gaps + slopes * s + bends(s), _logic(rng, m))


def field(rng):
    """A long array with a few hot spots, which move with the inputs."""
    m = int(10 ** rng.uniform(1.5, 3.3))
    place, spots = np.linspace(0, 1, m), rng.uniform(0, 1, rng.integers(1, 6))
    rate, phase, drift = rng.uniform(3, 12), rng.uniform(0, 6.3), rng.uniform(0, 0.015)

    def heights(s):
        heat = sum(np.exp(-(((place - spot - drift * s) / 0.12) ** 2)) for spot in spots)
        return -2 * heat + 0.8 * np.sin(rate * place + phase) * s + 0.04 * place * s**2

    return _on_a_graph(heights, "any" if rng.random() < 0.75 else m // 20 + 2)


def history(rng):
    """A vibration of random amplitude and phase, which fails on either side."""
    times = np.linspace(0, rng.uniform(3, 20), int(rng.integers(20, 400)))
    envelope = times * np.exp(-times / rng.uniform(1, 8))
    shapes = (
        np.array([np.sin(times), rng.uniform(0.5, 1) * np.cos(times)]) * envelope / envelope.max()
    )
    angles = np.linspace(0, np.pi, 4000, endpoint=False)
    peaks = np.abs(np.column_stack([np.cos(angles), np.sin(angles)]) @ shapes).max(1)
    return Margins(
        lambda t, b: t[:, :2] @ shapes, lambda b: np.exp(-0.5 * (max(b, 0) / peaks) ** 2).mean(), 2
    )


def norm(rng):
    """The length of a vector, as a response."""
    m = int(rng.integers(2, 5))
    centre = rng.normal(0, 0.8, m)
    law = stats.ncx2(m, centre @ centre)
    return Margins(lambda t, b: t[:, :m] + centre, lambda b: law.sf(max(b, 0) ** 2), m)


FAMILIES = [independent, common_load, crossing, field, history, norm, crossing, field]


def _in_units(rng, m, system, *, uniform):
    """A map from margins to outputs, and the event on those. Some outputs grow exponentially."""
    size = 1 if uniform else m
    scales = 10 ** rng.uniform(-6, 9, size) * rng.choice([-1.0, 1.0], size)
    growths = rng.uniform(0.1, 0.6, size) * rng.choice([0, 0, 1, -1], size)
    safe = np.where(growths == 0, 1.0, growths)
    levels = np.where(growths == 0, rng.choice([0, 1], size) * rng.uniform(-20, 20, size), 1 / safe)
    is_named = not uniform and rng.random() < 0.6
    names = [f"y{j}" for j in range(m)]

    def outputs(margins):
        y = scales * np.where(growths == 0, margins + levels, np.exp(growths * margins) / safe)
        return dict(zip(names, y.T, strict=True)) | {"mass": margins.sum(1)} if is_named else y

    event = {"system": system}
    for key, sign in (("fails_below", 1), ("fails_above", -1)):
        if (own := scales * sign > 0).any():
            limits = np.where(own, scales * levels, -sign * np.inf)
            by_name = {names[j]: limits[j] for j in np.flatnonzero(own)}
            event[key] = by_name if is_named else limits[0] if uniform else limits
    if is_named and isinstance(system, list):
        event["system"] = [[names[j] for j in each] for each in system]
    return outputs, event


def generate(seed: int) -> Generated:
    rng = np.random.default_rng([seed, 2027])
    family = FAMILIES[seed % len(FAMILIES)]
    margins, p = family(rng), 10 ** rng.uniform(-8, -2.5)
    offset = optimize.brentq(lambda b: np.log(margins.probability(b) + 1e-300) - np.log(p), -30, 30)
    d = margins.used + int(rng.integers(0, 7 if margins.used < 6 else 2))
    inputs, correlation, to_normal = random_inputs(rng, d)
    rotation = stats.ortho_group.rvs(d, random_state=rng) if rng.random() < 0.6 else np.eye(d)
    m, unit = margins.at(np.zeros((1, d)), 0).shape[1], 10 ** rng.uniform(-6, 9)
    if family is history:
        outputs, event = (
            lambda y: unit * y,
            {"fails_above": unit * offset, "fails_below": -unit * offset},
        )
    elif family is norm:
        event = {"fails_above": unit * offset, "response": lambda y: np.linalg.norm(y, axis=1)}
        outputs = lambda y: unit * y  # noqa: E731
    else:
        outputs, event = _in_units(rng, m, margins.system, uniform=family is field)

    def model(x):
        return outputs(margins.at(to_normal(x) @ rotation, offset))

    problem = sr.Problem(model, inputs, correlation=correlation or None, **event)
    return Generated(seed, family.__name__, False, problem, p)
