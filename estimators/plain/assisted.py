"""Monte Carlo helped by something known of the model: a cheap stand-in, or a capacity."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.errors import InputError, require_count, require_fraction, require_number
from surrogate_rare.estimators.base import Z95, Estimate, LimitState
from surrogate_rare.estimators.on_simulator import OnSimulator
from surrogate_rare.estimators.physical import InPhysicalUnits, independent_input, require_budget
from surrogate_rare.estimators.plain.monte_carlo import MonteCarlo, block_sizes
from surrogate_rare.estimators.sides import NEAR_ONE, from_the_safe_side
from surrogate_rare.estimators.weighing import Tally, binomial_interval
from surrogate_rare.event import SIGNS, Gauge
from surrogate_rare.inputs.marginal import Marginal
from surrogate_rare.job import Job
from surrogate_rare.problem import Problem
from surrogate_rare.randomness import Random
from surrogate_rare.result import Result, Step
from surrogate_rare.simulators.runs import Runs
from surrogate_rare.tensors import to_numpy, to_tensor

CHECKED_POINTS = 8


@dataclass(frozen=True, kw_only=True)
class ControlVariates(InPhysicalUnits):
    """Monte Carlo, corrected by how a cheap stand-in for the model fares on the same points.

    Args:
        control: A function like the model, or anything with `predict`: a result's `surrogate`,
            a fitted `sr.Kriging`, a scikit-learn regressor. It is held to the same thresholds.
        control_probability: The control's own failure probability, if known exactly.
        n_control: Otherwise, the draws that estimate it. By default 100 a simulator call.
    """

    control: Any = None
    control_probability: float | None = None
    n_control: int | None = None

    def __post_init__(self) -> None:
        if not callable(getattr(self.control, "predict", self.control)):
            raise InputError(
                "control must be a cheap function like the model, or a surrogate: "
                "ControlVariates(control=result.surrogate)."
            )
        if self.control_probability is not None:
            require_fraction("control_probability", self.control_probability)
        if self.n_control is not None:
            require_count("n_control", self.n_control)

    def translated(self, problem: Problem) -> "_Controlled":
        predict, gauge = getattr(self.control, "predict", self.control), Gauge(problem.event)

        def margin(u: Tensor) -> Tensor:
            x = to_numpy(problem.space.to_physical(u))
            y = predict(problem.space.names.shown(x))
            y = y[0] if isinstance(y, tuple) else y
            if not isinstance(y, Mapping):
                y = np.asarray(y, dtype=float)
                if y.size == len(u):
                    y = y.ravel().clip(-1e300, 1e300)
                elif y.ndim < 2 or len(y) != len(u):
                    raise InputError(f"control gave {y.size} values for {len(u)} points.")
            return to_tensor(gauge(Runs.of(x, y, source="control").y), u.device)

        return _Controlled(margin, self.control_probability, self.n_control)


@dataclass(frozen=True)
class _Controlled:
    control: Callable[[Tensor], Tensor]
    known: float | None
    n_control: int | None

    def estimate(self, limit_state: LimitState, *, budget: int, random: Random) -> Estimate:
        known, known_variance = self.known, 0.0
        if known is None:
            draws = self.n_control or min(100 * budget, max(10**7, 4 * budget))
            cheap = LimitState(self.control, limit_state.dimension)
            known = MonteCarlo().estimate(cheap, budget=draws, random=random).probability
            known_variance = (known * (1 - known) + 1 / draws) / draws
        counts = np.zeros((2, 2))  # by whether the control fails, then the model

        def both(u: Tensor) -> Tensor:
            controls, values = self.control(u) < 0, limit_state(u)
            cells = torch.bincount(2 * controls.long() + (values < 0).long(), minlength=4)
            counts[:] += to_numpy(cells).reshape(2, 2)
            return values

        plain = MonteCarlo().estimate(
            replace(limit_state, function=both), budget=budget, random=random
        )
        sizes = counts.sum(axis=1)
        if plain.probability in (0, 1) or not sizes.all() or plain.failures is None:
            return plain
        # With the best coefficient, the estimate is the failure rate on each side of the control,
        # weighted by that side's true probability. Exact intervals of the two rates are combined.
        rates, sides = counts[:, 1] / sizes, np.array([1 - known, known])
        ends = np.array([binomial_interval(int(row[1]), int(row.sum())) for row in counts])
        coefficient, probability = float(rates[1] - rates[0]), float(sides @ rates)
        arms = np.sqrt(
            sides**2 @ (ends - rates[:, None]) ** 2 + (Z95 * coefficient) ** 2 * known_variance
        )
        return Estimate(
            probability=probability,
            interval=(max(0.0, probability - arms[0]), min(1.0, probability + arms[1])),
            failures=plain.failures.scaled_to(probability),
            details={"coefficient": coefficient, "control_probability": known},
        )


@dataclass(frozen=True, kw_only=True)
class ConditionalMonteCarlo(InPhysicalUnits):
    """Monte Carlo over all inputs but one, whose effect is integrated exactly.

    Args:
        capacity: The name of an independent input that only adds to the output, like the
            strength in `strength - stress`. A few runs check that it does. With many outputs, it
            must add alike to every one that has a threshold.
        slope: The output's change for a unit of that input: -1 for `stress - strength`.
    """

    capacity: str | None = None
    slope: float = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.capacity, str):
            raise InputError("capacity must name an input: ConditionalMonteCarlo(capacity='r').")
        if require_number("slope", self.slope) == 0:
            raise InputError("slope must not be 0.")

    def translated(self, problem: Problem) -> "_Conditioned":
        name = str(self.capacity)
        axis, law = independent_input("capacity", name, problem.space)
        (side, *others) = problem.event.thresholds
        if others:
            raise InputError(
                f"Conditional Monte Carlo needs failure on one side, and this problem fails "
                f"{problem.event}. Use 'monte-carlo' or 'subset'."
            )
        return _Conditioned(name, axis, law, SIGNS[side] * float(self.slope))

    def solve(self, job: Job) -> Result:
        def every_limit() -> np.ndarray | None:
            found = job.problem.event.table(job.evaluator.runs.y)
            return found[1][-2 * CHECKED_POINTS :] if found else None

        estimator = replace(self.translated(job.problem), every_limit=every_limit)
        return OnSimulator(estimator, in_one_unit=True).solve(job)


@dataclass(frozen=True)
class _Conditioned:
    name: str
    axis: int
    law: Marginal
    slope: float  # of the limit state
    every_limit: Callable[[], np.ndarray | None] = lambda: None  # in the runs of the check

    def estimate(self, limit_state: LimitState, *, budget: int, random: Random) -> Estimate:
        require_budget("conditional Monte Carlo", budget, 4 * CHECKED_POINTS)
        self._check(limit_state, random)
        tally, safe = (Tally(budget - 2 * CHECKED_POINTS) for _ in range(2))
        spare = random.stream("safe side")
        for size in block_sizes(tally.size, limit_state.dimension):
            points = random.normal(size, limit_state.dimension)
            points[:, self.axis] = 0
            values = to_numpy(limit_state(points))
            self._add(tally, points, values, 1.0, random)
            self._add(safe, points, values, -1.0, spare)
            limit_state.report(Step(2 * CHECKED_POINTS + tally.n_drawn, *tally.so_far()))
        estimate = tally.estimate()
        if estimate.probability > NEAR_ONE:
            return from_the_safe_side(safe.estimate(), estimate.failures)
        return estimate

    def _add(
        self, tally: Tally, points: Tensor, values: np.ndarray, side: float, random: Random
    ) -> None:
        """Each run's chance of failing; or of being safe, if `side` is -1."""
        edges = float(self.law.from_standard(np.zeros(1))[0]) - values / self.slope
        chances = self.law.cdf(edges) if side * self.slope > 0 else self.law.sf(edges)
        # A capacity from that side of each edge makes a point of the failure sample.
        tails = to_tensor((chances * random.numpy.random(len(values))).clip(1e-300), random.device)
        points = points.clone()
        points[:, self.axis] = math.copysign(1, side * self.slope) * torch.special.ndtri(tails)
        marks = np.where(chances > 0, np.minimum(side * values, -math.ulp(0)), 1.0)
        logs = np.log(np.where(chances > 0, chances, 1.0))
        tally.add(points, to_tensor(marks, random.device), to_tensor(logs, random.device))

    def _check(self, limit_state: LimitState, random: Random) -> None:
        points = random.normal(CHECKED_POINTS, limit_state.dimension).repeat(2, 1)
        scores = np.repeat([0, -math.copysign(3, self.slope)], CHECKED_POINTS)
        points[:, self.axis] = to_tensor(scores, random.device)
        values = limit_state(points)
        if (table := self.every_limit()) is not None:  # also those that decide none of these runs
            values = to_tensor(table, random.device)
        first, second = values.reshape(2, -1)
        expected = self.slope * float(np.diff(self.law.from_standard(scores[[0, -1]]))[0])
        ratios = ((second - first) / expected)[first.isfinite() & second.isfinite()]
        if len(ratios) and float((ratios - 1).abs().max()) > 1e-3:
            raise InputError(
                f"capacity: the output moves with {self.name!r} at {float(ratios.min()):.4g} to "
                f"{float(ratios.max()):.4g} times the slope given. Correct slope; or, if that "
                "input does not simply add to every output, use 'line'."
            )
