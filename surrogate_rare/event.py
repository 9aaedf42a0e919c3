"""What counts as failure: thresholds on the outputs, and the logic that joins them."""

import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.errors import InputError, require_count, require_number, unknown_name
from surrogate_rare.logic import Gate, Logic
from surrogate_rare.result import plain
from surrogate_rare.simulators.identity import digest
from surrogate_rare.simulators.layout import MAX_COMPONENTS, Layout, Outputs
from surrogate_rare.simulators.models import fingerprint
from surrogate_rare.simulators.runs import Runs
from surrogate_rare.tensors import CPU

SIGNS = {"above": -1.0, "below": 1.0}  # by which an output is lower where it is worse
AWAITED_RUNS = 10  # for the first value of an output, which settles its length
Thresholds = Any  # a float, an array, or a dict of those


@dataclass(frozen=True, eq=False)
class Limits:
    """An event on outputs of a known `layout`: a limit for each side of each component.

    Limit i fails where `signs[i] * output[columns[i]] < levels[i]`.
    """

    layout: Layout
    columns: np.ndarray
    signs: np.ndarray
    levels: np.ndarray
    logic: Logic

    def __len__(self) -> int:
        return len(self.columns)

    @cached_property
    def by_output(self) -> dict[str, np.ndarray]:
        """The limits of each output that has any."""
        spans = self.layout.columns.items()
        ends = {name: self.columns.searchsorted([at.start, at.stop]) for name, at in spans}
        return {name: np.arange(*each) for name, each in ends.items() if each[0] < each[1]}

    def oriented(self, flat: np.ndarray) -> np.ndarray:
        """(n, layout.size) -> (n, limits), lower where it is worse."""
        table = flat.take(self.columns, axis=1)
        table *= self.signs
        return table

    def label(self, limit: int) -> str:
        return self.layout.labels()[self.columns[limit]]

    def joined(self, margins: np.ndarray) -> np.ndarray:
        """The system's margin. It is NaN only where the missing values leave the outcome open."""
        given = torch.from_numpy(margins)
        if not np.isnan(margins).any():
            return self.logic.margin(given).numpy()
        worst, best = (
            self.logic.margin(given.where(~given.isnan(), end)).numpy()
            for end in (-math.inf, math.inf)
        )
        return np.where(best < 0, best, np.where(worst >= 0, worst, np.nan))


class Event:
    """The arguments of `Problem` that say what failure is, checked as far as they can be alone."""

    def __init__(
        self,
        fails_above: Any,
        fails_below: Any,
        system: Any,
        response: Callable[[Any], Any] | None,
    ) -> None:
        given = {"above": fails_above, "below": fails_below}
        self.thresholds = {
            side: _thresholds(f"fails_{side}", each)
            for side, each in given.items()
            if each is not None
        }
        if not self.thresholds:
            raise InputError("Give fails_above, fails_below or both; neither was given.")
        if not (response is None or callable(response)):
            raise InputError(
                f"response must be a function of the model's outputs, not {response!r}."
            )
        self.system, self.response = _system(system), response
        self._limits: dict[Layout, Limits] = {}
        if (layout := self._implied_layout()) is not None:
            levels = self._levels(layout)  # refuses a band that leaves nothing safe
            if self._is_all_implied(layout):
                self._logic(layout, np.isfinite(levels).nonzero()[0])

    def __str__(self) -> str:
        sides = " or ".join(f"{side} {_shown(each)}" for side, each in self.thresholds.items())
        subject = "" if self.response is None else "where the response is "
        return f"{subject}{sides}" + ("" if self.system == "any" else f", system {self.system}")

    @property
    def single(self) -> tuple[str, float] | None:
        """The side and the threshold, if there is just one number."""
        (side, threshold), *others = self.thresholds.items()
        if isinstance(threshold, dict) and len(threshold) == 1:
            (threshold,) = threshold.values()
        return (side, threshold) if isinstance(threshold, float) and not others else None

    def key(self, *, quantile: bool) -> tuple[Any, ...]:
        """Tells this event from every other, in the key of a saved state."""
        if self.is_plain(Layout()) and self.system == "any":
            ((side, threshold),) = self.thresholds.items()
            return side, None if quantile else threshold
        response = self.response and fingerprint(self.response)
        return (digest(repr((plain(self.thresholds), self.system, response))),)

    def is_plain(self, layout: Layout) -> bool:
        """Whether it is one threshold on a model that returns one number."""
        (threshold, *others) = self.thresholds.values()
        is_one = isinstance(threshold, float) and not others and self.response is None
        return is_one and layout.is_one_number and self.system in ("any", "all")

    def judged(self, outputs: Outputs) -> Outputs:
        """What the thresholds apply to: the `outputs`, or the response to them."""
        if self.response is None:
            return outputs
        layout = Layout.of(outputs)
        flat = layout.flatten(outputs)
        present = ~np.isnan(flat).all(axis=1)
        rows = flat[present]  # a copy, since a response may write to its argument
        try:
            with np.errstate(all="ignore"):
                found = self.response(layout.unflatten(rows))
        except Exception as error:
            raise InputError(
                f"response raised {type(error).__name__}: {error}. It receives what the model "
                "returns, with a row a run."
            ) from error
        checked = Runs.of(rows, found, source="response")
        table = np.full((len(flat), checked.layout.size), np.nan)
        table[present] = checked.flat
        return checked.layout.unflatten(table)

    def table(self, outputs: Outputs) -> tuple[Limits, np.ndarray] | None:
        """The limits, and each one's oriented value in each run; `None` if no run gave a value."""
        missing = np.isnan(Layout.of(outputs).flatten(outputs))
        if missing.all():
            return None
        try:
            judged = self.judged(outputs)
            limits = self.limits(Layout.of(judged))
        except InputError as error:
            # An array of which no value has come back looks like a number, which may not fit.
            spans = Layout.of(outputs).columns
            if not (absent := [name for name, at in spans.items() if missing[:, at].all()]):
                raise
            if len(missing) < AWAITED_RUNS:
                return None
            raise InputError(
                f"{error} None of the {len(missing)} runs gave a value for {absent[0]}."
            ) from error
        return limits, limits.oriented(limits.layout.flatten(judged))

    def limits(self, layout: Layout) -> Limits:
        if layout not in self._limits:
            levels = self._levels(layout)
            columns, sides = np.isfinite(levels).nonzero()
            signs = np.array(list(SIGNS.values()))[sides]
            logic = self._logic(layout, columns)
            self._limits[layout] = Limits(
                layout, columns, signs, signs * levels[columns, sides], logic
            )
        return self._limits[layout]

    def _is_all_implied(self, layout: Layout) -> bool:
        """Whether the thresholds say enough to check the logic: a number may stand for an array."""
        if not layout.is_named:
            return layout.size > 1
        items = (
            [item for each in self.system for item in each]
            if isinstance(self.system, list)
            else [0]
        )
        return all(isinstance(item, str) and "[" not in item for item in items)

    def _implied_layout(self) -> Layout | None:
        sides = list(self.thresholds.values())
        named = [each for each in sides if isinstance(each, dict)]
        if not named:
            return Layout(lengths=(max(map(np.size, sides)),))
        if len(named) < len(sides):
            return None
        names = dict.fromkeys(name for each in named for name in each)
        return Layout.from_lengths(
            {n: max(np.size(each.get(n, 0)) for each in named) for n in names}
        )

    def _levels(self, layout: Layout) -> np.ndarray:
        """(layout.size, 2): the upper and the lower threshold, infinite where there is none."""
        levels = np.tile([math.inf, -math.inf], (layout.size, 1))
        source, spans = "response" if self.response else "model", layout.columns
        for side, given in self.thresholds.items():
            field = f"fails_{side}"
            if isinstance(given, dict) and not layout.is_named:
                raise InputError(f"{field} names outputs, but the {source} does not return a dict.")
            for name, each in (given if isinstance(given, dict) else {None: given}).items():
                if name is not None and name not in spans:
                    raise unknown_name(f"output in {field}:", name, spans)
                own = levels[slice(None) if name is None else spans[name], list(SIGNS).index(side)]
                if np.ndim(each) and len(each) != len(own):
                    raise InputError(
                        f"{field} has {len(each)} thresholds for the {len(own)} values of "
                        f"{name or 'the output'}. Give one number, or one for each."
                    )
                own[:] = each
        if len(closed := np.flatnonzero(levels[:, 1] >= levels[:, 0])):
            above, below = levels[closed[0]]
            raise InputError(
                f"With both fails_above ({above:g}) and fails_below ({below:g}), failure lies "
                f"outside a band, so fails_below must be the lower for "
                f"{layout.labels()[closed[0]]}."
            )
        if not np.isfinite(levels).any():
            raise InputError(
                "Every threshold is infinite. Give fails_above or fails_below a number."
            )
        return levels

    def _logic(self, layout: Layout, columns: np.ndarray) -> Logic:
        if self.system == "any":
            return Logic()
        if isinstance(self.system, list):
            sets = [[_limits_of(item, layout, columns) for item in each] for each in self.system]
            return Logic([Gate(len(items), _padded(items)) for items in sets])
        components = np.unique(columns)
        count = len(components) if self.system == "all" else self.system
        if count > len(components):
            raise InputError(
                f"system asks for {count} failed components, but only {len(components)} have a "
                "threshold."
            )
        sides = [columns.searchsorted(components), columns.searchsorted(components, "right") - 1]
        items = np.column_stack(sides if len(components) < len(columns) else sides[:1])
        return Logic([Gate(count, torch.from_numpy(items))] if count > 1 else [])


class Gauge:
    """Turns outputs into one margin a run, negative where the system fails, and NaN for a crash.

    Several margins are each divided by their typical size in the first runs seen, which frees them
    of their units. For a `quantile` there is no threshold, and they are left in their common unit.
    So they are if the caller knows them to be `in_one_unit`.
    """

    SAMPLE = 10

    def __init__(self, event: Event, *, quantile: bool = False, in_one_unit: bool = False) -> None:
        self._event, self._quantile, self._in_one_unit = event, quantile, in_one_unit
        self._units: np.ndarray | None = None

    def __call__(self, outputs: Outputs) -> np.ndarray:
        if (found := self._event.table(outputs)) is None:
            return np.full(len(Layout.of(outputs).flatten(outputs)), np.nan)
        return self.of_table(*found)

    def of_table(self, limits: Limits, table: np.ndarray) -> np.ndarray:
        margins = table if self._quantile else table - limits.levels
        if len(limits) == 1:
            return margins[:, 0]
        if self._quantile:  # with no threshold, a missing value could always be the one
            return np.where(np.isnan(table).any(axis=1), np.nan, limits.joined(table))
        if self._in_one_unit:
            return limits.joined(margins)
        if self._units is None or len(self._units) != len(limits):
            first = margins[np.isnan(margins).sum(axis=1).argsort(kind="stable")[: self.SAMPLE]]
            sizes = torch.from_numpy(np.abs(first)).nanmedian(0).values.numpy()
            self._units = np.where(sizes > 0, sizes, 1.0)
        margins /= self._units
        return limits.joined(margins)


def _thresholds(field: str, given: Any) -> Thresholds:
    if isinstance(given, Mapping):
        if not given or not all(isinstance(name, str) for name in given):
            raise InputError(f"{field} must map names of outputs to thresholds, not {given!r}.")
        return {name: _numbers(f"{field}[{name!r}]", each) for name, each in given.items()}
    return _numbers(field, given)


def _numbers(field: str, given: Any) -> float | np.ndarray:
    if (
        isinstance(given, str)
        or not isinstance(given, Collection)
        or getattr(given, "ndim", 1) == 0
    ):
        return require_number(field, given)
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not 0 < len(values) <= MAX_COMPONENTS or np.isnan(values).any():
        raise InputError(
            f"{field} must be a number, or a flat list of up to {MAX_COMPONENTS:,} numbers with "
            f"one for each component (infinite for none), not {given!r:.200}."
        )
    return values


def _system(given: Any) -> Any:
    if isinstance(given, str):
        if given not in ("any", "all"):
            raise unknown_name("system", given, ["any", "all"])
        return given
    if not isinstance(given, Collection):
        return "any" if (count := require_count("system", given)) == 1 else count

    def is_a_set(each: Any) -> bool:
        listed = isinstance(each, Collection) and not isinstance(each, str) and len(each) > 0
        return listed and all(
            isinstance(i, str | Integral) and not isinstance(i, bool) for i in each
        )

    if not len(given) or not all(map(is_a_set, given)):
        raise InputError(
            "system must be 'any', 'all', a count, or cut sets: lists of names or indices of "
            f"outputs that fail together, such as [['a', 'b'], ['c']]. It is {given!r:.80}."
        )
    return [sorted((i if isinstance(i, str) else int(i) for i in each), key=str) for each in given]


def _limits_of(item: str | int, layout: Layout, columns: np.ndarray) -> np.ndarray:
    """An item of a cut set is an output's name, `name[index]`, or the index of a component."""
    spans, name, index = layout.columns, item, None
    if isinstance(item, int):
        span, index = slice(0, layout.size), item
    else:
        if item not in spans and (indexed := re.fullmatch(r"(.*)\[(\d+)\]", item)):
            name, index = indexed[1], int(indexed[2])
        if not layout.is_named:
            raise InputError(f"system names {item!r}, but the outputs have no names. Use indices.")
        if name not in spans:
            raise unknown_name("output in system:", name, spans)
        span = spans[str(name)]
    if index is not None:
        if not 0 <= index < span.stop - span.start:
            raise InputError(
                f"system has {item!r}, but indices run from 0 to {span.stop - span.start - 1}."
            )
        span = slice(span.start + index, span.start + index + 1)
    if not len(limits := np.arange(*columns.searchsorted([span.start, span.stop]))):
        raise InputError(f"system has {item!r}, which has no threshold. Give it one.")
    return limits


def _padded(items: Sequence[np.ndarray]) -> Tensor:
    width = max(map(len, items))
    return torch.as_tensor(np.array([np.resize(each, width) for each in items]), device=CPU)


def _shown(thresholds: Thresholds) -> str:
    if isinstance(thresholds, dict):
        return ", ".join(f"{_shown(each)} in {name}" for name, each in thresholds.items())
    return f"{thresholds:g}" if isinstance(thresholds, float) else "a threshold each"
