"""Where a command writes the gradient of one of its outputs."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from surrogate_rare.errors import InputError, unknown_name
from surrogate_rare.simulators.models import CrashError
from surrogate_rare.simulators.outputs import Output

WHOLE = ""  # in place of an input's name, for one array that holds the slopes of all


@dataclass(frozen=True)
class GradientRule:
    """One rule for an array in the inputs' order, or a rule for each input by name."""

    field: str
    rules: dict[str, Output]

    @classmethod
    def of(cls, given: Any, field: str) -> "GradientRule":
        given = {"file": given} if isinstance(given, str) else given
        if not isinstance(given, Mapping) or not given:
            raise InputError(
                f'{field} must say where the program writes it, as {{ file = "slopes.txt" }} '
                f"does, not {given!r}."
            )
        if not any(isinstance(each, Mapping) for each in given.values()):
            return cls(field, {WHOLE: Output.of({**given, "all": True}, field)})
        return cls(
            field, {name: Output.of(rule, f"{field}.{name}") for name, rule in given.items()}
        )

    def check(self, inputs: Sequence[str]) -> None:
        for name in self.rules.keys() - {WHOLE, *inputs}:
            raise unknown_name(f"input in {self.field}:", name, inputs)

    def read(self, folder: Path, length: int) -> Any:
        """For an output of this `length`. What is not there is left out: the run still counts."""
        found = {}
        for name, rule in self.rules.items():
            with suppress(CrashError, ValueError):
                found[name] = np.array(rule.read(folder), dtype=float).reshape(length, -1)
        return found.get(WHOLE) if WHOLE in self.rules else found

    def place(self, folder: Path) -> str:
        try:
            for rule in self.rules.values():
                rule.read(folder)
        except CrashError as error:
            return f"its gradient was not read: {error}"
        return f"its gradient from {next(iter(self.rules.values())).place(folder)[0]}"
