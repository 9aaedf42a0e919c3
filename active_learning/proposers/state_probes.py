"""Probes for each state of a categorical input, which may have a mode of failure of its own."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.base import Belief
from surrogate_rare.active_learning.proposers.blind_spots import BlindSpots
from surrogate_rare.active_learning.proposers.constants import (
    ACCEPTED_SHARE,
    MOST_PROBED_STATES,
    SMALL_MODE,
)
from surrogate_rare.active_learning.proposers.every_state import (
    Case,
    probability_to_guard,
    single_cases,
    unusual,
)
from surrogate_rare.active_learning.proposers.probes import Probes
from surrogate_rare.active_learning.step import Step
from surrogate_rare.inputs.states import States


class StateProbes(Probes):
    """All that are `allowed` with every input in its usual state, and half as many in each other.

    Plain probes go to corners, so they would never try a usual state that lies in the middle.
    """

    def _next(self, step: Step, known: Tensor, made: int) -> Tensor:
        states = step.runs.space.states
        probability = max(self.sought(step) or 0.0, probability_to_guard(step))
        probes = self._among(known, step.runs)[self._too_coarse(probability) :]
        free = [axis for axis in range(known.shape[1]) if axis not in states.categorical]
        usual = {axis: int(law.chances.argmax()) for axis, law in states.categorical.items()}
        others = unusual(single_cases(states, SMALL_MODE * probability), states)
        probed, found = states.of(probes), states.of(known)
        for case in [Case(usual, 1.0), *others[:MOST_PROBED_STATES]] if free else []:
            allowed = self.allowed // (1 if case.states is usual else 2)
            if (made := int(case.holds(probed).sum())) >= allowed:
                continue
            within = _Within(step.belief, states, usual | dict(case.states), free)
            tried = torch.cat([known.new_zeros(1, len(free)), known[case.holds(found)][:, free]])
            belief: Any = within  # only its mean is asked for
            spots = BlindSpots(
                belief,
                tried,
                min(probability / case.chance, 0.5),
                SMALL_MODE if made < allowed / 2 else 1.0,
                step.runs.streams.stream("directions"),
            )
            if spots.share > ACCEPTED_SHARE and len(
                point := step.unrun(within.placed(spots.probe()), known)
            ):
                return point
        return known[:0]


@dataclass(frozen=True)
class _Within:
    """A belief along the `free` axes, with the others in `fixed` states."""

    belief: Belief
    states: States
    fixed: dict[int, int]
    free: list[int]

    def placed(self, points: Tensor) -> Tensor:
        whole = points.new_zeros(len(points), len(self.free) + len(self.fixed))
        whole[:, self.free] = points
        return self.states.snapped(whole, self.fixed)

    def mean(self, points: Tensor) -> Tensor:
        return self.belief.mean(self.placed(points))
