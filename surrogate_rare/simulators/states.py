"""Where methods stood, kept apart for each set of inputs."""

import json
from functools import cached_property
from typing import Any

import numpy as np

from surrogate_rare.inputs.space import InputSpace
from surrogate_rare.simulators.identity import digest
from surrogate_rare.simulators.journal import JournalFile
from surrogate_rare.tensors import CPU, to_numpy, to_tensor


class States:
    def __init__(self, space: InputSpace, journal: JournalFile | None) -> None:
        self._space, self._journal = space, journal
        self._in_memory: dict[str, str] = {}

    def load(self, key: str) -> Any:
        for inputs in self._inputs_digests:
            if (whole := f"{key}, for the inputs {inputs}") in self._in_memory:
                return json.loads(self._in_memory[whole])
            if self._journal and (state := self._journal.load_state(whole)) is not None:
                return state
        return None

    def save(self, key: str, state: Any) -> None:
        key = f"{key}, for the inputs {self._inputs_digests[0]}"
        if self._journal and not self._journal.options.read_only:
            self._journal.save_state(key, state)
        else:
            self._in_memory[key] = json.dumps(state)

    def forget_conclusions(self) -> None:
        """All but the points that have been handed out."""
        self._in_memory = {k: v for k, v in self._in_memory.items() if k.startswith("pending")}

    @cached_property
    def _inputs_digests(self) -> list[str]:
        """Other constants or laws mean other runs and another space, so no state carries over.

        A computed constant is rounded. The first release kept all its digits, hence a second key.
        """
        space = self._space
        landmarks = 2 * np.sin(1 + np.arange(3 * space.dimension)).reshape(3, -1)
        x = to_numpy(space.to_physical(to_tensor(landmarks, CPU)))
        laws = [f"{each:.6g}" for each in x.flat] + space.states.signature
        rounded = {name: float(f"{value:.12g}") for name, value in space.constants.items()}
        keys = (digest(repr((space.names, each, laws))) for each in (rounded, space.constants))
        return list(dict.fromkeys(keys))
