"""An ensemble of small neural networks that tell failure from safety."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from surrogate_rare.errors import require_count
from surrogate_rare.randomness import Random
from surrogate_rare.surrogates.classifier import ScoringSurrogate, folds_of

LEARNING_RATE = 0.02
GAIN = 10.0  # lets small weights draw a sharp boundary
DECAYS = (0.04, 0.003, 0.003)  # of each layer's weights, times the square of the dimension
VALUE_WEIGHT = 5.0


def _forward(layers: list[Tensor], points: Tensor) -> Tensor:
    """(n, d) -> (members, 2, n): the score, and the output's value.

    A layer is (members, outputs, inputs + 1), with its bias last. All members run as one product.
    """
    hidden = (points.T / 2).expand(len(layers[0]), -1, -1)
    for layer in layers:
        hidden = torch.baddbmm(layer[..., -1:], layer[..., :-1], hidden)
        hidden = hidden if layer is layers[-1] else functional.silu(hidden)
    return hidden


@dataclass(frozen=True, repr=False)
class Ensemble:
    """In single precision, which is twice as fast and far finer than any learned boundary."""

    layers: list[Tensor]
    held_out: Tensor
    unit = 0.0

    def __repr__(self) -> str:
        return f"Neural({len(self.held_out)} points, {len(self.layers[0])} networks)"

    def __call__(self, points: Tensor) -> Tensor:
        return GAIN * _forward(self.layers, points.float())[:, 0].double()

    def state(self) -> dict[str, Any]:
        return {"layers": [layer.tolist() for layer in self.layers]}


@dataclass(frozen=True, kw_only=True)
class Neural(ScoringSurrogate):
    """For outputs that jump, many inputs, or a simulator that only says pass or fail.

    Each network leaves out its own share of the runs, which then calibrate the ensemble. Where the
    output has more than two values, a second head learns it, and so shows which inputs matter.

    Args:
        members: The number of networks.
        width: Units in each of their two hidden layers.
        steps: Optimiser steps each time runs are added. The first fit takes three times as many.
    """

    members: int = 5
    width: int = 24
    steps: int = 100

    def __post_init__(self) -> None:
        for name in ("members", "width", "steps"):
            object.__setattr__(self, name, require_count(name, getattr(self, name), 2))

    def train(self, points: Tensor, margins: Tensor, previous: Any, random: Random) -> Ensemble:
        sizes = pairwise([points.shape[1], self.width, self.width, 2])
        layers = [random.normal(self.members, n, m + 1).float() / math.sqrt(m) for m, n in sizes]
        layers[-1] /= GAIN
        warm = isinstance(previous, Ensemble) and previous.layers[0].shape == layers[0].shape
        if warm:
            layers = [layer.clone() for layer in previous.layers]
        members = torch.arange(self.members, device=points.device)
        unseen = folds_of(margins, self.members) == members[:, None]
        with torch.enable_grad():
            _optimise(layers, points, margins, ~unseen, self.steps * (1 if warm else 3))
        layers = [layer.detach() for layer in layers]
        scores = (Ensemble(layers, margins)(points) * unseen).sum(0)
        return Ensemble(layers, torch.where(unseen.any(0), scores, math.nan))

    def rebuild(self, points: Tensor, state: dict[str, Any]) -> Ensemble:
        layers = [points.new_tensor(layer).float() for layer in state["layers"]]
        return Ensemble(layers, state["held_out"])


def _optimise(
    layers: list[Tensor], points: Tensor, margins: Tensor, seen: Tensor, steps: int
) -> None:
    points, seen, signs = (
        points.float(),
        seen.float(),
        torch.where(margins < 0, -GAIN, GAIN).float(),
    )
    # The few first failures must not be drowned by the many runs that it took to find them.
    alike = torch.where(margins < 0, (margins < 0).sum(), (margins >= 0).sum())
    balance = (len(margins) / 4 / alike).clamp_min(1).float()
    has_values = len(margins.unique()) > 2
    typical = margins.abs()[margins != 0].median()
    values = (margins / typical).asinh().float().expand_as(seen)
    # With many inputs a network could fit any labels, by directions that do not matter.
    decays = [decay * points.shape[1] ** 2 for decay in DECAYS]
    groups = [
        {"params": [layer.requires_grad_()], "weight_decay": decay}
        for layer, decay in zip(layers, decays, strict=True)
    ]
    optimiser = torch.optim.Adam(groups, betas=(0.9, 0.99), fused=True)
    for step in range(steps):
        for group in optimiser.param_groups:  # a short warm-up keeps what a warm start knows
            group["lr"] = LEARNING_RATE * min((step + 1) / 15, 1) * (1 - step / steps) ** 2
        optimiser.zero_grad()
        scores, fitted = _forward(layers, points).unbind(1)
        losses = balance * functional.softplus(-(signs * scores).clamp_max(30))
        if has_values:
            misses = functional.smooth_l1_loss(fitted, values, reduction="none", beta=0.1)
            losses = losses + VALUE_WEIGHT * misses
        (losses * seen).sum().backward()
        optimiser.step()
