"""The learner for any model: it sees from the first runs whether there is one output or many."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.dataset import Dataset
from surrogate_rare.active_learning.belief.fit import Fit
from surrogate_rare.active_learning.belief.output import OneOutput, Surrogates
from surrogate_rare.active_learning.belief.system.fit import SystemFit
from surrogate_rare.active_learning.belief.system.fitted import FittedSystem
from surrogate_rare.active_learning.belief.system.response import Response
from surrogate_rare.active_learning.belief.system.runs import SystemRuns, varying
from surrogate_rare.active_learning.belief.system.table import Learned, Table
from surrogate_rare.errors import SimulatorError
from surrogate_rare.event import Gauge
from surrogate_rare.simulators.evaluator import CRASHES_BEFORE_GIVING_UP
from surrogate_rare.simulators.runs import Runs
from surrogate_rare.surrogates.kriging.model import Kriging
from surrogate_rare.tensors import to_numpy, to_tensor

PILOT = 128  # plain draws, on which each limit's distance from failure is judged
MOST_BEHIND_A_RESPONSE = 2000  # outputs; every prediction calls the response on all of them,
MOST_RESPONSES = 16  # and with more values than this it has seldom taken a worst or a norm


@dataclass(frozen=True)
class AnyOutputs:
    one: OneOutput

    def read(self, runs: Runs) -> Dataset:
        event, quantile = self.one.problem.event, self.one.rarity is not None
        if event.is_plain(runs.layout):
            return self.one.read(runs)
        common = self.one.common(runs)
        common["threshold"] = None if quantile else 0.0
        device = self.one.streams.device
        if (found := event.table(runs.y)) is None:
            return Dataset(**common, values=to_tensor(np.full(len(runs), np.nan), device))
        limits, table = found
        values = Gauge(event, quantile=quantile).of_table(limits, table)
        absent = np.isnan(table).all(axis=0)
        if len(runs) >= 2 * CRASHES_BEFORE_GIVING_UP and absent.any() and np.isnan(values).all():
            label = limits.label(int(absent.argmax()))
            raise SimulatorError(
                f"None of the {len(runs)} runs gave a value for {label}, which has a threshold. "
                "Mend the model or the response, or give that output no threshold."
            )
        common.update(values=to_tensor(values, device), table=torch.from_numpy(table).to(device))
        return SystemRuns(**common, limits=limits, raw=runs)

    def learn(self, runs: Dataset, previous: Any) -> Fit:
        if not isinstance(runs, SystemRuns):
            return self.one.learn(runs, previous)
        if previous and previous.runs.raw.layout != runs.raw.layout:
            previous = None  # an output has been added, so the columns have moved
        level = 0.0 if runs.rarity is None else _rough_quantile(runs)
        levels = (
            runs.table.new_full((len(runs.limits),), level) if runs.levels is None else runs.levels
        )
        if not self._goes_through_the_outputs(runs):
            return self._learn_limits(runs, previous, level, levels)
        before = previous and previous.groups[0]
        errors: tuple[float, ...] = ()
        if isinstance(before, Response):
            new = runs.new_since(previous.runs)
            errors = before.errors_on(runs.points[new], runs.table[new], levels)
        outputs = self._learn_outputs(
            runs, before.outputs if isinstance(before, Response) else None
        )
        return self._responding(runs, outputs, errors)

    def restore(self, runs: Dataset, state: dict[str, Any]) -> Fit:
        if not isinstance(runs, SystemRuns):
            return self.one.restore(runs, state)
        if state.get("values", runs.raw.layout.size) != runs.raw.layout.size:
            return self.learn(runs, None)  # an output has been added since
        if not self._goes_through_the_outputs(runs):
            return SystemFit(runs, self._limits(runs).restore(state["groups"]))
        outputs = self._outputs(runs).restore(state["groups"])
        return self._responding(runs, outputs, tuple(state["errors"]))

    def for_users(self, fit: Any) -> Any:
        if not isinstance(fit, SystemFit):
            return self.one.for_users(fit)
        return FittedSystem(self.one.problem, fit, lambda: self._learn_outputs(fit.runs, None))

    def _learn_limits(
        self, runs: SystemRuns, previous: SystemFit | None, level: float, levels: Tensor
    ) -> SystemFit:
        table, own = self._limits(runs), runs.pass_fail_limits
        if previous is None or isinstance(previous.groups[0], Response):
            return SystemFit(
                runs, table.learn(_near(runs, _plain_indices(runs, levels)), own, None, levels)
            )
        # The limits that the latest runs were made for matter, whatever their distance.
        latest, learned = runs.points[len(previous.runs) :], previous.learned
        aimed_at = learned.places.argsort()[previous.margin(level).deciding(latest)]
        matters = _near(runs, _indices(previous, level)) | (runs.varies & ~previous.runs.varies)
        matters[aimed_at] = True
        return SystemFit(
            runs, table.learn(matters, own + learned.ill_served(aimed_at), learned, levels)
        )

    def _goes_through_the_outputs(self, runs: SystemRuns) -> bool:
        size = runs.raw.layout.size
        is_small = size <= MOST_BEHIND_A_RESPONSE and runs.limits.layout.size <= MOST_RESPONSES
        if self.one.problem.response is None or not is_small:
            return False
        flat = to_tensor(runs.raw.flat, runs.table.device)[runs.admitted]
        return bool(varying(flat).any()) and not self._reads_what_is_missing(runs, flat)

    def _reads_what_is_missing(self, runs: SystemRuns, flat: Tensor) -> bool:
        """Whether the response makes something of a NaN, which no surrogate would predict."""
        if not (lacking := flat.isnan().any(1) & ~flat.isnan().all(1)).any():
            return False
        filled = flat.where(~flat.isnan(), flat.nanmedian(0).values)[lacking]
        judged = self.one.problem.event.judged(runs.raw.layout.unflatten(to_numpy(filled)))
        found = to_tensor(runs.limits.oriented(runs.limits.layout.flatten(judged)), flat.device)
        true = runs.table[runs.admitted][lacking]
        return not (found.isclose(true, atol=0) | true.isnan()).all()

    def _limits(self, runs: SystemRuns) -> Table:
        return Table(runs, runs.table, runs.limits.by_output, runs.levels, self.one.surrogates)

    def _outputs(self, runs: SystemRuns) -> Table:
        spans, usual = runs.raw.layout.columns, self.one.surrogates.usual
        outputs = {name: np.arange(span.start, span.stop) for name, span in spans.items()}
        regression = Kriging() if getattr(usual, "is_classifier", False) else usual
        values = to_tensor(runs.raw.flat, runs.table.device)
        return Table(runs, values, outputs, None, Surrogates(regression, regression))

    def _learn_outputs(self, runs: SystemRuns, previous: Learned | None) -> Learned:
        table = self._outputs(runs)
        everything = torch.ones_like(table.values[0], dtype=torch.bool)
        return table.learn(everything, [], previous, table.values.nanmedian(0).values)

    def _responding(
        self, runs: SystemRuns, outputs: Learned, errors: tuple[float, ...]
    ) -> SystemFit:
        columns = torch.arange(len(runs.limits), device=runs.table.device)
        response = Response(columns, True, runs, self.one.problem.event, outputs, errors)
        return SystemFit(runs, Learned({"response": response}, runs.admitted))


def _rough_quantile(runs: SystemRuns) -> float:
    """The latest runs gather round it."""
    return float(runs.training.values[-5:].median().minimum(runs.training.values.quantile(0.25)))


def _near(runs: SystemRuns, indices: Tensor) -> Tensor:
    """Which limits could matter, by their reliability indices. All stay in the belief anyway."""
    if not runs.limits.logic.is_series:
        return torch.ones_like(runs.varies)
    indices = indices.nan_to_num(math.inf).where(runs.varies, math.inf)
    return indices <= 1.5 * indices.min().clamp_min(0) + 1


def _plain_indices(runs: SystemRuns, levels: Tensor) -> Tensor:
    """Before there is any fit: as if the outputs were linear."""
    table = runs.table[runs.admitted]
    variance = (table - table.nanmean(0)).square().nanmean(0) / runs.points.square().mean()
    return (table.nanmean(0) - levels) / variance.sqrt()


def _indices(fit: SystemFit, level: float) -> Tensor:
    """Each limit's mean margin over its spread, the surrogate's doubt included."""
    pilot = fit.runs.streams.stream("pilot").normal(PILOT, fit.runs.space.dimension)
    means, stds = fit.margins(level).predict(pilot)
    variance = means.var(0) + (fit.calibration.spread * stds).square().mean(0)
    return (means.mean(0) / variance.sqrt())[fit.learned.places]
