"""The forms that a model's outputs take, and how they lie side by side in one matrix."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import accumulate
from typing import Self

import numpy as np

Outputs = np.ndarray | dict[str, np.ndarray]  # (n,), (n, m), or a dict of those by name

MAX_COMPONENTS = 100_000  # of one run, over all its outputs
UNNAMED = ""  # stands for the name of an output that is not in a dict


def by_name(outputs: Outputs) -> dict[str, np.ndarray]:
    """Each output as an (n, length) view, under `UNNAMED` if it has no name."""
    named = outputs if isinstance(outputs, dict) else {UNNAMED: outputs}
    return {name: each[:, None] if each.ndim == 1 else each for name, each in named.items()}


@dataclass(frozen=True)
class Layout:
    """The outputs' names and lengths. A length of 1 is a number. By default, one with no name."""

    names: tuple[str, ...] = (UNNAMED,)
    lengths: tuple[int, ...] = (1,)

    @classmethod
    def of(cls, outputs: Outputs) -> Self:
        return cls.from_lengths({name: each.shape[1] for name, each in by_name(outputs).items()})

    @classmethod
    def from_lengths(cls, lengths: Mapping[str, int]) -> Self:
        return cls(tuple(lengths), tuple(lengths.values())) if lengths else cls()

    @property
    def is_named(self) -> bool:
        return self.names != (UNNAMED,)

    @property
    def is_one_number(self) -> bool:
        return self == Layout()

    @property
    def size(self) -> int:
        return sum(self.lengths)

    @property
    def columns(self) -> dict[str, slice]:
        """Where each output lies in the matrix."""
        places = zip(self.names, self.lengths, accumulate(self.lengths), strict=True)
        return {name: slice(end - length, end) for name, length, end in places}

    def labels(self, unnamed: str = "output") -> list[str]:
        """One for each column: `gain`, `stress[0]`, `stress[1]`."""
        return [
            (name or unnamed) + (f"[{index}]" if length > 1 else "")
            for name, length in zip(self.names, self.lengths, strict=True)
            for index in range(length)
        ]

    def flatten(self, outputs: Outputs) -> np.ndarray:
        """(n, size). One output is not copied."""
        named = by_name(outputs)
        blocks = [named[name] for name in self.names]
        return blocks[0] if len(blocks) == 1 else np.hstack(blocks)

    def unflatten(self, flat: np.ndarray) -> Outputs:
        """Views of `flat`, whose last axis has `size` entries."""
        named = {
            name: flat[..., span.start if span.stop - span.start == 1 else span]
            for name, span in self.columns.items()
        }
        return named if self.is_named else named[UNNAMED]
