"""Runs in each state of the discrete inputs. One state says little of how another behaves."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import torch
from scipy import special
from torch import Tensor

from surrogate_rare.active_learning.belief.base import Belief
from surrogate_rare.active_learning.proposers.base import Check
from surrogate_rare.active_learning.proposers.constants import (
    FAILURE_SAMPLE,
    MOST_COUNTS,
    MOST_PAIRS,
    NEARLY_AS_BAD,
    RUNS_A_STATE,
    SMALL_STATE,
    UNTESTED_SHARE,
)
from surrogate_rare.active_learning.proposers.spot_checks import boundary_runs
from surrogate_rare.active_learning.step import Step
from surrogate_rare.estimators.base import NEGLIGIBLE
from surrogate_rare.inputs.states import States


@dataclass(frozen=True)
class Case:
    """Some discrete inputs, by axis, each in one state."""

    states: Mapping[int, int]
    chance: float

    def holds(self, found: Mapping[int, Tensor]) -> Tensor:
        """For each point, given the states that it was `found` in."""
        return torch.stack([found[axis] == state for axis, state in self.states.items()]).all(0)


def probability_to_guard(step: Step) -> float:
    return step.probability if step.expects_failure else NEGLIGIBLE


def single_cases(states: States, least: float) -> list[Case]:
    """Each state with more than the `least` chance, likeliest first. A long count is thinned."""
    cases = []
    for axis, law in states.laws.items():
        likely = np.flatnonzero(law.chances > least)
        if not law.is_categorical and len(likely) > MOST_COUNTS:
            likely = likely[np.linspace(0, len(likely) - 1, MOST_COUNTS // 2).round().astype(int)]
        cases += [Case({axis: state}, law.chances[state]) for state in likely.tolist()]
    return sorted(cases, key=lambda case: -case.chance)


def unusual(cases: list[Case], states: States) -> list[Case]:
    """Those in which a categorical input is out of its likeliest state."""
    laws = states.categorical
    return [
        case
        for case in cases
        if all(
            axis in laws and at != laws[axis].chances.argmax() for axis, at in case.states.items()
        )
    ]


def _pairs(singles: list[Case], least: float) -> list[Case]:
    pairs = (
        Case({**one.states, **other.states}, one.chance * other.chance)
        for one, other in combinations(singles, 2)
    )
    likely = (pair for pair in pairs if len(pair.states) == 2 and pair.chance > least)
    return sorted(likely, key=lambda case: -case.chance)[:MOST_PAIRS]


class EveryState(Check):
    """Tries each state that is likely enough to matter, and the likeliest pairs of unusual ones.

    A state that carries much of the risk needs runs on its own boundary. Any other needs one as
    far out as failure would begin to matter, where the surrogate expects the worst.
    """

    def allows_giving_up(self, step: Step) -> bool:
        return self.allows_stop(step)

    def missing(self, step: Step, known: Tensor) -> Tensor:
        states, belief, random = step.runs.space.states, step.belief, step.runs.random("states")
        least = SMALL_STATE * probability_to_guard(step)
        cases = single_cases(states, least)
        failures = states.snapped(step.likely_failures(2 * FAILURE_SAMPLE))
        failing, chosen = states.of(failures), known[:0]
        counts = torch.ones(len(known), dtype=torch.bool, device=known.device)
        counts[list(step.runs.omissions.set_aside)] = False  # the surrogate knows nothing of those
        for case in cases + _pairs(unusual(cases, states), least):
            tried = torch.cat([known[counts], chosen])
            tried, own = tried[case.holds(states.of(tried))], failures[case.holds(failing)]
            if len(own) > UNTESTED_SHARE * len(failures) and len(tried) and step.fit.is_regression:
                wanted = RUNS_A_STATE if case.states.keys() <= states.categorical.keys() else 1
                points = boundary_runs(belief, own, tried, wanted, random)
            else:
                radius = -float(special.ndtri(min(least / case.chance, 0.5)))
                points = _at_its_worst(belief, states, case, radius, tried)
            chosen = torch.cat([chosen, step.unrun(points, torch.cat([known, chosen]))])
        return chosen


def _at_its_worst(
    belief: Belief, states: States, case: Case, radius: float, tried: Tensor
) -> Tensor:
    """The worst point of `case` within `radius`; or none, if a run `tried` is nearly as bad."""
    axes = torch.eye(tried.shape[1], dtype=tried.dtype, device=tried.device)
    points = states.snapped(radius * torch.cat([0 * axes[:1], axes, -axes]), case.states)
    usual, ahead, behind = belief.mean(points).split([1, len(axes), len(axes)])
    downhill = torch.nn.functional.normalize(behind - ahead, dim=0)
    points = torch.cat([points, states.snapped(radius * downhill[None], case.states)])
    worst, row = belief.mean(points).min(0)
    enough = torch.lerp(usual[0], worst, NEARLY_AS_BAD).clamp_min(0)
    is_tested = len(tried) and (belief.mean(tried) <= enough).any()
    return points[:0] if is_tested else points[row, None]
