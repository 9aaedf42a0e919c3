"""A command as the programs that it starts, one after another."""

import os
import re
import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

from surrogate_rare.errors import InputError
from surrogate_rare.simulators.processes import STDERR, STDOUT
from surrogate_rare.simulators.templates import Template


@dataclass(frozen=True)
class Step:
    """`title` is empty for a command of one step. `name` is that of its logs."""

    arguments: list[Template]
    title: str = ""
    name: str = ""

    @property
    def words(self) -> list[str]:
        return [argument.text for argument in self.arguments]

    def put_logs_aside(self, folder: Path) -> None:
        """The usual names are left to the last step."""
        for log in (STDOUT, STDERR):
            os.replace(folder / log, folder / f"{self.name}.{log}")


def steps_of(command: Any) -> list[Step]:
    """From a list of words; or from several, as a list or by name."""
    if isinstance(command, Mapping) and command:
        for name in command:
            if not (isinstance(name, str) and re.fullmatch(r"[\w-]+", name)):
                raise InputError(f"command: name each step with letters and digits, not {name!r}.")
        return [Step(_arguments(each), f"step {name}", name) for name, each in command.items()]
    if not (
        isinstance(command, list | tuple) and any(isinstance(e, list | tuple) for e in command)
    ):
        return [Step(_arguments(command))]
    if not all(isinstance(each, list | tuple) for each in command):
        raise InputError('command: write every step as a list, as in [["mesh", "a"], ["solve"]].')
    steps = []
    for number, arguments in enumerate(map(_arguments, command), 1):
        title = f"step {number} of {len(command)} ({PurePath(arguments[0].text).name})"
        steps.append(Step(arguments, title * (len(command) > 1), f"step{number}"))
    return steps


def _arguments(command: Any) -> list[Template]:
    try:
        words = shlex.split(command) if isinstance(command, str) else [*map(os.fspath, command)]
    except (TypeError, ValueError):
        words = []
    if not words or not words[0] or any("\0" in word for word in words):
        raise InputError(
            f'command must be a list of words, as ["solver", "{{load}}"], not {command!r}.'
        )
    if operators := set(words) & {"|", "<", ">", ">>", "2>", "&&", "||"}:
        raise InputError(
            f"command runs without a shell, so {min(operators)} would do nothing. Give a list of "
            'steps, as [["mesh"], ["solve"]], or put them in a script and run that.'
        )
    return [Template(word, "command", is_deck=False) for word in words]
