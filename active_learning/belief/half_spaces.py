"""Where one output's failure lies among many inputs, for a sampler that could not find out."""

import math

from torch import Tensor
from torch.nn.functional import normalize

from surrogate_rare.active_learning.belief.base import Belief
from surrogate_rare.active_learning.belief.logic import One, System
from surrogate_rare.active_learning.belief.system.modes import FARTHEST, FROM_RUNS, find_half_spaces
from surrogate_rare.estimators.half_spaces import HalfSpaces
from surrogate_rare.randomness import Random
from surrogate_rare.surrogates.base import TrainingData
from surrogate_rare.surrogates.kriging.slopes.observations import sloped_runs

LINES = 64
SAME_MODE = 0.95  # the cosine between two normals


def typical_half_spaces(margin: Belief, data: TrainingData, random: Random) -> HalfSpaces | None:
    """One a design point, moved to where typical lines along its normal cross the boundary.

    Many slight curvatures add up, so that may be far from the design point itself.
    """
    if isinstance(margin, System):  # pieces, each with its own mode and its own scale
        worst = data.points[data.values.argsort()]
        return find_half_spaces(margin.margins, worst, random) if margin.logic.is_series else None
    runs = data.points[data.values.argsort()] if data.slopes is None else _unlike_runs(data)
    if (found := find_half_spaces(One(margin), runs, random)) is None:
        return None
    distinct = ~(found.normals @ found.normals.T > SAME_MODE).tril(-1).any(1)
    normals, places = found.normals[distinct], found.distances[distinct].expand(LINES, -1)
    starts = random.normal(LINES, 1, normals.shape[1])
    starts = starts - (starts * normals).sum(2, keepdim=True) * normals
    for _ in range(2):
        here, ahead = (
            margin.mean((starts + each[..., None] * normals).flatten(0, 1)).view_as(places)
            for each in (places, places + 0.1)
        )
        places = places + (0.1 * here / (here - ahead)).nan_to_num().clamp(-1.5, 1.5)
    # The lines that cross early carry most of the probability.
    distances = places.quantile(0.3, dim=0).clamp(-FARTHEST, FARTHEST)
    # Among so many inputs, a scout far out fails by the sum of the curvatures, and in no mode.
    reach = math.hypot(math.sqrt(normals.shape[1]) + 1, float(distances.min()) + 1)
    return HalfSpaces(normals, distances, found.doubts[distinct], reach)


def _unlike_runs(data: TrainingData) -> Tensor:
    """The worst run, and then each whose gradient is least like those before: one for each mode."""
    assert data.slopes is not None
    runs = sloped_runs(data)
    units = normalize(data.slopes[runs, 0], eps=1e-300)
    cosines, chosen = units @ units.T, [int(data.values[runs].argmin())]
    while len(chosen) < FROM_RUNS and (likeness := cosines[chosen].amax(0)).min() < SAME_MODE:
        chosen.append(int(likeness.argmin()))
        cosines[chosen[-1], chosen[-1]] = 1  # even if its gradient is zero
    return data.points[runs[chosen]]
