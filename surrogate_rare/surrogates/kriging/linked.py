"""A model's output as a multiple of a cheaper model's, plus a discrepancy with its own Kriging.

    latent(x) = gain * parent(x) + discrepancy(x)

Given the parent's runs, this is a Gaussian process again: the parent's mean is one more term of the
trend, and its remaining error one more term of the covariance. So the two need no common points,
and a parent may itself be linked.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from surrogate_rare.surrogates.base import TrainingData
from surrogate_rare.surrogates.kriging.covariance import NOISE, NUGGET, Covariance, factorise
from surrogate_rare.surrogates.kriging.evidence import Fit
from surrogate_rare.surrogates.kriging.metric_doubt import MetricDoubt
from surrogate_rare.surrogates.kriging.process import Process, Solved, coordinates_of
from surrogate_rare.tensors import to_numpy, to_tensor

GAIN_VARIANCE = 2.0  # about 0, between standardised outputs: the two may even run opposite ways
CHUNK_ROWS = 2048


@dataclass(frozen=True)
class Sites:
    """Points, each on a model of the chain: at depth 0 the top one, at 1 its parent, and so on."""

    points: Tensor
    depths: Tensor

    @classmethod
    def at(cls, points: Tensor, depth: int = 0) -> "Sites":
        return cls(points, points.new_full((len(points),), depth, dtype=torch.long))

    def __len__(self) -> int:
        return len(self.points)

    def __add__(self, other: "Sites") -> "Sites":
        return Sites(torch.cat([self.points, other.points]), torch.cat([self.depths, other.depths]))

    def for_the_parent(self) -> "Sites":
        return Sites(self.points, (self.depths - 1).clamp_min(0))


def moments(
    model: "Process | Linked", first: Sites, second: Sites
) -> tuple[Tensor, Tensor, Tensor]:
    """The mean and variance at `second`, and its covariance with `first`, all without noise.

    The mean holds at depth 0 only.
    """
    if isinstance(model, Linked):
        return model.moments(first, second)
    x = model.coordinates(torch.cat([first.points, second.points]))
    (whitened, doubt), size = model.factors(x), len(first)
    prior = model.prior(model.prior.anchors(x[:size]), x[size:])[0]
    variance, covariance = _left(model.prior.variance(x[size:]), prior, whitened, doubt)
    return (model.whitener @ model.targets) @ whitened[:, size:], variance, covariance


def _left(
    variance: Tensor, covariance: Tensor, whitened: Tensor, doubt: Tensor | None
) -> tuple[Tensor, Tensor]:
    """What the runs leave of a prior. The factors' columns are its rows, and then its columns."""
    size, least = len(covariance), variance * (NUGGET / 100)
    for factor, sign in ((whitened, -1), (doubt, 1)):
        if factor is not None:
            variance = variance + sign * factor[:, size:].square().sum(0)
            covariance = covariance.addmm(factor[:, :size].T, factor[:, size:], alpha=sign)
    return variance.maximum(least), covariance


class Inheritance:
    """What a `parent` says at the `points` of a costlier model's runs, standardised on them."""

    def __init__(self, parent: "Process | Linked", points: Tensor) -> None:
        mean, variance, covariance = moments(parent, Sites.at(points), Sites.at(points))
        self.centre = float(mean.mean())
        self.scale = max(float(mean.var(correction=0) + variance.mean()) ** 0.5, 1e-6)
        self.guide = (mean - self.centre) / self.scale
        values, axes = torch.linalg.eigh(covariance / self.scale**2)
        self._error = (axes * values.clamp_min(0)) @ axes.T  # rounding leaves it indefinite

    def rough_gain(self, targets: Tensor) -> float:
        return float(self.guide @ targets) / max(float(self.guide @ self.guide), 1.0)

    def covariance(self, gain: float) -> Tensor:
        return self._error.addr(self.guide, self.guide, beta=gain**2, alpha=GAIN_VARIANCE)


class Linked(Solved):
    """`fit` holds the discrepancy's form, and the warp of this model's own values."""

    def __init__(self, fit: Fit, data: TrainingData, parent: "Process | Linked") -> None:
        self.fit, self.data, self.parent = fit, data, parent
        self.coordinates = coordinates_of(data, fit.form.physical)
        self.x = self.coordinates(data.points)
        self.prior = Covariance(fit.form, fit.parameters, self.x.shape[1], self.x.device)
        self.noise = self.prior.variances[NOISE]
        self.targets = to_tensor(fit.warp.forward(to_numpy(data.values)), self.x.device)
        self._inherited = inherited = Inheritance(parent, data.points)
        own, slope = self.prior(self.prior.anchors(self.x), self.x)
        own.diagonal().copy_(self.prior.variance(self.x))
        gain = inherited.rough_gain(self.targets)
        for _ in range(2):  # the parent's error is scaled by the very gain that is being learned
            self.gain, factor = gain, factorise(own + inherited.covariance(gain), self.noise)
            self.weights = torch.cholesky_solve(self.targets[:, None], factor)[:, 0]
            gain = GAIN_VARIANCE * float(inherited.guide @ self.weights)
        identity = torch.eye(len(own), dtype=own.dtype, device=own.device)
        self.whitener = torch.linalg.solve_triangular(factor, identity, upper=False)
        self._metric_doubt = None
        if slope is not None:
            self._metric_doubt = MetricDoubt(self.prior, self.x, slope, self.weights, self.whitener)

    def __repr__(self) -> str:
        warp = f", {self.fit.form.warp} warp" * (self.fit.form.warp != "none")
        own = f"{len(self.x)} points, {self.fit.form.kernel} kernel{warp}"
        return f"Kriging({own}) on top of the coarse {self.parent!r}"

    @property
    def chain(self) -> "list[Process | Linked]":
        """The models by depth."""
        return [self, *(self.parent.chain if isinstance(self.parent, Linked) else [self.parent])]

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        nothing = Sites.at(points[:0])
        parts = [self.moments(nothing, Sites.at(each))[:2] for each in points.split(CHUNK_ROWS)]
        mean, variance = map(torch.cat, zip(*parts, strict=True))
        return mean, (variance + self.noise).sqrt()

    def mean(self, points: Tensor) -> Tensor:
        return self.predict(points)[0]

    def covariance(self, first: Tensor, second: Tensor) -> Tensor:
        return self.moments(Sites.at(first), Sites.at(second))[2]

    def moments(self, first: Sites, second: Sites) -> tuple[Tensor, Tensor, Tensor]:
        """See the function of this name."""
        inherited, n, size = self._inherited, len(self.x), len(first)
        rows, columns = Sites.at(self.data.points) + first, first + second
        mean, variance, prior = moments(
            self.parent, rows.for_the_parent(), columns.for_the_parent()
        )
        # A site further down the chain has the parent's error as it is, and nothing of our own.
        top_rows, top = ((each.depths == 0).to(mean) for each in (rows, columns))
        gain_rows, gains = (
            1 + each * (self.gain / inherited.scale - 1) for each in (top_rows, top)
        )
        guide = top * (mean - inherited.centre) / inherited.scale
        x = self.coordinates(columns.points)
        own, slope = self.prior(self.prior.anchors(torch.cat([self.x, x[:size]])), x)
        prior.mul_(gains).mul_(gain_rows[:, None]).addcmul_(own.mul_(top), top_rows[:, None])
        prior.addr_(torch.cat([inherited.guide, guide[:size]]), guide, alpha=GAIN_VARIANCE)
        variance = gains**2 * variance + top * self.prior.variance(x) + GAIN_VARIANCE * guide**2
        whitened, doubt = self.whitener @ prior[:n], None
        if self._metric_doubt is not None and slope is not None:
            doubt = self._metric_doubt.factor(x, slope[:n] * top, whitened)
        left = _left(variance[size:], prior[n:, size:], whitened, doubt)
        return self.weights @ prior[:n, size:], *left

    def state(self) -> dict[str, Any]:
        """With the runs of the cheaper models, for a saved surrogate."""
        parents = [
            {
                "points": each.data.points.tolist(),
                "values": each.data.values.tolist(),
                "fit": each.fit.as_data(),
            }
            for each in self.chain[1:]
        ]
        return {"fit": self.fit.as_data(), "parents": parents}

    @classmethod
    def from_state(cls, state: dict[str, Any], data: TrainingData) -> "Linked":
        model: Any = None
        for each in reversed(state["parents"]):
            runs = (to_tensor(each[key], data.points.device) for key in ("points", "values"))
            fit, own = Fit.from_data(each["fit"]), on_the_same_inputs(data, *runs)
            model = Process(fit, own) if model is None else cls(fit, own, model)
        return cls(Fit.from_data(state["fit"]), data, model)


def on_the_same_inputs(data: TrainingData, points: Tensor, values: Tensor) -> TrainingData:
    """Another model's runs, in the coordinates of `data`."""
    return TrainingData(points, values, data.level, data.physical, directions=data.directions)
