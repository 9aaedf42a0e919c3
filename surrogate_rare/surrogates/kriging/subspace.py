"""The directions that measured gradients span."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.tensors import to_numpy, to_tensor

MOST_AXES = 20
NEW_DIRECTION = 0.005  # a gradient that is this close to the others' span adds nothing


def spanned_directions(
    stencils: list[tuple[Tensor, Tensor]], physical: Callable[[Tensor], Tensor] | None
) -> Tensor | None:
    """Orthonormal columns (2, d, r), for standard normal and for physical coordinates.

    A stencil is points and their values, its centre first. If few inputs have any effect, the
    columns are simply their axes.
    """
    stencils = [each for each in stencils if each[1].min() < each[1].max()]
    if not stencils:
        return None
    gradients = np.array(
        [
            [_unit_gradient(transform(points), values) for points, values in stencils]
            for transform in (torch.clone, physical or torch.clone)
        ]
    )
    active = (np.abs(gradients) > 1e-6).any(axis=(0, 1))
    if active.sum() <= MOST_AXES:
        columns = np.array([np.eye(len(active))[:, active]] * 2)
    else:
        _, sizes, axes = np.linalg.svd(gradients, full_matrices=False)
        columns = axes[:, (sizes > NEW_DIRECTION).any(axis=0)].mT
    return to_tensor(columns, stencils[0][0].device)


def _unit_gradient(points: Tensor, values: Tensor) -> np.ndarray:
    steps, rises = (to_numpy(each[1:] - each[0]) for each in (points, values))
    gradient = np.linalg.lstsq(steps, rises / np.abs(rises).max())[0]
    return gradient / (np.linalg.norm(gradient) or 1.0)
