"""Recompute the references of the aerospace cases.

    python benchmarks/case_references.py [NAME ...]

It takes the models from the package, and none of its estimators.
"""

import itertools
import sys

import numpy as np
from scipy import optimize, special, stats

from surrogate_rare.cases import INTERVAL_CASES, debris, launcher, processes, wake_vortex


def report(label, terms):
    error = terms.std() / np.sqrt(len(terms)) / terms.mean()
    print(f"{label}: {terms.mean():.4e}, standard error {error:.2%}, {len(terms):,} runs")


def launcher_sample(rng, size, columns):
    """Standardised inputs drawn round the long and the short fall, and which of them fail.

    A fifth of the draws are three times as wide as the inputs, to catch any other way of failing.
    """
    mean, std = np.array(list(launcher.DISPERSIONS.values())).T
    embed = np.eye(6)[:columns] * std

    def excess(u):
        return launcher.fallout_distance(mean + np.atleast_2d(u) @ embed) - launcher.SAFETY_RADIUS

    centres = [
        optimize.minimize(
            lambda u: u @ u,
            sign * np.ones(columns),
            constraints={"type": "eq", "fun": excess},
            options={"eps": 1e-5},
        ).x
        for sign in (1, -1)
    ]
    parts = [stats.multivariate_normal(centre) for centre in centres]
    parts.append(stats.multivariate_normal(np.zeros(columns), 9.0))
    shares = np.array([0.4, 0.4, 0.2])
    draws = zip(parts, shares, strict=True)
    u = np.vstack([part.rvs(int(share * size), random_state=rng) for part, share in draws])
    log_proposal = special.logsumexp([part.logpdf(u) for part in parts], 0, shares[:, None])
    fails = excess(u) > 0
    log_weights = stats.norm.logpdf(u).sum(axis=1) - log_proposal

    def terms(shift):
        """The importance-sampling terms when the means move by `shift`, in physical units."""
        centre = (np.asarray(shift) / std)[:columns]
        return fails * np.exp(log_weights + u @ centre - centre @ centre / 2)

    return u, terms


def report_extremes(name, terms, shift_at):
    """By brute force: a grid over the box, and a local search from its best point."""
    box = list(INTERVAL_CASES[name].parameters.values())
    grid = list(itertools.product(*(np.linspace(*ends, 3 + 18 * (len(box) == 1)) for ends in box)))
    logs = np.array([np.log(terms(shift_at(at)).mean()) for at in grid])
    for label, sign in (("highest", -1), ("lowest", 1)):
        best = optimize.minimize(
            lambda at, sign=sign: sign * np.log(terms(shift_at(at)).mean()),
            grid[(sign * logs).argmin()],
            bounds=box,
            method="Powell",
            options={"maxfev": 150},
        ).x
        report(f"{name}, {label} at {best.round(3).tolist()}", terms(shift_at(best)))


def launcher_references(rng):
    u, terms = launcher_sample(rng, 1_000_000, 6)
    nominal = terms(np.zeros(6))
    report("launcher", nominal)
    print(f"  falling long: {nominal[u[:, 1] + u[:, 2] > 0].sum() / nominal.sum():.1%}")
    means = {f"{name}.mean": mean for name, (mean, _) in launcher.DISPERSIONS.items()}

    def shift_at(values):
        moved = dict(zip(INTERVAL_CASES["launcher-means"].parameters, values, strict=True))
        return [moved.get(name, mean) - mean for name, mean in means.items()]

    report_extremes("launcher-means", terms, shift_at)


def thrust_references(rng):
    """The thrust model only shifts the state at separation, so one sample serves every value."""
    _, terms = launcher_sample(rng, 500_000, 5)
    report_extremes("launcher-thrust", terms, lambda at: (2 * at[0] - 1) * launcher.THRUST_EFFECT)


def bridge_crossing(threshold, n_steps=1000, spacing=0.002):
    """Carry a Brownian motion's density along the grid, and add up the bridges that cross."""
    std = n_steps**-0.5
    reach = int(10 * std / spacing)
    x = threshold + spacing * (np.arange(-reach - int(2 * threshold / spacing), reach + 1) + 0.5)
    kernel = spacing * stats.norm.pdf(spacing * np.arange(-reach, reach + 1), scale=std)
    density, crossed = stats.norm.pdf(x, scale=std), 0.0
    for step in range(1, n_steps):
        home = stats.norm.pdf(x, scale=np.sqrt(1 - step / n_steps)) / stats.norm.pdf(0)
        crossed += spacing * (density * home)[x > threshold].sum()
        density = np.convolve(density * (x < threshold), kernel, "same")
    return crossed


def bridge_reference(rng):
    print(f"brownian-bridge: {bridge_crossing(3.0):.4e}, by quadrature")


def conflict_reference(rng, size=400_000):
    """The errors are Brownian motions in squared time. A drift aims them at a conflict."""
    start, velocity, rates = processes.flight_plans()
    times = np.linspace(0, processes.DURATION, processes.STEPS + 1)
    gaps = start + times[1:, None] * velocity
    needed = -gaps * (1 - processes.SEPARATION / np.linalg.norm(gaps, axis=1))[:, None] / rates
    likeliest = (np.linalg.norm(needed, axis=1) / times[1:]).argmin()
    drift = needed[likeliest] / times[1 + likeliest] ** 2
    errors, terms = np.zeros((size, 2)), np.zeros(size)
    for gap, clock, tick in zip(gaps, times[1:] ** 2, np.diff(times**2), strict=True):
        errors += drift * tick + np.sqrt(tick) * rng.standard_normal((size, 2))
        new = (np.hypot(*(gap + rates * errors).T) < processes.SEPARATION) & (terms == 0)
        terms[new] = np.exp(drift @ drift * clock / 2 - errors[new] @ drift)
    report("aircraft-conflict", terms)


def debris_reference(rng, size=1_000_000):
    """Two directions of the inputs move the miss vector; those are drawn close to a hit."""
    std = np.array([law.normal_moments()[1] for law in debris.debris().space.laws.values()])
    centre = debris.miss_vector(np.zeros((1, 12)))[0]
    slopes = (debris.miss_vector(np.diag(std)) - debris.miss_vector(-np.diag(std))).T / 2
    plane, gains, directions = np.linalg.svd(slopes)
    aimed = stats.norm(-(centre @ plane)[:2] / gains[:2], debris.COLLISION_RADIUS / gains[:2])
    u = rng.standard_normal((size, 12))
    u[:, :2] = aimed.rvs((size, 2), random_state=rng)
    weights = np.exp((stats.norm.logpdf(u[:, :2]) - aimed.logpdf(u[:, :2])).sum(axis=1))
    distances = [debris.miss_distance(part @ directions * std) for part in np.split(u, 20)]
    report("debris", weights * (np.concatenate(distances) < debris.COLLISION_RADIUS))


def wake_vortex_reference(rng, size=2**16, repeats=16):
    """Scrambled Sobol points. The error is that between independent scramblings."""
    problem = wake_vortex.wake_vortex()
    shares = []
    for _ in range(repeats):
        cube = stats.qmc.Sobol(3, rng=rng).random(size).T
        laws = zip(problem.inputs.values(), cube, strict=True)
        x = np.column_stack([marginal.law.ppf(column) for marginal, column in laws])
        shares.append(np.mean(wake_vortex.circulation(x) > problem.threshold))
    report(f"wake-vortex (each run {size:,} points)", np.array(shares))


REFERENCES = {
    "launcher": launcher_references,
    "launcher-thrust": thrust_references,
    "brownian-bridge": bridge_reference,
    "aircraft-conflict": conflict_reference,
    "debris": debris_reference,
    "wake-vortex": wake_vortex_reference,
}

if __name__ == "__main__":
    for name in sys.argv[1:] or REFERENCES:
        REFERENCES[name](np.random.default_rng(0))
