"""From a file's bytes to its text, whatever program saved it."""

import codecs
import os
from difflib import get_close_matches
from os import PathLike
from pathlib import Path

from surrogate_rare.errors import InputError

MEGABYTE = 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = (
    "cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp850", "mac-roman", "cp932",
    "cp936", "cp949",
)  # fmt: skip
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


class UnreadError(InputError):
    """A file is there, but we could not read it. That says nothing of what it holds."""


def missing_file(path: Path, kind: str = "file") -> InputError:
    """An error that offers the nearest name in the same folder."""
    try:
        nearest = get_close_matches(path.name, os.listdir(path.parent), n=1)
    except (OSError, ValueError):
        nearest = []
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"There is no {kind} {path}.{hint}")


def read_bytes(path: str | PathLike[str], limit: int) -> bytes:
    try:
        with open(path, "rb") as file:
            # A read reserves all that it asks for. A pipe has no size to go by.
            size, parts = os.fstat(file.fileno()).st_size, list[bytes]()
            total = 0
            while max(size, total) <= limit:
                if not (part := file.read(max(size - total, 65_536))):
                    return b"".join(parts)
                parts.append(part)
                total += len(part)
    except FileNotFoundError:
        raise missing_file(Path(path)) from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise UnreadError(f"Cannot read {path}: {reason}.") from None
    raise UnreadError(f"{path} is larger than the limit of {limit // MEGABYTE} MB.")


def marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark, or UTF-16's pattern of zero bytes, gives away."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2], data[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None


def possible_encodings(data: bytes, source: object) -> list[str]:
    """One encoding if the bytes settle it. Otherwise the code pages they fit, commonest first."""
    if data.startswith(_WORKBOOKS):
        raise InputError(
            f"{source} is a workbook or an archive. Save it as plain text (CSV UTF-8)."
        )
    if marked := marked_encoding(data):
        if not _fits(data, marked):
            raise InputError(f"{source} starts as {marked} but is damaged. Save it again as UTF-8.")
        return [marked]
    if b"\0" in data:
        raise InputError(f"{source} is not a text file. Save it as UTF-8 text.")
    return ["utf-8"] if _fits(data, "utf-8") else [e for e in _CODE_PAGES if _fits(data, e)]


def decode(data: bytes, encoding: str) -> str:
    """With plain newlines, and without the marks that joining files or DOS leave behind."""
    text = data.decode(encoding, errors="replace").replace("\ufeff", "").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _fits(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True
