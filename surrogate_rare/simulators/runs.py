"""Finished runs, and the rules by which runs with unequal outputs go together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from surrogate_rare.errors import InputError
from surrogate_rare.simulators.bounds import Bound, Bounded, Cell, bounds_of, without_bounds
from surrogate_rare.simulators.layout import MAX_COMPONENTS, UNNAMED, Layout, by_name


@dataclass(frozen=True)
class Runs:
    """Finished runs in physical units.

    Args:
        y: NaN where a value is missing. An output of which no value has come back yet may have
            the shape (n,) in place of its own.
        crashes: By row, a reason for each run that lacks any value. It is `Bounded` if any of
            those is known as a bound.
        seconds: How long each run took, or NaN. `None` if that is known of none.
        seeds: What a stochastic model was given for each run, or 0. Likewise `None`.
        gradients: (n, layout.size, inputs), NaN where a slope is not known. Likewise `None`.
    """

    x: np.ndarray
    y: Any  # `Outputs`, whose form the caller knows from its problem
    crashes: Mapping[int, str] = field(default_factory=dict)
    seconds: np.ndarray | None = None
    seeds: np.ndarray | None = None
    gradients: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.x)

    def __reduce__(self) -> tuple[Any, ...]:
        return Runs, tuple(getattr(self, each.name) for each in fields(self))  # and no cache

    @cached_property
    def layout(self) -> Layout:
        return Layout.of(self.y)

    @cached_property
    def flat(self) -> np.ndarray:
        """All the outputs side by side: (n, layout.size). It may share memory with `y`."""
        return self.layout.flatten(self.y)

    @property
    def crashed(self) -> np.ndarray:
        """A mask of the runs that lack any value."""
        mask = np.zeros(len(self), dtype=bool)
        mask[list(self.crashes)] = True
        return mask

    @property
    def lost(self) -> np.ndarray:
        """A mask of the runs that gave no value at all, and no bound."""
        mask = self.crashed
        mask[mask] = np.isnan(self.flat[mask]).all(axis=1)
        mask[[row for row, reason in self.crashes.items() if bounds_of(reason)]] = False
        return mask

    @property
    def bounded(self) -> np.ndarray:
        """A mask of the runs that lack values, but have a bound for each: they did not go wrong."""
        mask = np.zeros(len(self), dtype=bool)
        for row, reason in self.crashes.items():
            mask[row] = 0 < len(bounds_of(reason)) >= np.isnan(self.flat[row]).sum()
        return mask

    @property
    def durations(self) -> np.ndarray:
        return np.full(len(self), np.nan) if self.seconds is None else self.seconds

    @property
    def slopes(self) -> np.ndarray:
        """`gradients`, or else NaN in their shape."""
        shape = (len(self), self.layout.size, self.x.shape[1])
        return np.broadcast_to(np.nan, shape) if self.gradients is None else self.gradients

    @classmethod
    def of(cls, x: np.ndarray, output: Any, source: str = "model") -> "Runs":
        """Check that `output`, or each entry if it is a dict, has a row for each row of `x`."""
        bounds: dict[int, dict[Cell, Bound]] = {}

        def as_rows(name: str, values: Any, source: str) -> np.ndarray:
            y, found = _as_rows(values, len(x), source)
            for place, bound in found.items():
                row, index = divmod(place, y.shape[1])
                bounds.setdefault(row, {})[name, index] = bound
            return y

        if not isinstance(output, Mapping):
            named = {UNNAMED: as_rows(UNNAMED, output, source)}
        elif bad := [name for name in output if not isinstance(name, str) or not name.strip()]:
            raise InputError(f"{source} must name its outputs with text, not {bad[0]!r}.")
        else:
            named = {
                name: as_rows(name, _or_missing(values, len(x)), f"{source}, for {name!r},")
                for name, values in output.items()
            } or {UNNAMED: np.full((len(x), 1), np.nan)}
        layout = Layout.of(named)
        flat = layout.flatten(named)
        missing = ~np.isfinite(flat)
        rows = np.flatnonzero(missing.any(axis=1)).tolist()
        crashes = {row: _what_is_missing(layout, flat[row]) for row in rows}
        for row, own in bounds.items():
            crashes[row] = Bounded.of(own, crashes[row] if len(own) < missing[row].sum() else "")
        flat[missing] = np.nan
        return cls.from_flat(x, flat, layout, crashes)

    @classmethod
    def of_one(cls, x: np.ndarray, output: Any, source: str = "model") -> "Runs":
        """The run at the one row of `x`, from a number, a 1-D array or a dict of those."""
        if isinstance(output, Mapping):
            return cls.of(x, {name: _one_row(each) for name, each in output.items()}, source)
        return cls.of(x, _one_row(output), source)

    @classmethod
    def from_flat(
        cls,
        x: np.ndarray,
        flat: np.ndarray,
        layout: Layout,
        crashes: Mapping[int, str],
        seconds: np.ndarray | None = None,
        seeds: np.ndarray | None = None,
        gradients: np.ndarray | None = None,
    ) -> "Runs":
        runs = cls(x, layout.unflatten(flat), crashes, seconds, seeds, gradients)
        vars(runs).update(flat=flat, layout=layout)
        return runs

    @classmethod
    def joined(cls, parts: Sequence["Runs"], n_inputs: int) -> "Runs":
        """Each part is widened to hold the outputs of all."""
        layouts = {part.layout for part in parts}
        if len(layouts) > 1:
            known = KnownOutputs()
            for part in parts:
                known.require(part)
            layouts = {known.layout if known.any else max(layouts, key=lambda each: each.size)}
        layout = layouts.pop() if layouts else Layout()
        parts = [part.widened(layout) for part in parts]
        starts = np.cumsum([0, *map(len, parts)]).tolist()
        timed = any(part.seconds is not None for part in parts)
        sloped = any(part.gradients is not None for part in parts)
        seeds = [np.zeros(len(part), int) if part.seeds is None else part.seeds for part in parts]
        return cls.from_flat(
            np.concatenate([np.empty((0, n_inputs)), *(part.x for part in parts)]),
            np.concatenate([np.empty((0, layout.size)), *(part.flat for part in parts)]),
            layout,
            {
                start + row: reason
                for start, part in zip(starts, parts, strict=False)
                for row, reason in part.crashes.items()
            },
            np.concatenate([part.durations for part in parts]) if timed else None,
            np.concatenate(seeds) if any(part.seeds is not None for part in parts) else None,
            np.concatenate([part.slopes for part in parts]) if sloped else None,
        )

    def take(self, rows: np.ndarray) -> "Runs":
        """A copy of some runs, chosen by index or by mask."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows % max(len(self), 1)
        crashed = np.flatnonzero(self.crashed[rows]).tolist()
        crashes = {row: self.crashes[int(rows[row])] for row in crashed}
        optional = (self.seconds, self.seeds, self.gradients)
        rest = (None if each is None else each[rows] for each in optional)
        return Runs.from_flat(self.x[rows], self.flat[rows], self.layout, crashes, *rest)

    def reordered(self, inputs: Sequence[int]) -> "Runs":
        """The same runs, with their inputs in another order."""
        gradients = None if self.gradients is None else self.gradients[..., inputs]
        return replace(self, x=self.x[:, inputs], gradients=gradients)

    def widened(self, layout: Layout) -> "Runs":
        """With the outputs of `layout`. Those that these runs lack at that length are missing."""
        if layout == self.layout:
            return self
        own, absent = by_name(self.y), []
        flat = np.full((len(self), layout.size), np.nan)
        slopes = None if self.gradients is None else np.full((*flat.shape, len(self.x.T)), np.nan)
        for name, span in layout.columns.items():
            if name in own and own[name].shape[1] == span.stop - span.start:
                flat[:, span] = own[name]
                if slopes is not None:
                    slopes[:, span] = self.slopes[:, self.layout.columns[name]]
            else:
                absent.append(name or "output")
        reason = f"the run gave no {_listed(absent)}"
        crashes = dict.fromkeys(range(len(self)) if absent else (), reason) | dict(self.crashes)
        return Runs.from_flat(self.x, flat, layout, crashes, self.seconds, self.seeds, slopes)


class KnownOutputs:
    """What the runs so far have shown of a model's outputs.

    The first value of an output settles its length. A run may lack some names, or bring new ones,
    which the earlier runs then lack. One that does both has renamed an output, and does not fit.
    """

    def __init__(self) -> None:
        self.layout = Layout()
        self._settled: dict[str, int] = {}

    @property
    def any(self) -> bool:
        return bool(self._settled)

    def require(self, runs: Runs) -> None:
        if misfit := self._learn(runs):
            raise InputError(f"These runs do not fit: {misfit}.")

    def admit(self, runs: Runs) -> tuple[Runs, str | None]:
        """`runs` in the known layout. If they do not fit it: as crashes, and why."""
        misfit = self._learn(runs)
        if misfit:
            runs = replace(runs, crashes=dict.fromkeys(range(len(runs)), misfit))
        return runs.widened(self.layout), misfit

    def _learn(self, runs: Runs) -> str | None:
        if runs.layout == self.layout and len(self._settled) == len(self.layout.names):
            return None
        outputs = by_name(runs.y)
        bounded = {name for reason in runs.crashes.values() for name, _ in bounds_of(reason)}
        given = {
            name: each.shape[1]
            for name, each in outputs.items()
            if name in bounded or not np.isnan(each).all()
        }
        if not given:
            return None
        names = self.layout.names if self.any else ()
        if set(names) - set(outputs) and set(outputs) - set(names):
            return f"the model gave {_described(runs.layout)}, and before {_described(self.layout)}"
        for name, length in given.items():
            if length != self._settled.get(name, length):
                before = self._settled[name]
                return f"the length of {name or 'the output'} changed from {before} to {length}"
        settled = self._settled | given
        layout = Layout.from_lengths(
            {name: settled.get(name) or _length(outputs, name) for name in (*names, *outputs)}
        )
        if layout.size > MAX_COMPONENTS:
            return f"the model gave {layout.size:,} values, and the limit is {MAX_COMPONENTS:,}"
        self.layout, self._settled = layout, settled
        return None


def _length(outputs: dict[str, np.ndarray], name: str) -> int:
    return outputs[name].shape[1] if name in outputs else 1


def _or_missing(values: Any, n: int) -> Any:
    """In a dict, `None` or a lone NaN stands for an output that no point gave."""
    is_missing = values is None or (isinstance(values, float) and np.isnan(values))
    return np.full(n, np.nan) if is_missing else values


def _one_row(values: Any) -> Any:
    try:
        return np.ma.atleast_2d(values) if np.ndim(values) == 1 else values
    except ValueError:  # ragged, which `_as_rows` words
        return values


def _as_rows(values: Any, n: int, source: str) -> tuple[np.ndarray, dict[int, Bound]]:
    """A copy, of shape (n, length); and the bounds that stood where it has NaN."""
    try:
        if values is None or np.iscomplexobj(values):
            raise TypeError(f"got {values!r:.200}")
        numbers, bounds = without_bounds(values)
        y = np.array(numbers, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{source} must give real numbers ({error}).") from None
    if np.ma.is_masked(values):
        y[values.mask] = np.nan
    if y.ndim > 2 or (y.shape or (1,))[0] != n:
        raise InputError(
            f"{source} gave shape {y.shape} for {n} points; it must give a number or a flat row of "
            f"numbers for each, shape ({n},) or ({n}, m). For a function of one point, use "
            "sr.pointwise(f)."
        )
    if y.ndim < 2:
        return y.reshape(n, 1), bounds
    return y if y.shape[1] else np.full((n, 1), np.nan), bounds


def _what_is_missing(layout: Layout, values: np.ndarray) -> str:
    faults = []
    for name, span in layout.columns.items():
        own = values[span]
        if len(bad := np.flatnonzero(~np.isfinite(own))):
            place = f" at {len(bad)} of {len(own)} places, first [{bad[0]}]" if len(own) > 1 else ""
            faults.append(f"{name or 'the output'} was {own[bad[0]]}{place}")
    return _listed(faults)


def _described(layout: Layout) -> str:
    return _listed(layout.names) if layout.is_named else "an output with no name"


def _listed(words: Sequence[str], most: int = 6) -> str:
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")
