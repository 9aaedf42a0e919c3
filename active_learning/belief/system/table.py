"""Learning a table of outputs: a surrogate each for a few columns, and shared ones for the rest."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.output import OutputFit, Surrogates
from surrogate_rare.active_learning.belief.system.array import Shared
from surrogate_rare.active_learning.belief.system.floors import Floors
from surrogate_rare.active_learning.belief.system.groups import Constants, Group, Own
from surrogate_rare.active_learning.belief.system.runs import FEW, SystemRuns, varying
from surrogate_rare.active_learning.belief.system.zones import choose_centres, zones_of
from surrogate_rare.surrogates.base import Surrogate, TrainingData
from surrogate_rare.surrogates.kriging.shared import SharedKriging

MOST_OWN = 24  # columns with a surrogate of their own: each adds its time to every step
LONG = 32  # components, from which an output is taken for a field, and has a covariance to itself
MOST_IN_FOCUS = 24  # columns on which a shared form is chosen
LOOSE = "*"  # the key of the columns that belong to no array
MISFIT = 3.0  # times the error of the others: such a column is of another kind
PATIENCE = 25  # runs beyond one an input, after which sharing has had its chance
FIRST_DIVISION = 12  # runs beyond one an input, before zones can be told apart
WORTH_DIVIDING = 4.0  # nats a column: more than a zone's own lengths gain by chance


@dataclass(frozen=True, eq=False)
class Table:
    """`values` (n, m) of the `runs`. `outputs` lists the columns of each output, by name."""

    runs: SystemRuns
    values: Tensor
    outputs: dict[str, np.ndarray]
    levels: Tensor | None
    surrogates: Surrogates

    def learn(
        self, matters: Tensor, required: list[int], previous: "Learned | None", levels: Tensor
    ) -> "Learned":
        """`matters` is a mask of the columns worth effort, and those `required` get their own.

        Errors are recorded for the columns nearest to `levels`.
        """
        varies = varying(self.values[self.runs.admitted])
        earlier = previous.groups if previous else {}
        own = self._own(matters & varies, [*(previous.own if previous else []), *required], varies)
        groups: dict[str, Group] = {}
        for column in own:
            before: Any = earlier.get(str(column))
            runs = self._alone(column)
            fit = OutputFit.of(runs, self._surrogate(column, runs), before and before.fit)
            groups[str(column)] = Own(self._numbers([column]), True, fit)
        for key, columns in self._arrays(varies, own).items():
            zones = previous.zones(key) if previous else []
            if previous and zones:
                new = self.runs.admitted.clone()
                new[: len(previous.admitted)] &= ~previous.admitted
                points, values = self.runs.points[new], self.values[new]
                zones = [
                    replace(z, errors=z.errors_on(points, values, levels[z.columns])) for z in zones
                ]
            zones = self._zones(columns, matters, zones, divisible=key != LOOSE)
            groups |= {f"{key}{number}": zone for number, zone in enumerate(zones)}
        return self._with_constants(groups)

    def restore(self, state: dict[str, Any]) -> "Learned":
        own = [int(key) for key in state if key.isdigit()]
        groups: dict[str, Group] = {}
        for column in own:
            runs = self._alone(column)
            fit = OutputFit.restored(runs, self._surrogate(column, runs), state[str(column)])
            groups[str(column)] = Own(self._numbers([column]), True, fit)
        for key, columns in self._arrays(varying(self.values[self.runs.admitted]), own).items():
            saved = _numbered(state, key)
            zones = self._divided(columns, [each["centre"] for each in saved])
            for number, (zone, each) in enumerate(zip(zones, saved, strict=True)):
                kriging = self._kriging(zone, each["focus"], each["surrogate"])
                rest = each["focus"], tuple(each["errors"]), each["centre"]
                groups[f"{key}{number}"] = Shared(
                    zone, each["matters"], kriging, self._floors[zone], *rest
                )
        return self._with_constants(groups)

    def _zones(
        self, columns: Tensor, matters: Tensor, earlier: list[Shared], *, divisible: bool
    ) -> list[Shared]:
        """One array's groups. Only one of them searches for a form at a time, to bound the step."""
        if not earlier:
            return [self._shared(columns, matters, None, None)]
        size = int(self._rows(columns).sum())
        due = [zone for zone in earlier if zone.is_search_due(size)]
        searching = min(due, key=lambda zone: zone.kriging.selection.searched_at, default=None)
        divided = self._divided(columns, [zone.centre for zone in earlier])
        zones = [
            self._shared(own, matters, zone, zone.centre, searches=zone is searching)
            for own, zone in zip(divided, earlier, strict=True)
            if len(own)
        ]
        # A step after a search, so that the two do not add up.
        searched_at, before = earlier[0].kriging.selection.searched_at, earlier[0].size
        is_time = searched_at == before and size - self.runs.space.dimension >= FIRST_DIVISION
        if divisible and len(zones) == 1 and zones[0].matters and is_time and not searching:
            return self._better_divided(zones[0], matters) or zones
        return zones

    def _better_divided(self, whole: Shared, matters: Tensor) -> list[Shared]:
        """Its zones, if the evidence of the columns in focus is clearly for them."""
        focus = whole.columns[whole.focus]
        values = self.values[:, focus][self._rows(whole.columns)]
        if len(centres := focus[choose_centres(values)].tolist()) < 2:
            return []
        trials = [
            self._shared(own, matters, whole, centre, evaluations=30)
            for own, centre in zip(self._divided(focus, centres), centres, strict=True)
        ]
        cost = sum(len(each.columns) * each.kriging.selection.fit.cost for each in trials) / len(
            focus
        )
        if cost > whole.kriging.selection.fit.cost - WORTH_DIVIDING:
            return []
        divided = self._divided(whole.columns, centres)
        return [
            self._shared(own, matters, each, each.centre)
            for own, each in zip(divided, trials, strict=True)
        ]

    def _divided(self, columns: Tensor, centres: list[Any]) -> list[Tensor]:
        if len(centres) == 1:
            return [columns]
        values = self.values[self._rows(columns)]
        zones = zones_of(values[:, columns], values[:, centres])
        for zone, centre in enumerate(centres):  # even if two centres have come to be alike
            zones[columns == centre] = zone
        return [columns[zones == zone] for zone in range(len(centres))]

    def _shared(
        self,
        columns: Tensor,
        matters: Tensor,
        before: Shared | None,
        centre: int | None,
        **effort: Any,
    ) -> Shared:
        wanted = matters[columns].nonzero()[:, 0].tolist()
        focus = _evenly(wanted or list(range(len(columns))))
        kriging = self._kriging(columns, focus, before and before.kriging, **effort)
        errors = before.errors if before else ()
        return Shared(columns, bool(wanted), kriging, self._floors[columns], focus, errors, centre)

    def _surrogate(self, column: int, runs: Any) -> Surrogate:
        """A classifier only where the system expects one, since it needs another criterion."""
        is_expected = column in self.runs.pass_fail_limits
        return self.surrogates.suited_to(runs) if is_expected else self.surrogates.usual

    def _own(self, wanted: Tensor, kept: list[int], varies: Tensor) -> list[int]:
        """Those `kept`, and the `wanted` columns of short outputs if they are few."""
        short = [each for each in self.outputs.values() if len(each) < LONG]
        chosen = [int(column) for each in short for column in each if wanted[column]]
        columns = dict.fromkeys([*kept, *(chosen if len({*kept, *chosen}) <= FEW else [])])
        return sorted([column for column in columns if varies[column]][:MOST_OWN])

    def _arrays(self, varies: Tensor, own: list[int]) -> dict[str, Tensor]:
        """The other columns that vary: those of each long array, and all the rest as one."""
        mask = varies.cpu().numpy().copy()
        mask[own] = False
        found: dict[str, list[np.ndarray]] = {}
        for name, columns in self.outputs.items():
            key = f"{name}[]" if len(columns) >= LONG else LOOSE
            found.setdefault(key, []).append(columns[mask[columns]])
        arrays = {key: self._numbers(np.concatenate(each)) for key, each in found.items()}
        return {key: each for key, each in arrays.items() if len(each)}

    def _rows(self, columns: Tensor) -> Tensor:
        return self.runs.admitted & ~self._missing[:, columns].all(1)

    @cached_property
    def _missing(self) -> Tensor:
        return self.values.isnan()

    @cached_property
    def _floors(self) -> Floors:
        return Floors.of(self.values, self.runs.admitted, self.levels)

    def _kriging(
        self, columns: Tensor, focus: list[int], earlier: Any, **effort: Any
    ) -> SharedKriging:
        rows = self._rows(columns).nonzero()[:, 0]
        # A repeated point would count as perfect evidence of no noise.
        first = np.unique(self.runs.points[rows].cpu().numpy(), axis=0, return_index=True)[1]
        rows = rows if self.runs.noise else rows[np.sort(first).tolist()]
        values, physical = self.runs.values[rows], self.runs.training.physical
        noise = torch.ones_like(values) if self.runs.noise else None
        data = TrainingData(self.runs.points[rows], values, None, physical, noise=noise)
        floors = self._floors[columns]
        levels = None if self.levels is None else floors.moved(self.levels[columns])
        values = floors.open(self.values[rows[:, None], columns])
        return SharedKriging.of(data, values, levels, focus, earlier, **effort)

    def _alone(self, column: int) -> Any:
        level = None if self.levels is None else float(self.levels[column])
        limit = column if self.values is self.runs.table else None
        return self.runs.alone(self.values[:, column].clone(), level, limit)

    def _with_constants(self, groups: dict[str, Group]) -> "Learned":
        rest = self.values.new_ones(self.values.shape[1], dtype=torch.bool)
        for group in groups.values():
            rest[group.columns] = False
        if rest.any():
            values = self.values[:, rest][self.runs.admitted]
            is_known = ~varying(values) & ((~values.isnan()).sum(0) >= 3)
            known = values.nanmedian(0).values.where(is_known, torch.nan)
            groups["constants"] = Constants(rest.nonzero()[:, 0], False, known)
        return Learned(groups, self.runs.admitted)

    def _numbers(self, columns: Any) -> Tensor:
        return torch.as_tensor(columns, dtype=torch.long, device=self.values.device)


@dataclass(frozen=True, eq=False)
class Learned:
    """Every column of a table is in one of the `groups`. They have learned the runs `admitted`."""

    groups: dict[str, Group]
    admitted: Tensor

    @property
    def own(self) -> list[int]:
        return [int(key) for key in self.groups if key.isdigit()]

    @property
    def places(self) -> Tensor:
        """Where each column of the table stands, when the groups lie side by side."""
        return torch.cat([group.columns for group in self.groups.values()]).argsort()

    def zones(self, key: str) -> list[Shared]:
        return _numbered(self.groups, key)

    def ill_served(self, columns: Tensor) -> list[int]:
        """Those of `columns` that share a covariance with others of another kind, to their cost."""
        if not self.zones(LOOSE):
            return []
        (loose,) = self.zones(LOOSE)
        scales, refinements = loose.kriging.best.scales, loose.calibration.refinements or 0
        poor = (scales > MISFIT * scales.quantile(0.25)) | (refinements > PATIENCE)
        return columns[torch.isin(columns, loose.columns[poor])].tolist()

    def values(self, points: Tensor, shift: float = 0.0) -> Tensor:
        parts = [group.values(points, shift) for group in self.groups.values()]
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)[:, self.places]

    def state(self) -> dict[str, Any] | None:
        states: dict[str, Any] = {}
        for key, group in self.groups.items():
            if isinstance(group, Own):
                states[key] = group.fit.state()
            elif isinstance(group, Shared):
                states[key] = group.state()
        return None if None in states.values() else states


def _numbered(entries: dict[str, Any], key: str) -> list[Any]:
    return [each for name, each in entries.items() if name[:-1] == key]


def _evenly(columns: list[int]) -> list[int]:
    places = np.linspace(0, len(columns) - 1, min(len(columns), MOST_IN_FOCUS)).round()
    return [columns[int(place)] for place in places]
