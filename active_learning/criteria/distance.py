"""Criteria that fill the gaps along the predicted boundary. They need no error estimate."""

from dataclasses import dataclass

import torch
from torch import Tensor

from surrogate_rare.active_learning.criteria.base import Context
from surrogate_rare.errors import InputError, require_number
from surrogate_rare.estimators.importance.proposals import normal_log_density

NEWTON_STEPS = 8
DIFFERENCE = 1e-3
ON_BOUNDARY = 1e-2  # in standard deviations of the inputs


@dataclass(frozen=True)
class MaxMin:
    """Basudhar and Missoum's point of the boundary that is farthest from every run.

    Runs on the boundary cannot settle a doubt that lies elsewhere. So with a `farthest_move`, in
    standard deviations of the inputs, a candidate that is farther than that from it stays put.
    """

    farthest_move: float | None = None

    def __post_init__(self) -> None:
        if (move := self.farthest_move) is not None and require_number("farthest_move", move) <= 0:
            raise InputError(f"farthest_move must be above 0, not {move!r}.")

    def move(self, points: Tensor, context: Context) -> Tensor:
        """Onto the boundary, by Newton's method. Points that do not get there are dropped."""
        dimension = points.shape[1]
        shifts = DIFFERENCE * torch.eye(dimension, dtype=points.dtype, device=points.device)
        moved = points
        for _ in range(NEWTON_STEPS):
            values = context.model.mean(moved)
            nearby = context.model.mean((moved[:, None] + shifts).flatten(0, 1))
            gradients = (nearby.view(-1, dimension) - values[:, None]) / DIFFERENCE
            slopes = gradients.norm(dim=1).clamp_min(1e-100)
            distances = values / slopes
            moved = moved - gradients * (distances.clamp(-1, 1) / slopes)[:, None]
            if float(distances.abs().max()) < ON_BOUNDARY:
                break
        arrived = distances.abs() < ON_BOUNDARY
        if self.farthest_move is not None:
            arrived &= (moved - points).norm(dim=1) <= self.farthest_move
            return moved.where(arrived[:, None], points)
        return moved[arrived] if arrived.any() else points

    def score(self, points: Tensor, context: Context) -> Tensor:
        return torch.cdist(points, context.evaluated).amin(1)


@dataclass(frozen=True)
class GeneralisedMaxMin(MaxMin):
    """Lacaze and Missoum's: that distance times the inputs' density to the power 1 / d."""

    def score(self, points: Tensor, context: Context) -> Tensor:
        weights = (normal_log_density(points) / points.shape[1]).exp()
        return super().score(points, context) * weights
