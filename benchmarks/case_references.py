"""Recompute the references of the aerospace cases.

    python benchmarks/case_references.py [NAME ...]

It takes the models from the package, and none of its estimators.
"""

import sys

import numpy as np
from scipy import optimize, special, stats

from surrogate_rare.cases import debris, launcher, wake_vortex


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

    def terms(shift):
        """The importance-sampling terms when the means move by `shift`, in physical units."""
        law = stats.multivariate_normal((np.asarray(shift) / std)[:columns])
        return fails * np.exp(law.logpdf(u) - log_proposal)

    return u, terms


def report_extremes(name, terms, box):
    low, high = np.array(box).T
    for label, sign in (("lowest", 1), ("highest", -1)):
        best = optimize.dual_annealing(
            lambda at, sign=sign: sign * np.log(terms(at).mean()),
            list(zip(low, high, strict=True)),
            maxiter=10,
            rng=0,
        ).x
        report(f"{name}, {label} at {best.round(3).tolist()}", terms(best))


def launcher_references(rng):
    u, terms = launcher_sample(rng, 1_000_000, 6)
    nominal = terms(np.zeros(6))
    report("launcher", nominal)
    print(f"  falling long: {nominal[u[:, 1] + u[:, 2] > 0].sum() / nominal.sum():.1%}")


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
    "debris": debris_reference,
    "wake-vortex": wake_vortex_reference,
}

if __name__ == "__main__":
    for name in sys.argv[1:] or REFERENCES:
        REFERENCES[name](np.random.default_rng(0))
