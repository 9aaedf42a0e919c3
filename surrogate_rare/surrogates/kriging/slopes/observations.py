"""What a covariance of bounded size holds: every value, and the slopes that say the most."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from surrogate_rare.surrogates.base import TrainingData
from surrogate_rare.surrogates.kriging.process import DESIGN_SPREAD, coordinates_of
from surrogate_rare.surrogates.kriging.warps import Warp
from surrogate_rare.tensors import to_numpy, to_tensor

MOST_AXES = 12  # with more inputs that matter, the covariance holds only the leading directions,
LEADING = 4  # which are this many
MOST_SLOPES = 400  # in one covariance. A prediction's cost grows as its square
MOST_SPANNING = 128  # gradients, from which the directions are found
IDLE = 3  # gradients that add no direction, before the span counts as complete
NEGLIGIBLE = 1e-5  # of a gradient's length: less is the rounding of a printed number


def sloped_runs(data: TrainingData) -> Tensor:
    assert data.slopes is not None
    return data.slopes.isfinite().flatten(1).all(1).nonzero()[:, 0]


def some_runs(data: TrainingData, rows: Tensor) -> TrainingData:
    assert data.slopes is not None
    points, values, slopes = data.points[rows], data.values[rows], data.slopes[rows]
    return replace(data, points=points, values=values, slopes=slopes)


def far_out(points: Tensor) -> Tensor:
    """Among many inputs, a probe is several times as far from the median as the other runs."""
    norms = points.norm(dim=1)
    return norms > 2 * norms.quantile(0.6)


def _tilted_runs(data: TrainingData) -> Tensor:
    """A gradient of zero, as on a plateau, says nothing of the directions that matter."""
    assert data.slopes is not None
    runs = sloped_runs(data)
    return runs[data.slopes[runs, 0].ne(0).any(1)]


@dataclass(frozen=True)
class Span:
    """Orthonormal `directions` (d, k) that span the gradients, by their falling `sizes`."""

    directions: Tensor
    sizes: Tensor
    physical: bool

    @classmethod
    def of(cls, data: TrainingData, physical: bool) -> "Span":
        """Each gradient is scaled to length 1, so that no warp of the output changes the span."""
        assert data.slopes is not None
        slopes = data.slopes[sloped_runs(data)[-MOST_SPANNING:], int(physical)]
        units = normalize(slopes, eps=1e-300)
        _, sizes, directions = torch.linalg.svd(units, full_matrices=False)
        rank = max(int((sizes > NEGLIGIBLE * sizes[0]).sum()), 1)
        return cls(directions[:rank].T, sizes[:rank], physical)

    def settled(self, data: TrainingData) -> "Span":
        """The same span, on axes that later runs leave alone, so that a metric carries over."""
        assert data.slopes is not None
        first = data.slopes[_tilted_runs(data)[: len(self.sizes) + IDLE], int(self.physical)]
        units = normalize(first, eps=1e-300) @ self.directions
        axes = self.directions @ torch.linalg.svd(units).Vh.T
        return replace(self, directions=axes * axes.gather(0, axes.abs().argmax(0)[None]).sign())

    def onto(self, data: TrainingData, count: int) -> TrainingData:
        """With the first `count` directions, or zeros for any that it lacks."""
        directions = pad(self.directions, (0, count))[:, :count]
        return replace(data, directions=directions.expand(2, -1, -1))


@dataclass(frozen=True)
class Frame:
    """`data`, with the directions that the covariance works in.

    If those are all the axes, the evidence chooses among the `coordinates`. Other directions depend
    on the coordinates, so the gradients choose. `span` is set if they leave something out.
    """

    data: TrainingData
    coordinates: tuple[bool, ...]
    span: Span | None = None

    @classmethod
    def of(cls, data: TrainingData) -> "Frame":
        assert data.slopes is not None
        coordinates = (False,) if data.physical is None else (True, False)
        spans = [Span.of(data, physical) for physical in coordinates]
        span = min(spans, key=lambda each: (len(each.sizes), float(each.sizes.sum())))
        rank, active = len(span.sizes), span.directions.abs().amax(1) > NEGLIGIBLE
        if rank < active.sum() and rank <= min(MOST_AXES, len(_tilted_runs(data)) - IDLE):
            return cls(span.settled(data).onto(data, rank), (span.physical,))
        if len(active) <= MOST_AXES:
            return cls(data, coordinates)
        if active.sum() <= MOST_AXES:
            axes = torch.diag(active.double())[:, active]
            return cls(replace(data, directions=axes.expand(2, -1, -1)), (span.physical,))
        if (far := far_out(data.points)).any() and (~far[sloped_runs(data)]).sum() >= IDLE:
            return cls.of(some_runs(data, ~far))  # no such model could follow them
        return cls(span.onto(data, LEADING), (span.physical,), span)

    @property
    def dimension(self) -> int:
        data = self.data
        return data.points.shape[1] if data.directions is None else data.directions.shape[-1]


class Observations:
    """The values of all the runs at `x`, and then the slopes of the latest, a run at a time."""

    def __init__(self, data: TrainingData, physical: bool) -> None:
        assert data.slopes is not None
        self.data, self.physical = data, physical
        self.x = coordinates_of(data, physical)(data.points)
        self.sloped = sloped_runs(data)[-(MOST_SLOPES // self.x.shape[1]) :]
        slopes = data.slopes[self.sloped, int(physical)] * DESIGN_SPREAD
        if data.directions is not None:
            slopes = slopes @ data.directions[int(physical)]
        self.values, self._slopes = to_numpy(data.values), to_numpy(slopes)
        self._sloped_values = to_numpy(data.values[self.sloped])

    def __len__(self) -> int:
        return len(self.values) + self._slopes.size

    def under(self, warp: Warp) -> tuple[np.ndarray, float]:
        """All of them on the latent scale, and the log of the slopes' share of the Jacobian."""
        rates = rates_of(warp, self._sloped_values)
        latents = np.r_[warp.forward(self.values), (self._slopes * rates[:, None]).ravel()]
        return latents, self.x.shape[1] * float(np.log(rates).sum())

    @cached_property
    def log_volume(self) -> float:
        """Of the map to these coordinates, without which two evidences could not be compared."""
        data = self.data
        if not (self.physical and data.physical) or data.directions is not None:
            return 0.0
        points, size = data.points[self.sloped], data.points.shape[1]
        steps = to_tensor(1e-4 * np.eye(size), points.device)
        ahead, behind = (
            data.physical((points[:, None] + side * steps).flatten(0, 1)) for side in (1, -1)
        )
        jacobians = (ahead - behind).view(-1, size, size) / 2e-4
        return float(torch.linalg.svdvals(jacobians).clamp_min(1e-12).log().sum())


def rates_of(warp: Warp, values: np.ndarray) -> np.ndarray:
    """The warp's derivative at each of the `values`."""
    distance = np.abs(values - warp.pole) / warp.unit
    if warp.side == 0:
        rates = 1 / np.hypot(1, distance)
    else:
        factor = warp.power if warp.power >= 0.5 else 1.0
        rates = factor * np.maximum(distance, 1e-30) ** (warp.power - 1)
    return rates / (warp.unit * warp.spread)
