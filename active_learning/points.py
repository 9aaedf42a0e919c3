"""Recognising a point again."""

import math

import torch
from torch import Tensor

from surrogate_rare.inputs.space import InputSpace

SAME_POINT = 0.02  # in standard deviations: a point told back with fewer digits than it was given


def gaps_between(points: Tensor, others: Tensor, space: InputSpace) -> Tensor:
    """(n, m). Next to an input's bound rounding moves u far, so physical units count too."""
    if space.states and len(points) and len(others):
        here, there = space.states.of(points), space.states.of(others)
        differ = torch.stack([here[axis][:, None] != there[axis] for axis in here]).any(0)
        return _gaps(space.states.snapped(points), space.states.snapped(others), space) + differ
    return _gaps(points, others, space)


def _gaps(points: Tensor, others: Tensor, space: InputSpace) -> Tensor:
    if space.is_standard or not (len(points) and len(others)):
        return torch.cdist(points, others, p=math.inf)
    first, second = (torch.stack([u, 10 * space.standardised(u)]) for u in (points, others))
    gaps = points.new_zeros(len(points), len(others))
    for a, b in zip(first.unbind(2), second.unbind(2), strict=True):
        gaps = gaps.maximum((a[:, :, None] - b[:, None]).abs().amin(0))
    return gaps


def are_among(points: Tensor, others: Tensor, space: InputSpace) -> Tensor:
    return (gaps_between(points, others, space) < SAME_POINT).any(1)


def not_among(points: Tensor, others: Tensor, space: InputSpace) -> Tensor:
    """`points`, less those that `are_among` the `others`."""
    return points[~are_among(points, others, space)]


def apart_from(points: Tensor, others: Tensor) -> Tensor:
    """`points`, less the exact copies of `others`."""
    return points[(torch.cdist(points, others, p=math.inf) >= 1e-7).all(1)]


def without(points: Tensor, finished: Tensor, space: InputSpace) -> Tensor:
    """`points`, less the nearest match of each finished point that has one."""
    gaps = gaps_between(finished, points, space)
    left = points.new_ones(len(points), dtype=torch.bool)
    for row in gaps[(gaps < SAME_POINT).any(1)]:
        gap, nearest = row.where(left, math.inf).min(0)
        left[nearest] &= gap >= SAME_POINT
    return points[left]


def stencil_round(centre: Tensor, step: float) -> Tensor:
    """One point along each axis, a `step` from `centre` towards the median."""
    return centre + torch.full_like(centre, step).copysign(-centre).diag()
