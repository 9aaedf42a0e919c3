"""The gradients that a model gives: checked against its values, and brought to the loop's space."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.dataset import TOO_MANY_TO_FIT, Dataset, Slopes
from surrogate_rare.active_learning.belief.fit import Learner, Wrapper
from surrogate_rare.active_learning.belief.system.runs import FEW, SystemRuns
from surrogate_rare.active_learning.belief.ties import printed_neighbours
from surrogate_rare.inputs.chain_rule import standard_slopes
from surrogate_rare.problem import Problem
from surrogate_rare.simulators.gradient_checks import STEP, Pairs, refusal, steps
from surrogate_rare.simulators.gradients import gives_gradient
from surrogate_rare.simulators.runs import Runs
from surrogate_rare.tensors import to_numpy, to_tensor

ROUNDED_STEP = 0.05 * STEP  # a point may be told back with fewer digits than it was given


@dataclass(frozen=True)
class SlopesAware(Wrapper):
    """A learner whose runs have `slopes`, where the model gives any that can be used."""

    learner: Learner
    problem: Problem

    def read(self, runs: Runs) -> Dataset:
        data = self.learner.read(runs)
        if runs.gradients is None and (len(runs) or not gives_gradient(self.problem.model)):
            return data
        if obstacle := self._obstacle(data):
            return replace(data, remarks=(f"The gradients are kept, but not used, {obstacle}.",))
        return self._with_slopes(data, runs)

    def _obstacle(self, data: Dataset) -> str | None:
        obstacles = {
            "since an input is discrete": data.space.states,
            "since the output is noisy": data.noise,
            "since the thresholds apply to a response": self.problem.response,
            "since some runs gave only a bound": data.sides is not None,
            f"with more than {FEW} thresholds": isinstance(data, SystemRuns)
            and len(data.limits) > FEW,
        }
        return next((words for words, holds in obstacles.items() if holds), None)

    def _with_slopes(self, data: Dataset, runs: Runs) -> Dataset:
        space, device = data.space, data.points.device
        if not (len(runs) and data.values.isfinite().any()):
            return replace(data, slopes=Slopes(data.points.new_empty(len(data), 0, 2, 0)))
        limits = self.problem.event.limits(runs.layout)
        gradients = runs.slopes[:, limits.columns] * limits.signs[:, None]
        own = gradients[..., space.random_columns]
        gradients[~np.isfinite(own).all(axis=2) | ~to_numpy(data.kept).astype(bool)[:, None]] = (
            np.nan
        )
        pairs, table = to_numpy(checks_among(data.points)).astype(int), limits.oriented(runs.flat)
        x, names = runs.x[:, space.random_columns], list(space.laws)
        remarks, n_wanted = [], 0
        for limit, values in enumerate(table.T):
            first, second = pairs[np.isfinite(own[pairs, limit]).all(axis=(1, 2))].T
            ends = np.stack([own[first, limit], own[second, limit]], axis=1)
            rounding = _rounding(values) if len(first) else 0.0
            found = Pairs(x[second] - x[first], values[second] - values[first], ends, rounding)
            n_wanted = max(n_wanted, found.n_wanted)
            if fault := found.fault(names):
                label = "" if runs.layout.is_one_number else limits.label(limit)
                remarks.append(refusal(fault, label))
                gradients[:, limit] = np.nan
        data = replace(data, remarks=tuple(dict.fromkeys(remarks)))
        if np.isnan(gradients).all():
            return data
        standard = standard_slopes(space, to_numpy(data.points), gradients)
        physical = gradients[..., space.random_columns] * space.spreads
        both = to_tensor(np.stack([standard, physical], axis=2), device)
        return replace(data, slopes=Slopes(both, n_wanted))


def checks_among(points: Tensor) -> Tensor:
    """Pairs of rows, (k, 2), of which the second is one of the checks' steps from the first."""
    points = points[:TOO_MANY_TO_FIT]
    near = (torch.cdist(points, points, p=torch.inf) - STEP).abs() < ROUNDED_STEP
    pairs = near.tril(-1).nonzero().flip(1)
    moves, known = points[pairs[:, 1]] - points[pairs[:, 0]], steps(points.shape[1])
    gaps = torch.cdist(moves, to_tensor(known, points.device), p=torch.inf)
    return pairs[(gaps < ROUNDED_STEP).any(1)]


def _rounding(values: np.ndarray) -> float:
    values = values[np.isfinite(values)]
    ends = printed_neighbours(torch.from_numpy(values), float(np.abs(values).max()))
    return ends[1] - ends[0] if ends else 0.0
