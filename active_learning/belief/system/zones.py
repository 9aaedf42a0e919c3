"""Dividing an array into zones whose components move together, such as the hot spots of a field.

Each hot spot depends on its own few inputs, which one covariance for all of them cannot express.
"""

import torch
from torch import Tensor

MOST_ZONES = 4  # each adds the time of a fit
ALIKE = 0.9  # columns correlated by more than this gain nothing from being apart


def choose_centres(values: Tensor) -> list[int]:
    """A few columns of `values` (n, m) that stand for all: k-medoids, from the farthest apart."""
    standard = _standardised(values)
    likeness = (standard.T @ standard).abs()
    centres = [int(likeness.sum(0).argmax())]
    while len(centres) < MOST_ZONES:
        least, column = likeness[centres].amax(0).min(0)
        if least > ALIKE:
            break
        centres.append(int(column))
    for _ in range(3):
        zones = likeness[centres].argmax(0)
        members = (zones == zone for zone in range(len(centres)))
        centres = [int((likeness[own].sum(0) * own).argmax()) for own in members]
    return centres


def zones_of(values: Tensor, centres: Tensor) -> Tensor:
    """For each column of `values`, the column of `centres` (n, k) that it is most like."""
    return (_standardised(centres).T @ _standardised(values)).abs().argmax(0)


def _standardised(values: Tensor) -> Tensor:
    values = values.where(~values.isnan(), values.nanmean(0))
    return torch.nn.functional.normalize(values - values.mean(0), dim=0, eps=1e-300)
