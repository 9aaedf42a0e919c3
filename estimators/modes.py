"""From a weighted failure sample to what a result says about it: modes, in physical units."""

from typing import Any

import numpy as np
import torch
from scipy import optimize, special
from torch import Tensor

from surrogate_rare.estimators.base import LimitState, WeightedPoints
from surrogate_rare.inputs.space import InputSpace
from surrogate_rare.result import DesignPoint, FailureSample
from surrogate_rare.tensors import to_numpy, to_tensor

MOST_MODES = 20
SMALLEST_SHARE = 0.005
KEPT_POINTS = 20_000


def find_modes(failures: WeightedPoints, limit_state: LimitState | None = None) -> WeightedPoints:
    """The most likely point of each mode, weighted by the mode's probability.

    A mode is a group of points on one side of the origin. Given a cheap `limit_state`, each point
    is polished on it; otherwise it is the likeliest of those sampled.
    """
    total = float(failures.weights.sum())
    beta = max(-special.ndtri(min(total, 0.5)), 0.0)
    modes: list[WeightedPoints] = []
    rest = failures
    while len(modes) < MOST_MODES and float(rest.weights.sum()) > SMALLEST_SHARE * total:
        members = _one_side(rest, beta)
        group, rest = rest[members], rest[~members]
        best = group[group.points.norm(dim=1).argmin()[None]]
        point = best.points if limit_state is None else _polish(best.points[0], limit_state)[None]
        mode = WeightedPoints(point, best.values, group.weights.sum()[None])
        twin = next((m for m in modes if float((m.points - point).norm()) < 0.5), None)
        if twin is not None:
            twin.weights.add_(mode.weights)
        elif float(mode.weights) > SMALLEST_SHARE * total or not modes:
            modes.append(mode)
        else:
            break
    found = WeightedPoints.joined(modes)
    return found[found.weights.argsort(descending=True)]


def mode_centres(failures: WeightedPoints) -> list[Tensor]:
    """The mean of each mode's points, which in high dimension says more than any one of them."""
    total, centres = float(failures.weights.sum()), list[Tensor]()
    beta = max(-special.ndtri(min(total, 0.5)), 0.0)
    while len(centres) < MOST_MODES and float(failures.weights.sum()) > SMALLEST_SHARE * total:
        members = _one_side(failures, beta)
        group, failures = failures[members], failures[~members]
        centres.append(group.scaled_to(1.0).weights @ group.points)
    return centres


def _one_side(sample: WeightedPoints, beta: float) -> Tensor:
    """Mean shift on directions, since in high dimension one point's direction is mostly noise."""
    centre = sample.points[sample.points.norm(dim=1).argmin()]
    members = torch.zeros_like(sample.weights, dtype=torch.bool)
    for _ in range(8):
        reach = sample.points @ centre / centre.norm().clamp_min(1e-12)
        before, members = members, reach >= 0.6 * beta
        if int(members.sum()) < (fewest := 1 + len(reach) // 50):
            members = reach >= reach.topk(fewest).values[-1]
        if torch.equal(before, members):
            break
        centre = (sample.weights * members) @ sample.points
    return members


def _polish(start: Tensor, limit_state: LimitState) -> Tensor:
    """The nearest failing point to the origin that a local search reaches from `start`."""
    steps = 1e-4 * np.eye(len(start))

    def values(points: np.ndarray) -> np.ndarray:
        return to_numpy(limit_state(to_tensor(np.atleast_2d(points), start.device)))

    def gradient(point: np.ndarray) -> np.ndarray:
        ahead, behind = np.split(values(np.vstack([point + steps, point - steps])), 2)
        return (ahead - behind) / 2e-4

    first = to_numpy(start)
    with np.errstate(all="ignore"):
        slope = np.linalg.norm(gradient(first))
        if not 0 < slope < np.inf:
            return start
        found = optimize.minimize(
            lambda point: (point @ point / 2, point),
            first,
            jac=True,
            method="SLSQP",
            bounds=[(-12, 12)] * len(first),
            constraints={
                "type": "ineq",
                "fun": lambda point: -values(point) / slope,
                "jac": lambda point: -gradient(point) / slope,
            },
            options={"maxiter": 30},
        ).x
    better = found @ found < first @ first and values(found)[0] < 1e-3 * slope
    return to_tensor(found, start.device) if better else start


def physical_sample(space: InputSpace, sample: WeightedPoints) -> FailureSample:
    points = space.columns(to_numpy(space.to_physical(sample.points)))
    return FailureSample(points, to_numpy(sample.weights / sample.weights.sum()))


def describe_failures(
    space: InputSpace,
    failures: WeightedPoints | None,
    *,
    modes: WeightedPoints | None = None,
    limit_state: LimitState | None = None,
) -> dict[str, Any]:
    """The `design_points` and `failure_sample` of a result."""
    fields: dict[str, Any] = {}
    if failures is not None and float(failures.weights.sum()) > 0:
        total = float(failures.weights.sum())
        failures = failures[:: 1 + len(failures) // KEPT_POINTS].scaled_to(total)
        fields["failure_sample"] = physical_sample(space, failures)
        if modes is None:
            modes = find_modes(failures, limit_state)
    if modes is not None:
        rows = zip(
            space.to_physical(modes.points).tolist(),
            torch.linalg.norm(modes.points, dim=1).tolist(),
            (modes.weights / modes.weights.sum()).tolist(),
            strict=True,
        )
        fields["design_points"] = tuple(
            DesignPoint(space.names.point(x), beta, share) for x, beta, share in rows
        )
    return fields
