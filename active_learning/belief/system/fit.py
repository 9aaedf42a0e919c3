"""The surrogates of a system's outputs, as one fit."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.base import Belief
from surrogate_rare.active_learning.belief.calibration import Calibration
from surrogate_rare.active_learning.belief.fit import Surprise
from surrogate_rare.active_learning.belief.logic import CHUNK_VALUES, Margins, Stacked, System
from surrogate_rare.active_learning.belief.system.groups import Constants, Group, Own
from surrogate_rare.active_learning.belief.system.modes import find_half_spaces
from surrogate_rare.active_learning.belief.system.response import Response
from surrogate_rare.active_learning.belief.system.runs import SystemRuns
from surrogate_rare.active_learning.belief.system.table import Learned
from surrogate_rare.estimators.half_spaces import HalfSpaces
from surrogate_rare.logic import Gate, Logic

MOST_RIVALS = 2


@dataclass(frozen=True, eq=False)
class SystemFit:
    """Each of the system's limits is a column of one of the groups that have been `learned`."""

    runs: SystemRuns
    learned: Learned
    _made: dict[tuple[Group, float], Margins] = field(default_factory=dict)
    _modes: dict[float, HalfSpaces | None] = field(default_factory=dict)

    @property
    def groups(self) -> list[Group]:
        return list(self.learned.groups.values())

    @property
    def is_regression(self) -> bool:
        return all(each.fit.is_regression for each in self.groups if isinstance(each, Own))

    @cached_property
    def calibration(self) -> Calibration:
        """The worst record among the groups that matter. Each keeps its own spread all the same."""
        records = [group.calibration for group in self.groups if group.matters]
        return max(
            records,
            key=lambda each: (each.was_lately_surprised, each.spread),
            default=Calibration(),
        )

    @property
    def stride(self) -> int:
        """Each surrogate adds to the time of a fit, and has its own boundary to place a run on."""
        own = (each.fit.stride for each in self.groups if isinstance(each, Own))
        return max(sum(group.matters for group in self.groups) // 2, 1, *own)

    @cached_property
    def outliers(self) -> Tensor:
        own = (each.fit.outliers for each in self.groups if isinstance(each, Own))
        return torch.cat([self.runs.points[:0], *own])

    def levels(self, level: float) -> Tensor:
        """Where each limit's failure begins. For a quantile, all do at the one `level`."""
        if self.runs.levels is None:
            return self.runs.table.new_full((len(self.runs.limits),), level)
        return self.runs.levels

    def margins(self, level: float) -> Margins:
        """Of all the limits; that of limit i stands at `learned.places[i]`."""
        return self._stacked(self.groups, (self._margins(each, level) for each in self.groups))

    def margin(self, level: float) -> System:
        return System(self.margins(level), self._logic)

    def margin_of(self, limits: np.ndarray, level: float) -> System:
        """That any of these `limits` fails."""
        wanted = torch.as_tensor(limits, device=self.runs.table.device)
        groups = [each for each in self.groups if torch.isin(each.columns, wanted).any()]
        inside = torch.isin(torch.cat([each.columns for each in groups]), wanted)
        logic = Logic() if inside.all() else Logic([Gate(1, inside.nonzero().T)])
        return System(self._stacked(groups, (self._margins(each, level) for each in groups)), logic)

    def modes(self, level: float) -> HalfSpaces | None:
        if level not in self._modes and self.runs.limits.logic.is_series:
            random = self.runs.streams.stream("modes")
            self._modes[level] = self._modes_of_own(level) or find_half_spaces(
                self.margins(level), self.runs.landmarks, random
            )
        return self._modes.get(level)

    def _modes_of_own(self, level: float) -> HalfSpaces | None:
        """If each output that matters knows its own, as it may from gradients."""
        levels = self.levels(level)
        found = [
            each.fit.modes(each.level(levels[each.columns])) if isinstance(each, Own) else None
            for each in self.groups
            if each.matters
        ]
        return HalfSpaces.joined([*filter(None, found)]) if found and all(found) else None

    def modes_of(self, limits: np.ndarray, level: float) -> HalfSpaces | None:
        part = self.margin_of(limits, level)
        random = self.runs.streams.stream("modes")
        return (
            find_half_spaces(part.margins, self.runs.landmarks, random)
            if part.logic.is_series
            else None
        )

    def rivals(self, level: float) -> list[tuple[float, Belief]]:
        """The first takes every group's first rival, and the second every group's second."""
        levels, found = self.levels(level), []
        by_group = [group.rivals(levels[group.columns]) for group in self.groups]
        for rank in range(min(max(map(len, by_group)), MOST_RIVALS)):
            members = (
                rivals[rank][1] if rank < len(rivals) else self._margins(group, level)
                for group, rivals in zip(self.groups, by_group, strict=True)
            )
            odds = max(rivals[rank][0] for rivals in by_group if rank < len(rivals))
            found.append((odds, System(self._stacked(self.groups, members), self._logic)))
        return list(found)

    def latent(self, points: Tensor, shift: float) -> Tensor:
        centre, spread = self._standard
        chunks = points.split(max(CHUNK_VALUES // len(self.runs.limits), 1))
        logic = self.runs.limits.logic
        values = torch.cat([logic.margin(self.learned.values(each, shift)) for each in chunks])
        return ((values - centre) / spread).asinh()

    def from_latent(self, latents: np.ndarray) -> np.ndarray:
        centre, spread = self._standard
        return centre + spread * np.sinh(latents.clip(-300, 300))

    def surprise(self, runs: Any, run: int, level: float) -> Surprise:
        levels = self.levels(level)
        found = (group.surprise(runs, run, levels[group.columns]) for group in self.groups)
        return min(filter(None, found), key=lambda each: each.error, default=Surprise(0.0, False))

    def outcomes(self, runs: Any, rows: Tensor, level: float) -> Tensor:
        levels = self.levels(level)
        found = [
            group.outcomes(runs, rows, levels[group.columns]) / self._widening(group)
            for group in self.groups
        ]
        return self._logic.margin(torch.cat(found, dim=1))

    def doubts(self, level: float) -> list[str]:
        levels, found = self.levels(level), []
        for group in self.groups:
            label = self.runs.limits.label(int(group.columns[0]))
            if isinstance(group, Own):
                own = group.fit.doubts(group.level(levels[group.columns]))
                found += [f"For {label}: {text}" for text in own]
            elif group.matters and group.calibration.is_poor:
                found.append(
                    f"Kriging missed recent runs of {label.partition('[')[0]} by up to "
                    f"{max(group.calibration.errors):.0f} of its standard deviations, so the "
                    "interval was widened. It may have jumps, sharp peaks or noise. Check the "
                    "answer with true runs by verify=100."
                )
        return found[:3]

    def caveats(self) -> list[str]:
        """An output that has never moved says nothing of how near its failure is."""
        fixed = [each.columns for each in self.groups if isinstance(each, Constants)]
        mask = np.zeros(len(self.runs.limits), dtype=bool)
        mask[fixed[0].tolist() if fixed else []] = True
        names = [name for name, each in self.runs.limits.by_output.items() if mask[each].all()]
        if not names:
            return []
        return [
            f"{', '.join(names[:6])} gave the same value in every run, and was taken to be "
            "constant. If it only says pass or fail, return the quantity behind it, which shows "
            "failure coming."
        ]

    def describe(self) -> str:
        return "; ".join(group.describe() for group in self.groups)

    def state(self) -> dict[str, Any] | None:
        (first, *_) = self.groups
        source = first.outputs if isinstance(first, Response) else self.learned
        groups = source.state()
        errors = first.errors if isinstance(first, Response) else ()
        size = self.runs.raw.layout.size
        return None if groups is None else {"groups": groups, "errors": errors, "values": size}

    @cached_property
    def _logic(self) -> Logic:
        return self.runs.limits.logic.renumbered(self.learned.places.cpu())

    @cached_property
    def _standard(self) -> tuple[float, float]:
        values = self.runs.training.values
        return float(values.mean()), float(values.std()) or 1.0

    def _margins(self, group: Group, level: float) -> Margins:
        if (group, level) not in self._made:
            self._made[group, level] = group.margins(self.levels(level)[group.columns])
        return self._made[group, level]

    def _stacked(self, groups: list[Group], members: Iterable[Margins]) -> Margins:
        return Stacked(list(members), list(map(self._widening, groups)))

    def _widening(self, group: Group) -> float:
        return group.calibration.spread / self.calibration.spread
