"""The points among which a criterion chooses."""

import torch
from torch import Tensor

from surrogate_rare.active_learning.criteria.base import Context
from surrogate_rare.active_learning.points import apart_from
from surrogate_rare.tensors import normal_cdf

CANDIDATES = 256


def plausible_candidates(context: Context) -> Tensor:
    """Points of the plausible region, drawn by how likely they are to be misjudged."""
    mean, std = context.model.predict(context.region.points)
    doubt = normal_cdf(-mean.abs() / (context.spread * std)).clamp_min(1e-200)
    rows, _ = context.region.nodes(doubt, CANDIDATES, context.random)
    clearest = (mean.abs() / std).argsort()[:16]  # and those right on the boundary
    points = context.region.points[torch.cat([rows, clearest]).unique()]
    return apart_from(points, context.evaluated)
