"""Blocks of paths in a journal, each under a key made from all that its outcome depends on."""

import json
import math
import sys
from collections.abc import Callable
from typing import Any

from surrogate_rare.errors import InputError, warn
from surrogate_rare.simulators.identity import Fingerprint, digest
from surrogate_rare.simulators.journal import JournalFile

FORMAT_VERSION = 2  # of the keys
_FUNCTIONS = "paths/functions"


class Ledger:
    def __init__(self, journal: JournalFile, identify: Callable[[Any], Any]) -> None:
        self._journal, self._identify = journal, identify
        self.must_recheck = journal.options.recheck
        self._functions: list[dict[str, Any]] = journal.load_state(_FUNCTIONS) or []
        self._numbers: dict[int, tuple[int, Any]] = {}
        self._unused = set(journal.state_keys("paths/")) - {_FUNCTIONS}
        self._has_first_format = any(key.startswith("paths/1/") for key in self._unused)

    def load(self, block: list[Any]) -> Any:
        for key in (self._key(block), self._first_key(block)):
            if key and (outcome := self._journal.load_state(key)):
                self._unused.discard(key)
                return outcome
        return None

    def save(self, block: list[Any], outcome: dict[str, Any]) -> None:
        self._journal.save_state(self._key(block), outcome)

    def before_paying(self) -> None:
        if self._unused:
            warn(
                f"{self._journal.path} holds {len(self._unused)} blocks of paths that this study "
                "has not asked for, and new ones are about to be paid for. The process, the "
                "method, its seed or its budget differs."
            )
        self._unused.clear()

    def compare(self, kept: Any, again: Any) -> None:
        self.must_recheck = False
        if not _agree(kept, json.loads(json.dumps(again))):
            raise InputError(
                f"recheck: a block of paths in {self._journal.path} comes out differently now, so "
                "the process has changed. Give another journal."
            )
        print("Rechecked: a block of paths comes out as in the journal.", file=sys.stderr)

    def _key(self, block: list[Any]) -> str:
        """Numbers that a pilot computed differ in their last bits on another processor."""
        text = json.dumps(block, default=_encoder(self._number))
        rounded = json.loads(text, parse_float=lambda number: f"{float(number):.9g}")
        return f"paths/{FORMAT_VERSION}/{digest(json.dumps(rounded))}"

    def _first_key(self, block: list[Any]) -> str | None:
        """The first format's digests miss some edits. So its blocks go to the function that
        claimed them first, and to no later one with the same digest."""

        def released(function: Any) -> Any:
            return self._functions[self._number(function)]["released"]

        if not self._has_first_format:
            return None
        return f"paths/1/{digest(json.dumps(block, default=_encoder(released)))}"

    def _number(self, function: Any) -> int:
        """Its place among the functions that the journal has met."""
        if id(function) not in self._numbers:
            now, known = Fingerprint.of(self._identify(function)), self._functions
            same = (at for at, each in enumerate(known) if not now.changes_since(each))
            if (number := next(same, len(known))) == len(known):
                released = now.released()
                is_claimed = any(each["released"] == released for each in known)
                known.append(now.record() | {"released": None if is_claimed else released})
                if not self._journal.options.read_only:
                    self._journal.save_state(_FUNCTIONS, known)
            self._numbers[id(function)] = (number, function)
        return self._numbers[id(function)][0]


def _encoder(name: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda value: name(value) if callable(value) else value.tolist()


def _agree(one: Any, other: Any) -> bool:
    if isinstance(one, dict) and isinstance(other, dict):
        return all(_agree(one[key], other[key]) for key in one.keys() & other.keys())
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(_agree, one, other))
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=1e-6) or (math.isnan(one) and math.isnan(other))
    return bool(one == other)
