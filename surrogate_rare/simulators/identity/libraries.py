"""Telling the user's code from installed libraries, and the data in those libraries' objects.

Following a library's code would tie the journal to that library's version.
"""

import os
import re
import sysconfig
from array import array
from contextlib import suppress
from datetime import date, time, timedelta
from functools import lru_cache
from numbers import Number
from operator import attrgetter, itemgetter, methodcaller
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from surrogate_rare.simulators.identity.fingerprint import digest

_SPELT_OUT = (
    str | bytes | Number | PurePath | range | slice | date | time | timedelta | np.dtype | array
    | bytearray | attrgetter | itemgetter | methodcaller
)  # fmt: skip
# What defines an interpolant, a polynomial or a frozen law, without its caches.
_DEFINING = (
    "x", "y", "c", "t", "k", "d", "xi", "yi", "grid", "points", "values", "tck", "_eval_args",
    "_kind", "kernel", "epsilon", "smoothing", "method", "fill_value", "extrapolate", "coef",
    "domain", "window", "dist.name", "args", "kwds",
)  # fmt: skip
_DEFINED_SO = ("scipy.interpolate", "numpy.polynomial")
_BITS = 40  # of a computed number; another processor changes the last of its 53


@lru_cache(maxsize=4096)
def is_installed(file: str) -> bool:
    """By where it lies, since a folder or a module of the user's may have any name."""
    path = Path(os.path.realpath(file))
    return any(map(_holds_libraries, path.parents))


@lru_cache(maxsize=4096)
def _holds_libraries(folder: Path) -> bool:
    known = [sysconfig.get_path(key) for key in ("stdlib", "platstdlib", "purelib", "platlib")]
    if str(folder) in map(os.path.realpath, known):
        return True
    return folder.name in ("site-packages", "dist-packages") and any(folder.glob("*-info"))


def package_of(module: object) -> str:
    return str(module).partition(".")[0]


def spelt_plain(value: Any) -> str | None:
    """As text that is the same in every process and on every processor."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return f"{value:#.12g}"
    if isinstance(value, re.Pattern):
        return repr((value.pattern, value.flags))
    return repr(value) if value is None or value is ... or isinstance(value, _SPELT_OUT) else None


def spelt_array(values: np.ndarray) -> str:
    hashed, flat = [], np.asarray(values).reshape(-1)
    for start in range(0, len(flat), 2**20):  # a table may be most of the memory
        part = flat[start : start + 2**20]
        if part.dtype == float:
            with np.errstate(all="ignore"):
                fraction, exponent = np.frexp(part)
                part = np.ldexp(np.rint(fraction * 2**_BITS), exponent - _BITS) + 0.0
        hashed.append(digest(part.tobytes()))
    mask = spelt_array(np.ma.getmaskarray(values)) if np.ma.is_masked(values) else ""
    return f"{values.shape}{values.dtype}{hashed}{mask}"


def contents(value: Any) -> Any:
    """The data in a table, tensor, interpolant or fitted model. `None` for anything else."""
    module, ancestors = type(value).__module__, {each.__name__ for each in type(value).__mro__}
    package = package_of(module)
    with suppress(Exception):  # their objects, in any of their versions
        if package == "torch" and "Tensor" in ancestors:
            return value.detach().cpu().numpy()
        if package == "torch" and "Module" in ancestors:
            return [repr(value), dict(value.state_dict()), list(value.children())]
        if package == "pandas" and ancestors & {"DataFrame", "Series"}:
            return [value.to_numpy(), *(axis.to_numpy() for axis in value.axes)]
        if module.startswith("scipy.sparse") and hasattr(value, "tocoo"):
            entries = value.tocoo(copy=True)
            entries.sum_duplicates()
            return [entries.shape, entries.data, np.array(entries.coords, dtype=np.int64)]
        if package == "sklearn" and "BaseEstimator" in ancestors:
            return {key: each for key, each in sorted(vars(value).items()) if key[0] != "_"}
        if package == "sklearn" and "Tree" in ancestors:
            return [value.feature, value.threshold, value.value]
        if module.startswith("surrogate_rare.inputs.") and hasattr(value, "from_standard"):
            return value.from_standard(np.linspace(-4, 4, 9)).astype(np.float32)
        if module.startswith("surrogate_rare.inputs.") and "RandomField" in ancestors:
            return [value.points, value.numbers, np.float32(value.landmarks)]
        if module.startswith(_DEFINED_SO) or ancestors & {"poly1d", "rv_frozen"}:
            found = {}
            for name in _DEFINING:
                with suppress(AttributeError):
                    found[name] = attrgetter(name)(value)
            return found or None
    return None
