"""A simple shape in place of the failure domain (Morio and Balesdent, 2016, section 7.5)."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from scipy import spatial, stats
from torch import Tensor

from surrogate_rare.errors import InputError, require_count, unknown_name
from surrogate_rare.estimators.base import Estimate, LimitState
from surrogate_rare.estimators.geometric.lines import unit_vectors
from surrogate_rare.estimators.physical import require_budget
from surrogate_rare.estimators.weighing import flagged
from surrogate_rare.randomness import Random
from surrogate_rare.result import Status
from surrogate_rare.tensors import to_numpy

FARTHEST, STEP, HALVINGS = 10.0, 1.0, 10  # along a ray, in standard deviations
CALLS_A_RAY = int(FARTHEST / STEP) + HALVINGS
MOST_INPUTS = {"polyhedron": 5, "ellipsoid": 10}
MOST_RAYS = 300
DIRECTIONS = 2**14  # that integrate the shape, at no calls
POOR_FIT = 0.05  # the typical share by which the ellipsoid misses a crossing


@dataclass(frozen=True, kw_only=True)
class RadialExploration:
    """Finds where rays from the median first fail, and fits a shape to that. No error estimate.

    Args:
        shape: "polyhedron" joins neighbouring crossings by flat faces, for up to 5 inputs.
            "ellipsoid" fits one quadric, with failure inside or outside it, for up to 10.
        n_rays: By default as many as the budget is sure to cover, up to 300.
    """

    shape: Literal["polyhedron", "ellipsoid"] = "polyhedron"
    n_rays: int | None = None

    def __post_init__(self) -> None:
        if self.shape not in MOST_INPUTS:
            raise unknown_name("shape", self.shape, MOST_INPUTS)
        if self.n_rays is not None:
            require_count("n_rays", self.n_rays)

    def estimate(self, limit_state: LimitState, *, budget: int, random: Random) -> Estimate:
        dimension = limit_state.dimension
        if not 2 <= dimension <= MOST_INPUTS[self.shape]:
            raise InputError(
                f"shape {self.shape!r} is for 2 to {MOST_INPUTS[self.shape]} inputs. Use 'subset'."
            )
        fewest = dimension * (dimension + 3)
        size = max(self.n_rays or min((budget - 1) // CALLS_A_RAY, MOST_RAYS), fewest)
        require_budget("radial exploration", budget, 1 + size * CALLS_A_RAY)
        axes = torch.eye(dimension, dtype=torch.float64, device=random.device)
        rays = torch.cat([axes, -axes, unit_vectors(size - 2 * dimension, dimension, random)])
        origin_fails = bool(limit_state(0 * rays[:1]) < 0)
        radii = to_numpy(_first_crossings(limit_state, rays, origin_fails))
        directions = to_numpy(unit_vectors(DIRECTIONS, dimension, random))
        fit = _polyhedron if self.shape == "polyhedron" else _ellipsoid
        near, far, doubt = fit(to_numpy(rays), radii, directions)
        beyond = float(np.mean(stats.chi.sf(near, dimension) - stats.chi.sf(far, dimension)))
        estimate = Estimate(
            probability=1 - beyond if origin_fails else beyond,
            interval=None,
            status=Status.APPROXIMATE,
            details={"n_rays": size, "n_crossings": int(np.isfinite(radii).sum())},
        )
        if not np.isfinite(radii).any():
            doubt = f"None of the {size} rays crossed the threshold, so there is no shape."
        return flagged(estimate, f"{doubt} Use 'directional' or 'subset'.") if doubt else estimate


def _first_crossings(limit_state: LimitState, rays: Tensor, origin_fails: bool) -> Tensor:
    """Infinite on a ray that has none."""

    def crossed(rows: Tensor, radii: Tensor | float) -> Tensor:
        points = (rays[rows].T * radii).T
        return (limit_state(points) < 0) != origin_fails if len(rows) else rows.bool()

    high = torch.full_like(rays[:, 0], math.inf)
    for radius in np.arange(STEP, FARTHEST + STEP / 2, STEP).tolist():
        rows = high.isinf().nonzero()[:, 0]
        high[rows[crossed(rows, radius)]] = radius
    rows, width = high.isfinite().nonzero()[:, 0], STEP
    for _ in range(HALVINGS):
        width /= 2
        high[rows[crossed(rows, high[rows] - width)]] -= width
    return high - width / 2


Stretches = tuple[np.ndarray, np.ndarray, str | None]  # each direction's radii, and any doubt


def _polyhedron(rays: np.ndarray, radii: np.ndarray, directions: np.ndarray) -> Stretches:
    """On a flat face, the radius's reciprocal is linear in the direction."""
    hull = spatial.ConvexHull(rays, qhull_options="QJ")
    polars = hull.equations[:, :-1] / -hull.equations[:, -1:]
    faces = np.concatenate([(each @ polars.T).argmax(1) for each in np.split(directions, 64)])
    normals = np.linalg.pinv(rays[hull.simplices]) @ (1 / radii)[hull.simplices, None]
    near = 1 / (normals[faces, :, 0] * directions).sum(1).clip(1e-9)
    return near, np.full_like(near, math.inf), None


def _ellipsoid(rays: np.ndarray, radii: np.ndarray, directions: np.ndarray) -> Stretches:
    """The quadric u'Qu + b'u = 1, by least squares."""
    rows, columns = np.triu_indices(rays.shape[1])
    points = (rays * np.where(np.isfinite(radii), radii, 0)[:, None])[np.isfinite(radii)]
    terms = np.hstack([points[:, rows] * points[:, columns], points])
    # A plane's crossings also fit its product with any other plane, so the simpler one goes first.
    for first in (len(rows), 0):
        found = np.zeros(terms.shape[1])
        found[first:] = np.linalg.lstsq(terms[:, first:], np.ones(len(terms)))[0]
        if (misfit := np.linalg.norm(terms @ found - 1) / max(len(terms), 1) ** 0.5) < 1e-3:
            break
    square = directions[:, rows] * directions[:, columns] @ found[: len(rows)]
    linear = directions @ found[len(rows) :]
    with np.errstate(invalid="ignore", divide="ignore"):
        root = np.sqrt(linear**2 + 4 * square)
        near, far = (
            np.where(each > 0, 2 / each, np.inf) for each in (linear + root, linear - root)
        )
    doubt = f"No ellipsoid fits: the best misses the crossings by about {misfit:.0%}."
    if len(terms) <= terms.shape[1]:
        return near, far, f"Only {len(terms)} rays crossed the threshold, too few for an ellipsoid."
    return near, far, doubt if misfit > POOR_FIT else None
