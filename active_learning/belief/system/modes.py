"""The design points of a series system's components, which tell a sampler where its modes are."""

import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.logic import Margins
from surrogate_rare.estimators.half_spaces import HalfSpaces, overlap
from surrogate_rare.logic import Logic
from surrogate_rare.randomness import Random
from surrogate_rare.tensors import normal_cdf

MOST_MODES = 160
FROM_RUNS = 12  # more searches, from the worst runs: one component may have several modes
PILOT_SPREAD = 1.5
DOUBT = 2.5  # a component counts if it could fail, with its error this many times as large
NEWTON_STEPS = 5
FARTHEST = 10.0


def find_half_spaces(margins: Margins, worst_runs: Tensor, random: Random) -> HalfSpaces | None:
    """One plane through every component picks a few that stand for all; those are then refined."""
    dimension = worst_runs.shape[1]
    half = PILOT_SPREAD * random.normal(dimension + 16, dimension)
    means, stds = margins.predict(torch.cat([half, -half, half.new_zeros(1, dimension)]))
    ahead, behind, centre = means.split([len(half), len(half), 1])
    slopes = (torch.linalg.pinv(half) @ (ahead - behind) / 2).T
    sizes = slopes.norm(dim=1).clamp_min(1e-100)
    normals, distances = -slopes / sizes[:, None], centre[0] / sizes
    which = _standing_for_all(
        normals, distances / (1 + (DOUBT * stds.mean(0) / sizes).square()).sqrt()
    )
    points = normals[which] * distances[which, None].clamp(0, FARTHEST)

    # Those that are planes are there already.
    is_flat = (ahead + behind - 2 * centre)[:, which].abs().amax(0) < 0.02 * sizes[which]
    is_flat &= margins.predict_at(points, which)[0].abs() < 0.02 * sizes[which]
    starts = worst_runs[: 0 if len(which) and is_flat.all() else FROM_RUNS]
    which = torch.cat([which, margins.reduced(starts, Logic().deciding)])
    points, slopes = torch.cat([points, starts]), slopes[which]
    moving = torch.cat([~is_flat, is_flat.new_ones(len(starts))])
    for _ in range(NEWTON_STEPS):
        if moving.any():
            moved, slopes[moving] = _newton_step(margins, points[moving], which[moving])
            far = (moved - points[moving]).norm(dim=1) > 0.3
            points[moving] = moved
            moving[moving.clone()] = far

    mean, std = margins.predict_at(points, which)
    sizes = slopes.norm(dim=1).clamp_min(1e-100)
    normals = -slopes / sizes[:, None]
    distances = (normals * points).sum(1) + mean / sizes
    found = (mean.abs() < sizes) & (distances.abs() < FARTHEST) & (normals.norm(dim=1) > 0.99)
    if not found.any():
        return None
    return HalfSpaces(normals[found], distances[found], (std / sizes)[found])


def _standing_for_all(normals: Tensor, distances: Tensor) -> Tensor:
    """The likeliest, then the likeliest of what that leaves uncovered, and so on."""
    distances = distances.nan_to_num(torch.inf)
    (near,) = ((distances < distances.min().clamp_min(0) + 2) & (distances < FARTHEST)).nonzero().T
    normals, distances = normals[near], distances[near]
    # Tempered, since a plane through a curved margin can be well off.
    left = normal_cdf(-distances).sqrt()
    chosen: list[int] = []
    enough = 0.02 * float(left.max()) if len(near) else 0.0
    while len(chosen) < min(MOST_MODES, len(near)) and float(left.max()) > enough:
        best = int(left.argmax())
        chosen.append(best)
        left *= 1 - overlap(normals @ normals[best], distances, distances[best])
        left[best] = 0
    return near[chosen]


def _newton_step(margins: Margins, points: Tensor, which: Tensor) -> tuple[Tensor, Tensor]:
    """Hasofer and Lind's: to the point nearest the origin on each tangent plane. And the slopes."""
    dimension = points.shape[1]
    steps = 0.05 * torch.eye(dimension + 1, dimension, dtype=points.dtype, device=points.device)
    stencils = (points[:, None] + steps).flatten(0, 1)
    values = margins.predict_at(stencils, which.repeat_interleave(dimension + 1))[0]
    nudged, here = values.view(len(points), -1).split([dimension, 1], dim=1)
    slopes = (nudged - here) / 0.05
    reach = ((slopes * points).sum(1, keepdim=True) - here) / slopes.square().sum(1, keepdim=True)
    target = (reach * slopes).nan_to_num(0.0, 0.0, 0.0).renorm(2, 0, FARTHEST)
    return points + (target - points).renorm(2, 0, 3.0), slopes
