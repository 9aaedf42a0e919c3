"""Choosing the point and the level that remove the most doubt about failure for their cost."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from surrogate_rare.active_learning.criteria.variance_reduction import fall_in_variance
from surrogate_rare.surrogates.kriging.linked import Linked, Sites


@dataclass(frozen=True)
class Doubt:
    """Weighted points where failure is in doubt, with their margins in standard deviations."""

    points: Tensor
    weights: Tensor
    margins: Tensor


@dataclass(frozen=True)
class Offer:
    """The `points` that could be run on one model, at a `price` each, beside those `pending`."""

    points: Tensor
    pending: Tensor
    price: float


def best_buys(model: Linked, doubt: Doubt, offers: Sequence[Offer]) -> Iterator[tuple[int, Tensor]]:
    """Depths and points, each chosen as if the earlier ones had run. `offers` go by depth.

    They end where a run of the full model would be the better buy.
    """
    nothing = Sites.at(doubt.points[:0])
    pending = sum((Sites.at(each.pending, depth) for depth, each in enumerate(offers)), nothing)
    sites = sum((Sites.at(each.points, depth) for depth, each in enumerate(offers)), pending)
    _, variance, covariance = model.moments(sites, sites + Sites.at(doubt.points))
    size = len(sites)
    noise = variance.new_tensor([each.noise for each in model.chain])
    prices = variance.new_tensor([each.price for each in offers])[sites.depths]
    left, at_nodes = variance[:size] + noise[sites.depths], variance[size:] + noise[0]
    least = 1e-6 * left  # below this, what is left of a variance is rounding error
    explained = torch.zeros_like(at_nodes)

    def take(row: int) -> None:
        along = covariance[row] / left[row].sqrt()
        covariance.addr_(along[:size], along, alpha=-1)
        explained.add_(along[size:].square() / at_nodes)
        left.copy_((left - along[:size].square()).maximum(least))
        prices[row] = torch.inf

    for row in range(len(pending)):
        take(row)
    while size:
        shares = explained + covariance[:, size:].square() / left[:, None] / at_nodes
        falls = (
            fall_in_variance(doubt.margins, torch.cat([explained[None], shares])) @ doubt.weights
        )
        worths = (falls[1:] - falls[0]) / prices
        if not (worths[best := int(worths.argmax())] > 0 and sites.depths[best]):
            return
        yield int(sites.depths[best]), sites.points[best]
        take(best)
