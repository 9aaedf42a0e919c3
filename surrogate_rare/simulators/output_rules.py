"""All that a command reads from a finished run: one output, or several by name."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from surrogate_rare.errors import InputError
from surrogate_rare.simulators.gradient_rules import GradientRule
from surrogate_rare.simulators.gradients import Differentiated
from surrogate_rare.simulators.identity import digest
from surrogate_rare.simulators.layout import UNNAMED
from surrogate_rare.simulators.models import CrashError
from surrogate_rare.simulators.outputs import Output, Rule
from surrogate_rare.simulators.runs import Runs


class OutputRules:
    def __init__(self, output: Rule | None, outputs: Mapping[str, Rule] | None) -> None:
        self.gradients: dict[str, GradientRule] = {}
        if outputs is None:
            self._rules = {UNNAMED: self._rule(UNNAMED, output)}
            return
        if output is not None:
            raise InputError("Give either output, for one, or outputs, for several by name.")
        if not isinstance(outputs, Mapping) or not outputs:
            raise InputError(
                'outputs must give a rule for each name, as {"gain": {"json": "gain"}} does, '
                f"not {outputs!r}."
            )
        self._rules = {}
        names: dict[Output, str] = {}
        for name, given in outputs.items():
            if not isinstance(name, str) or not name.strip():
                raise InputError(f"outputs must be named with text, not {name!r}.")
            rule = self._rules[name] = self._rule(name, given)
            if names.setdefault(rule, name) != name:
                raise InputError(
                    f"The outputs {names[rule]} and {name} would read the same number. Give each "
                    "its own file, regex, json or column."
                )

    def _rule(self, name: str, given: Rule | None) -> Output:
        field = f"output {name}".strip()
        if isinstance(given, Mapping) and "gradient" in given:
            self.gradients[name] = GradientRule.of(given["gradient"], f"{field}: gradient")
            given = {key: value for key, value in given.items() if key != "gradient"}
        return Output.of(given, field)

    @property
    def files(self) -> list[str]:
        slopes = (rule for each in self.gradients.values() for rule in each.rules.values())
        return [Path(rule.file).as_posix() for rule in (*self._rules.values(), *slopes)]

    @property
    def lengths(self) -> dict[str, int]:
        """Of the named outputs, with 1 where it is not stated."""
        return {name: rule.length or 1 for name, rule in self._rules.items() if name or rule.length}

    def check(self, inputs: Sequence[str]) -> None:
        for rule in self.gradients.values():
            rule.check(inputs)

    def fingerprint(self) -> dict[str, str]:
        parts = {f"the output {name}".strip(): _said(rule) for name, rule in self._rules.items()}
        for name, gradient in self.gradients.items():
            rules = {each: _said(rule) for each, rule in gradient.rules.items()}
            parts[f"the gradient of {name or 'the output'}"] = rules
        return {part: digest(repr(said)) for part, said in parts.items()}

    def places(self, folder: Path) -> dict[str, tuple[str, bool]]:
        """For each output, where it stands in a good run, and whether that is a guess."""
        places = {name: rule.place(folder) for name, rule in self._rules.items()}
        for name, gradient in self.gradients.items():
            places[name] = f"{places[name][0]}; {gradient.place(folder)}", places[name][1]
        return places

    def read(self, folder: Path) -> Any:
        """If any value is missing it raises `CrashError`, which carries the others."""
        found: dict[str, Any] = {}
        faults = []
        for name, rule in self._rules.items():
            try:
                found[name] = rule.read(folder)
            except CrashError as error:
                found[name] = np.nan
                faults.append(f"{name}: {error}" if name else str(error))
                continue
            if not (isinstance(found[name], str) or np.isfinite(found[name]).all()):
                own = {name: found[name]} if name else found[name]
                faults.append(Runs.of_one(np.empty((1, 0)), own).crashes[0])
        outputs = found.get(UNNAMED, found)
        if self.gradients:
            rules = self.gradients.items()
            slopes = {name: rule.read(folder, np.size(found[name])) for name, rule in rules}
            outputs = Differentiated(outputs, slopes.get(UNNAMED, slopes))
        if faults:
            raise CrashError("; ".join(faults[:10]), outputs)
        return outputs


def _said(rule: Output) -> Any:
    return [(key, value) for key, value in vars(rule).items() if value and key != "length"]
