"""A model's parts with their digests, and the rule by which two such sets are the same model."""

import hashlib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from surrogate_rare.errors import InputError

VERSION = 2  # of the digests. The first is in `released`.
IF_SEEN = "?"  # starts the digest of a part that is not always in view, such as a source file


class Fingerprint(dict[str, str]):
    """From each part of a model, named as a message would name it, to its digests.

    A part may have several, with spaces between. Each covers all of it, so one match is enough.

    Args:
        unwatched: What the model depends on, and no digest covers.
        released: Gives the parts as the first version digested them.
    """

    def __init__(
        self,
        parts: Mapping[str, str] | None = None,
        unwatched: Iterable[str] = (),
        released: Callable[[], dict[str, str]] = dict,
    ) -> None:
        super().__init__(parts or {})
        self.unwatched, self.released = list(dict.fromkeys(unwatched)), released

    @classmethod
    def of(cls, given: Any) -> "Fingerprint":
        """A model may also describe itself by any plain data."""
        if isinstance(given, cls):
            return given
        return cls({"the model": digest(repr(given))}, released=lambda: given)

    def with_parts(self, parts: dict[str, str]) -> "Fingerprint":
        return Fingerprint(self | parts, self.unwatched, lambda: self.released() | parts)

    def changes_since(self, stored: Mapping[str, Any]) -> list[str]:
        """The parts that differ from a `record`. Those that both have come first."""
        if stored["version"] > VERSION:
            raise InputError("The journal was written by a later surrogate-rare. Upgrade this one.")
        now, then = self if stored["version"] == VERSION else self.released(), stored["parts"]
        shared = [part for part in now if part in then and not _agree(now[part], then[part])]
        return shared or [
            part
            for part, digests in (now | then).items()
            if (part in now) != (part in then) and not digests.startswith(IF_SEEN)
        ]

    def record(self, earlier: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """Plain data to store. What an `earlier` record saw of the same model is not forgotten."""
        parts = dict(self)
        if earlier and earlier["version"] == VERSION and not self.changes_since(earlier):
            for part, digests in earlier["parts"].items():
                parts[part] = " ".join(dict.fromkeys(f"{digests} {self.get(part, '')}".split()))
        return {"version": VERSION, "parts": parts}


def _agree(one: str, other: str) -> bool:
    return bool(set(one.lstrip(IF_SEEN).split()) & set(other.lstrip(IF_SEEN).split()))


def digest(content: str | bytes) -> str:
    data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    return hashlib.sha256(data).hexdigest()[:16]


def digest_of_file(path: Path) -> str:
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:16]
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
