"""Whether slopes help. Right ones may not: across a jump they are the same on both sides."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from surrogate_rare.surrogates.base import TrainingData
from surrogate_rare.surrogates.contest import lead
from surrogate_rare.surrogates.kriging.search import Choices
from surrogate_rare.surrogates.kriging.slopes.completion import Completed, completed
from surrogate_rare.surrogates.kriging.slopes.selection import SlopedSelection
from surrogate_rare.tensors import to_numpy

FIRST_CONTEST = 50  # runs, by which a study with gradients is usually over
GROWTH = 1.5  # of the runs, between two contests
LEAD = 0.5  # in nats a run, for the challenger to take over


def with_or_without_slopes(
    data: TrainingData, choices: Choices, previous: Any, of_values: Callable[[Any], Any]
) -> Any:
    """`of_values` fits the values alone, starting from a previous fit or `None`."""

    def of_slopes(earlier: Any) -> Any:
        return completed(SlopedSelection.of(data, choices, earlier))

    previous = previous.selection if isinstance(previous, Completed) else previous
    before = getattr(previous, "data", None)
    if before is None or before.slopes is None:
        return of_slopes(None)
    is_sloped = isinstance(previous, SlopedSelection)
    holder = of_slopes(previous) if is_sloped else of_values(previous)
    if _contests_by(holder.data) <= _contests_by(before):
        return holder
    challenger = of_values(None) if is_sloped else of_slopes(None)
    return challenger if lead(_record(challenger), _record(holder)) > LEAD else holder


def _contests_by(data: TrainingData) -> int:
    """Values alone stand no chance without a few runs an input."""
    size, dimension = data.points.shape
    return max(math.floor(math.log(size / max(FIRST_CONTEST, 3 * dimension), GROWTH)), -1)


def _record(model: Any) -> np.ndarray:
    """The log density of each value, as predicted from the other runs."""
    values = to_numpy(model.data.values)
    mean, std = map(to_numpy, model.leave_one_out())
    step = 1e-7 * np.ptp(values)
    rates = (model.to_latent(values + step) - model.to_latent(values - step)) / step
    with np.errstate(all="ignore"):
        return np.log(rates / std) - ((model.to_latent(values) - mean) / std) ** 2 / 2
