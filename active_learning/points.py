"""Recognising a point again."""

import math

import torch
from torch import Tensor

SAME_POINT = 0.02  # in standard deviations: a point told back with fewer digits than it was given


def are_among(points: Tensor, others: Tensor, tolerance: float = SAME_POINT) -> Tensor:
    return (torch.cdist(points, others, p=math.inf) < tolerance).any(1)


def without(points: Tensor, finished: Tensor) -> Tensor:
    """`points`, less the nearest match of each finished point that has one."""
    for point in finished[are_among(finished, points)]:
        gaps = (points - point).abs().amax(1)
        if len(gaps) and float(gaps.min()) < SAME_POINT:
            nearest = int(gaps.argmin())
            points = torch.cat([points[:nearest], points[nearest + 1 :]])
    return points
