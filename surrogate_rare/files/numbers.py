"""Numbers as spreadsheets, people and Fortran write them."""

import re

# Fortran writes D for double precision, and drops the letter from a three-digit exponent.
EXPONENT = r"(?:[eEdD][-+]?\d+|(?<=\d)[-+]\d{3}(?![\d.]))"

_BOUND = re.compile(r"\s*([<>\u2264\u2265])=?\s*(\S.*?)\s*")
_NOT_FINITE = re.compile(r"[-+]?(?:nan|inf|infinity)", re.IGNORECASE)
_SPELLINGS = {
    mark: re.compile(
        rf"(?P<whole>[-+]?(?:\d*|[1-9]\d{{0,2}}(?:[{grouping} '\u2019]\d{{3}})+))"
        rf"(?:[{mark}](?P<fraction>\d*))?(?P<exponent>{EXPONENT})?"
    )
    for mark, grouping in (".,", ",.")
}
_LOOKALIKES = str.maketrans("\u2212\u2013\u00a0\u202f\u2009", "--   ")
_LOOKALIKES |= {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # full-width forms


def readings(text: str) -> dict[str, float]:
    """The value of `text` under each decimal mark, "." and ",", that makes it a number."""
    text = text.translate(_LOOKALIKES).strip().removeprefix("'")
    if _NOT_FINITE.fullmatch(text):
        return dict.fromkeys(_SPELLINGS, float(text))
    found = {}
    for mark, spelling in _SPELLINGS.items():
        if not (match := spelling.fullmatch(text)):
            continue
        whole, fraction, exponent = match.groups("")
        digits = re.sub(r"[^-+\d]", "", whole)
        if exponent and (digits != whole or (exponent[0] in "+-" and not fraction)):
            continue  # 1.234E5 has no thousands in it, and 12-345 is not Fortran's
        if digits.strip("+-") or fraction:
            found[mark] = float(f"{digits}.{fraction}e{exponent.lstrip('eEdD') or 0}")
    return found


def split_bound(text: str) -> tuple[int, str]:
    """The side of a bound, and its number as text. For anything else, 0 and the text itself."""
    if match := _BOUND.fullmatch(text):
        return (1 if match[1] in ">\u2265" else -1), match[2]
    return 0, text
