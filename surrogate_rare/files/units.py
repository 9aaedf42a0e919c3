"""Units in a table's heading. They are compared with the study's, and never converted."""

import re
import unicodedata

# "stress[3]" is a component, and has no unit.
_IN_HEADING = re.compile(r"(.*\S)(?:\s*\((.*)\)|(?!\[\d+\]$)\s*\[([^\[]*)\]|\s+(?:/|in)\s+(\S+))")
_SYMBOL = (
    r"(?:[pnuμmcdhkKMGT]?(?:m|g|s|A|K|N|Pa|J|W|V|F|H|S|T|Hz|Ω|ohm|bar|mol|rad|l|L|Wh|eV|Nm|t)"
    r"|min|h|in|ft|lbf?|kips?|[pk]si|dB|rpm|ppm|deg|°[CF]?|%)(?:\^?-?\d)?"
)
_FAMILIAR = re.compile(rf"(?:1/)?{_SYMBOL}(?:[/*·. ]{_SYMBOL})*")
_NONE = re.compile(r"-*|\u2013|\u2014")
_PREFIXES = {"giga": "G", "mega": "M", "kilo": "k", "centi": "c", "milli": "m", "micro": "u"}
_WORDS = {
    "newton": "N", "pascal": "Pa", "metre": "m", "meter": "m", "gram": "g", "second": "s",
    "sec": "s", "hertz": "Hz", "volt": "V", "ampere": "A", "amp": "A", "watt": "W", "joule": "J",
    "kelvin": "K", "ohm": "Ω", "degree": "°", "deg": "°", "percent": "%", "hour": "h",
}  # fmt: skip
_SPELT = re.compile(rf"({'|'.join(_PREFIXES)})?({'|'.join(_WORDS)})s?", re.IGNORECASE)
_SAME = {"N/m2": "Pa", "kN/m2": "kPa", "N/mm2": "MPa", "MN/m2": "MPa", "kN/mm2": "GPa", "1/s": "Hz"}


def split_unit(heading: str) -> tuple[str, str]:
    """`Load (N)` is the name `Load` and the unit `N`. The unit is empty if there is none."""
    if len(heading) > 300 or not (match := _IN_HEADING.fullmatch(heading.strip())):
        return heading, ""
    name, *unit = match.groups("")
    if name.count("(") > name.count(")"):  # "flux (W/(m K))"
        name, _, inner = heading.strip().partition("(")
        unit = [inner[:-1]]
    return name.strip(), "".join(unit).strip()


def is_familiar(text: str) -> bool:
    """Whether it is surely a unit: a common one, or anything in brackets."""
    bare = _bare(text)
    return len(bare) < 40 and (bare != _plain(text) or bool(_FAMILIAR.fullmatch(bare)))


def contradict(unit: str, other: str) -> bool:
    """Other spellings of one unit do not, and nor does a unit left unsaid."""
    unit, other = _canonical(unit), _canonical(other)
    if _NONE.fullmatch(unit) or _NONE.fullmatch(other):
        return False
    # People are careless with capitals, but mW is not MW.
    milli_for_mega = {unit[0], other[0]} == {"m", "M"} and unit[1:] == other[1:] != other[
        1:
    ].lower()
    return milli_for_mega or unit.casefold() != other.casefold()


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip()


def _bare(text: str) -> str:
    return re.sub(r"^\[(.*)\]$|^\((.*)\)$", r"\1\2", _plain(text)).strip()


def _canonical(text: str) -> str:
    def symbol(word: re.Match[str]) -> str:
        return _PREFIXES.get((word[1] or "").lower(), "") + _WORDS[word[2].lower()]

    text = re.sub(r"[\s^*·⋅.]", "", _SPELT.sub(symbol, _bare(text))).replace("μ", "u")
    return _SAME.get(text, text)
