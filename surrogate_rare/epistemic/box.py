"""Parameters known only as intervals, and the one space in which a surrogate serves them all."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from surrogate_rare.epistemic.family import Family, require_parameters
from surrogate_rare.errors import InputError, require_number
from surrogate_rare.inputs.marginal import Marginal
from surrogate_rare.inputs.named import Normal, Uniform
from surrogate_rare.problem import Problem
from surrogate_rare.simulators.stand_in import varied
from surrogate_rare.tensors import to_numpy, to_tensor

REACH = 2.0  # a model parameter's interval spans this far either side, in the surrogate's units


class Box:
    """A `place` in the box is a row of numbers from 0 to 1, one a parameter.

    `joint` is the problem that the surrogate sees. Its laws only give it coordinates: a model
    parameter is one more input, and an input with uncertain parameters has a law that covers all.
    """

    def __init__(self, problem: Problem, intervals: Mapping[str, Any]) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"problem must be an sr.Problem, not {problem!r}.")
        if problem.noise == "physical":
            raise InputError(
                "Bounds cannot be found with noise='physical'. Make the simulator's random draws "
                "inputs of the problem, or run sr.estimate at the ends of the intervals."
            )
        require_parameters("intervals", intervals, "(1400, 1600)")
        self.problem, self.family = problem, Family(problem.space, intervals)
        self.size, self.dimension = len(intervals), problem.space.dimension
        self.low, self.high = np.array([_ends(*item) for item in intervals.items()]).T
        inputs = problem.inputs | {name: self._covering(name) for name in self.family.keywords}
        for name, at in self.family.constants.items():
            half = (self.high[at] - self.low[at]) / 2
            inputs[name] = Normal(mean=self.low[at] + half, std=half / REACH)
        self.joint = varied(problem, inputs=inputs)
        self._limits = [
            REACH if n in self.family.constants else np.inf for n in self.joint.space.laws
        ]
        self._ranges = {name: inputs[name].support() for name in self.family.keywords}
        laws: Any = self.joint.space.laws.values()
        normal = self.joint.space.is_standard  # then the way back needs no call to SciPy
        self._moments = np.array([law.normal_moments() for law in laws]).T if normal else None
        self._random_axes = [list(self.joint.space.laws).index(name) for name in problem.space.laws]

    def values(self, places: np.ndarray) -> np.ndarray:
        return np.clip(self.low * (1 - places) + self.high * places, self.low, self.high)

    def named(self, place: np.ndarray) -> dict[str, float]:
        return dict(zip(self.family.names, self.values(place).tolist(), strict=True))

    def problem_at(self, place: np.ndarray) -> Problem:
        values, family = self.values(place).tolist(), self.family
        inputs = self.problem.inputs | {name: values[at] for name, at in family.constants.items()}
        laws = {name: family.law(name, values) for name in family.keywords}
        return varied(self.problem, inputs=inputs | laws)

    def tour(self, place: np.ndarray) -> list[np.ndarray]:
        """Places spread over the model parameters, where the surrogate could be wrong unawares."""
        own = list(self.family.constants.values())
        if not own:
            return []
        places = np.tile(place, (2 + 3 * len(own), 1))
        ranks = stats.qmc.Halton(len(own), scramble=False).random(len(places)).argsort(0).argsort(0)
        places[:, own] = ranks / (len(places) - 1)
        return list(places)

    def to_joint(self, u: Tensor, places: np.ndarray) -> Tensor:
        """Standard points (n, dimension) at each of m places -> (m * n, joint dimension)."""
        if not len(u):
            return u.new_empty(0, self.joint.space.dimension)
        x = self.family.to_physical(u.expand(len(places), *u.shape), self.values(places))
        space = self.joint.space
        if self._moments is None:
            for name, ends in self._ranges.items():  # rounding may put a point just outside
                column = x[:, space.names.index(name)]
                column.clip(*ends, out=column)
            return to_tensor(space.to_standard(x), u.device)
        return to_tensor(
            (x[:, space.random_columns] - self._moments[0]) / self._moments[1], u.device
        )

    def near(self, joint_points: Tensor) -> Tensor:
        """Standard points that are roughly those given, at any place: a start for a search."""
        return joint_points[:, torch.as_tensor(self._random_axes, device=joint_points.device)]

    def clamped(self, joint_points: Tensor) -> Tensor:
        """With each model parameter brought within its interval."""
        limits = to_tensor(self._limits, joint_points.device)
        return joint_points.clamp(-limits, limits)

    def fresh(self, joint_points: Tensor, known: Tensor) -> Tensor:
        return joint_points

    def squeezed(self, design: Tensor) -> Tensor:
        """A design on the joint space, scaled along each model parameter to span its interval."""
        limits = to_tensor(self._limits, design.device)
        return design * (limits / design.abs().amax(0)).clamp_max(1)

    def physical(self, joint_points: Tensor) -> np.ndarray:
        """Clamped, and in physical units."""
        space = self.joint.space
        x = to_numpy(space.to_physical(self.clamped(joint_points)))
        for name, at in self.family.constants.items():  # rounding may have left it a hair outside
            column = space.names.index(name)
            x[:, column] = x[:, column].clip(self.low[at], self.high[at])
        return x

    def _covering(self, name: str) -> Marginal:
        """The law at the middle of the box, unless the input's range moves with the parameters."""
        own = list(self.family.keywords[name].values())
        places = np.full((1 + 2 ** len(own), self.size), 0.5)
        places[1:, own] = list(itertools.product((0, 1), repeat=len(own)))
        laws = [self.family.law(name, values.tolist()) for values in self.values(places)]
        ranges = np.array([law.support() for law in laws], dtype=float)
        low, high = ranges[:, 0].min(), ranges[:, 1].max()
        for law, (start, end) in zip(laws, ranges, strict=True):
            if start == low and end == high:
                return law
        if not np.isfinite([low, high]).all():
            raise InputError(f"intervals: no one law of {name!r} covers the others. Split them.")
        return Uniform(low=low, high=high)


def _ends(name: str, interval: Any) -> tuple[float, float]:
    if not isinstance(interval, list | tuple | np.ndarray) or len(interval) != 2:
        raise InputError(f"The interval of {name!r} must be (low, high), not {interval!r}.")
    low, high = (require_number(f"Each end of the interval of {name!r}", end) for end in interval)
    if low >= high:
        raise InputError(
            f"The interval of {name!r} must have low below high, not {interval!r}. "
            "A value that is known belongs in the inputs."
        )
    return low, high
