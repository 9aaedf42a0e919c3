"""What a finished study says about failure, from its failure sample and at no further runs."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import special, stats

from surrogate_rare.errors import InputError
from surrogate_rare.inputs.conditional import Conditional
from surrogate_rare.inputs.discrete import Discrete
from surrogate_rare.inputs.marginal import Marginal, ScipyMarginal
from surrogate_rare.inputs.named import NamedLaw
from surrogate_rare.inputs.space import InputSpace
from surrogate_rare.result import Result
from surrogate_rare.sensitivity.indices import Indices, by_input
from surrogate_rare.tensors import CPU, to_numpy, to_tensor

NUDGE = 1e-6  # of the input's spread
FEWEST_POINTS = 200

# The log density at physical points, their normal scores, and the ends of the range.
Nudged = tuple[np.ndarray, np.ndarray, np.ndarray]


def failure_drivers(result: Result) -> Indices:
    """How far each input's law given failure lies from its own law, in standard normal units.

    "distance" is Wasserstein's between the two, so it sees a shift, a narrowing and a split into
    two sides alike. "share" is its square as a part of all; for one linear mode it is close to
    FORM's importance factor. "shift" and "spread" are the mean and standard deviation given
    failure, which are 0 and 1 for an input that plays no part.
    """
    space, points, weights, warnings = weighted_failures(result)
    shifts, spreads, squares = [], [], []
    for name, law in space.laws.items():
        z = (law.given(name, points) if isinstance(law, Conditional) else law).to_standard(
            points[name]
        )
        if isinstance(law, Discrete):  # anywhere in its state, or an idle input would seem to count
            z = law.within(law.states_of(points[name]), np.random.default_rng(0).random(len(z)))
        order = z.argsort()
        edges = special.ndtri(np.r_[0.0, weights[order].cumsum()[:-1].clip(0, 1), 1.0])
        overlap = z[order] @ -np.diff(stats.norm.pdf(edges))  # of the two quantile functions
        shifts.append(weights @ z)
        spreads.append(math.sqrt(weights @ (z - shifts[-1]) ** 2))
        squares.append(max(weights @ z**2 + 1 - 2 * overlap, 1e-300))
    share, distance = np.divide(squares, sum(squares)), np.sqrt(squares)
    measures = by_input(
        list(space.laws), share=share, distance=distance, shift=shifts, spread=spreads
    )
    return Indices(method="failure_drivers", measures=measures, warnings=warnings)


def probability_derivatives(result: Result) -> Indices:
    """The probability's derivative by each input's "mean" and "std", the other held fixed.

    A law of `sr` stays in its family, and any other is shifted and stretched. Correlated inputs
    keep their copula. "mean_scaled" and "std_scaled" are the probability's relative change for a
    change of one standard deviation, which compares inputs of any units. NaN where there is none.
    """
    space, points, weights, warnings = weighted_failures(result)
    names = list(space.laws)
    scores = to_tensor(space.scores_of(space.as_points(points)), CPU)
    pulls, correlated = -to_numpy(space.dependence.slopes(scores)), space.dependence.names
    scaled, stds = np.full((2, len(names)), np.nan), np.full(len(names), np.nan)
    for column, (name, law) in enumerate(space.laws.items()):
        if isinstance(law, Conditional | Discrete) or not law.has_variance():
            continue
        stds[column], nudged = _nudger(law, points[name])
        for row, change in enumerate(NUDGE * np.eye(2)):
            with np.errstate(all="ignore"):
                try:
                    log_density, z, ends = map(np.subtract, nudged(*change), nudged(*-change))
                except InputError:  # the law is at the edge of what its family allows
                    continue
                score = log_density - pulls[:, column] * z
                total = weights @ np.where(np.isfinite(score), score, 0.0)
                for side in np.flatnonzero(np.abs(ends) > 1e-6 * NUDGE * stds[column]).tolist():
                    density = _density_at_end(law, side, points[name], weights)
                    if density and name in correlated:
                        density = math.nan  # a copula has no density at the end of a range
                    total += (2 * side - 1) * ends[side] * density
            scaled[row, column] = total / (2 * NUDGE)
    if missing := [
        name for name, pair in zip(names, scaled.T, strict=True) if np.isnan(pair).any()
    ]:
        warnings += (
            f"There is no derivative for {', '.join(missing)}: it needs a continuous law of its "
            "own with a variance, whose density at a moving end of its range is finite and "
            "uncorrelated.",
        )
    mean, std = result.probability * scaled / stds
    measures = by_input(names, mean=mean, std=std, mean_scaled=scaled[0], std_scaled=scaled[1])
    return Indices(method="derivatives", measures=measures, warnings=warnings)


def weighted_failures(
    result: Result,
) -> tuple[InputSpace, Mapping[str, np.ndarray], np.ndarray, tuple[str, ...]]:
    if not isinstance(result, Result):
        raise InputError(f"result must come from sr.estimate, not {result!r}.")
    if result.failure_sample is None or result.problem is None:
        raise InputError(
            f"This result of {result.method!r} has no sample of failures. "
            "Use one that found failure by 'auto', 'subset' or another sampling method."
        )
    points, weights = result.failure_sample.points, result.failure_sample.weights
    warnings: tuple[str, ...] = ()
    if not result.converged:
        warnings += ("The study has not converged, so these figures are as uncertain as it is.",)
    if (size := 1 / float(weights @ weights)) < FEWEST_POINTS:
        warnings += (f"They rest on about {size:.0f} failing points, so small ones are noise.",)
    return result.problem.space, points, weights, warnings


def _nudger(law: Marginal, x: np.ndarray) -> tuple[float, Callable[[float, float], Nudged]]:
    """The law's standard deviation, and the law with its mean and std moved by shares of that."""
    if isinstance(law, ScipyMarginal):
        mean, std = float(law.law.mean()), float(law.law.std())
    else:
        z = np.linspace(-8, 8, 801)
        values, masses = law.from_standard(z), stats.norm.pdf(z) * (z[1] - z[0])
        mean = float(masses @ values)
        std = math.sqrt(masses @ (values - mean) ** 2)

    def nudged(shift: float, stretch: float) -> Nudged:
        moments: dict[str, Any] = {"mean": mean + shift * std, "std": (1 + stretch) * std}
        if isinstance(law, NamedLaw) and law.law.dist.numargs:  # the others only shift and stretch
            kept = {key: law.parameters[key] for key in law.optional if key in law.parameters}
            moved = type(law)(**moments, **kept)
            return moved.logpdf(x), moved.to_standard(x), np.array(moved.support())
        back = mean + (x - moments["mean"]) / (1 + stretch)
        ends = moments["mean"] + (1 + stretch) * (np.array(law.support()) - mean)
        return law.logpdf(back) - math.log1p(stretch), law.to_standard(back), ends

    return std, nudged


def _density_at_end(law: Marginal, side: int, x: np.ndarray, weights: np.ndarray) -> float:
    """Of the input given failure, at the low (0) or high (1) end of its range.

    When that end moves, it takes in or gives up failures at this rate.
    """
    own = float(np.exp(law.logpdf(np.array([law.support()[side]]))[0]))
    if not 0 < own < math.inf:
        return 0.0 if own == 0 else math.nan
    depth = law.sf(x) if side else law.cdf(x)  # uniform, for an input that plays no part
    order = depth.argsort()
    reach = min(float(depth[order[weights[order].cumsum().searchsorted(0.25)]]), 0.25)
    # A linear fit near the end, since a plain count there would be biased by the slope.
    return own * max(float(weights @ ((depth < reach) * (4 - 6 * depth / reach))) / reach, 0.0)
