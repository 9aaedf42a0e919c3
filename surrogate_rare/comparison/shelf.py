"""A comparison's runs on disk: a JSON file for each, and a journal for a surrogate method."""

import json
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from surrogate_rare import __version__
from surrogate_rare.comparison.records import Run
from surrogate_rare.errors import InputError
from surrogate_rare.problem import Problem
from surrogate_rare.result import Status, Step, plain
from surrogate_rare.simulators.identity.fingerprint import digest
from surrogate_rare.simulators.models import fingerprint
from surrogate_rare.surrogates.fitted import landmarks

VERSION = 1


class Slot:
    """The place of one run. Other settings, or changed code in a model or method, get another."""

    def __init__(
        self, folder: Path, blank: Run, problem: Problem, method: Any, options: dict[str, Any]
    ) -> None:
        inputs = [f"{value:.6g}" for row in landmarks(problem) for value in row]
        question = (problem.event.key(quantile=False), problem.crash_means, inputs)
        settings = sorted((name, str(value)) for name, value in options.items() if value)
        text = repr((__version__, blank.problem, blank.seed, question, method, settings))
        stem = digest(re.sub(r" at 0x\w+", "", text) + blank.method)
        codes = [fingerprint(problem.model, problem.space.names), fingerprint(lambda: method)]
        self._records, self.finished = [each.record() for each in codes], None
        for edition in range(1_000_000):
            self._path = folder / f"{stem}-{edition}.json"
            if not self._path.exists():
                return self._write(None)
            with suppress(ValueError, LookupError, TypeError):  # one that is damaged is passed over
                saved = json.loads(self._path.read_bytes())
                pairs = zip(codes, saved["code"], strict=True)
                if saved["version"] == VERSION and not any(a.changes_since(b) for a, b in pairs):
                    self.finished = saved["run"] and _restored(blank, saved["run"])
                    return None

    @property
    def journal(self) -> Path:
        return self._path.with_suffix(".sqlite")

    def keep(self, run: Run) -> None:
        self._write(plain(run))

    def _write(self, run: Any) -> None:
        draft = self._path.with_suffix(".part")
        try:
            draft.parent.mkdir(parents=True, exist_ok=True)
            draft.write_text(json.dumps({"version": VERSION, "code": self._records, "run": run}))
            draft.replace(self._path)
        except OSError as error:
            raise InputError(f"Cannot write to folder {draft.parent}: {error.strerror}.") from None


def _restored(blank: Run, saved: dict[str, Any]) -> Run:
    def ends(interval: Any) -> Any:
        return interval and tuple(interval)

    return replace(
        blank,
        probability=float(saved["probability"]),
        interval=ends(saved["interval"]),
        status=Status(saved["status"]),
        n_calls=int(saved["n_calls"]),
        seconds=float(saved["seconds"]),
        history=tuple(Step(**s | {"interval": ends(s["interval"])}) for s in saved["history"]),
    )
