"""Markov chains that keep the standard normal law, restricted to where g is at most a level."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from surrogate_rare.estimators.base import LimitState
from surrogate_rare.randomness import Random

TARGET_ACCEPTANCE = 0.4


@dataclass
class Chains:
    """Crank-Nicolson moves, which work in any dimension, for all chains at once.

    The step adapts to the acceptance rate between moves, and carries over from level to level.
    """

    limit_state: LimitState
    random: Random
    step: float = 0.6

    def move(self, points: Tensor, values: Tensor, level: float | Tensor) -> tuple[Tensor, Tensor]:
        noise = self.random.normal(*points.shape).mul_(self.step)
        proposals = noise.add_(points, alpha=math.sqrt(1 - self.step**2))
        proposed = self.limit_state(proposals)
        accepted = proposed <= level
        gain = min(1.0, len(points) / 50)  # few chains give a noisy rate
        rate = int(accepted.sum()) / len(points)
        self.step = min(1.0, self.step * math.exp(gain * (rate - TARGET_ACCEPTANCE)))
        return (
            torch.where(accepted[:, None], proposals, points),
            torch.where(accepted, proposed, values),
        )


def walk(points: Tensor, factor: Callable[[Tensor], Tensor], steps: int, random: Random) -> Tensor:
    """Chains that keep the standard normal law times `factor`, which need not be normalised."""
    heights = factor(points)
    chains = Chains(LimitState(lambda u: -factor(u), points.shape[1]), random)
    for _ in range(steps):  # Metropolis's test is a level drawn under the present height
        levels = -(heights * random.uniform(len(points))).clamp_min(1e-300)
        points, depths = chains.move(points, -heights, levels)
        heights = -depths
    return points
