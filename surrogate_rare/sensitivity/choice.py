"""Which number a sensitivity analysis is about, when a model returns many."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from surrogate_rare.errors import InputError, unknown_name
from surrogate_rare.event import Event
from surrogate_rare.simulators.layout import Layout, Outputs
from surrogate_rare.simulators.runs import Runs

Output = str | int | Callable[[Any], Any] | None
HOW = 'Give output= a name, a component such as "stress[3]" or 3, or a function of the outputs.'


@dataclass(frozen=True)
class Choice:
    """Left out, `output` is the one that has a threshold; of an array, the deciding component."""

    event: Event
    output: Output

    def __post_init__(self) -> None:
        output, given = self.output, self.event.thresholds.values()
        is_known = output is None or callable(output) or isinstance(output, str | Integral)
        if isinstance(output, bool) or not is_known:
            raise InputError(f"output cannot be {output!r}. {HOW}")
        names = {name for each in given if isinstance(each, dict) for name in each}
        if output is None and (len(names) > 1 or any(np.size(each) > 1 for each in given)):
            raise InputError(f"This problem has several outputs with a threshold. {HOW}")

    def __call__(self, outputs: Outputs) -> np.ndarray:
        """(n,), with NaN where it is missing."""
        flat = Layout.of(outputs).flatten(outputs)
        if np.isnan(flat).all():
            return flat[:, 0]
        if callable(self.output):
            found = Runs.of(flat, self.output(outputs), source="output").flat
            if found.shape[1] > 1:
                raise InputError(f"output must give one number a run, not {found.shape[1]}.")
            return found[:, 0]
        return self._by_default(outputs) if self.output is None else self._by_name(outputs)

    def _by_default(self, outputs: Outputs) -> np.ndarray:
        if (found := self.event.table(outputs)) is None:
            return np.full(len(Layout.of(outputs).flatten(outputs)), np.nan)
        limits, table = found
        if limits.columns[0] == limits.columns[-1]:
            return limits.signs[0] * table[:, 0]
        if self.event.single is None or len(limits.by_output) > 1:
            raise InputError(f"This problem has several outputs with a threshold. {HOW}")
        return np.where(np.isnan(table).any(axis=1), np.nan, limits.signs[0] * limits.joined(table))

    def _by_name(self, outputs: Outputs) -> np.ndarray:
        """Among those of the response, and then the model's own."""
        known: list[str] = []
        for each in (self.event.judged(outputs), outputs):
            layout = Layout.of(each)
            labels = layout.labels()
            if isinstance(self.output, str):
                if self.output in labels:
                    return layout.flatten(each)[:, labels.index(self.output)]
                if self.output in layout.names:
                    raise InputError(f"output {self.output!r} is an array. {HOW}")
                known += labels[:20]
            elif isinstance(self.output, Integral) and 0 <= int(self.output) < layout.size:
                return layout.flatten(each)[:, int(self.output)]
        if isinstance(self.output, str):
            raise unknown_name("output", self.output, dict.fromkeys(known))
        raise InputError(f"output must be from 0 to {layout.size - 1}, not {self.output}.")
