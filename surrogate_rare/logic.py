"""Which of many margins decides whether a system fails."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from surrogate_rare.tensors import CPU


@dataclass(frozen=True, eq=False)
class Gate:
    """Fails when `count` of its items do. An item is a row of margins, and fails if any does."""

    count: int
    items: Tensor

    def deciding(self, margins: Tensor) -> Tensor:
        items = self.items.to(margins.device)
        values = margins.index_select(1, items.T.flatten()).unflatten(1, items.T.shape).amin(1)
        if self.count == len(items):
            rows = values.argmax(1)
        else:
            rows = values.kthvalue(self.count, dim=1).indices
        own = items[rows]
        return own.gather(1, margins.gather(1, own).argmin(1, keepdim=True))[:, 0]


@dataclass(frozen=True, eq=False)
class Logic:
    """The system fails when any of its `gates` does; with no gates, when any margin does.

    One margin always has the system's own sign, and is the last that would have to change it.
    """

    gates: Sequence[Gate] = ()

    @classmethod
    def at_least(cls, count: int, size: int) -> Self:
        return cls([] if count == 1 else [Gate(count, torch.arange(size, device=CPU)[:, None])])

    @property
    def is_series(self) -> bool:
        return not self.gates

    def deciding(self, margins: Tensor) -> Tensor:
        """(n, m) -> the column that decides each row, (n,)."""
        if self.is_series:
            return margins.argmin(1)
        columns = torch.stack([gate.deciding(margins) for gate in self.gates], dim=1)
        return columns.gather(1, margins.gather(1, columns).argmin(1, keepdim=True))[:, 0]

    def margin(self, margins: Tensor) -> Tensor:
        """(n, m) -> the system's, (n,)."""
        return margins.gather(1, self.deciding(margins)[:, None])[:, 0]

    def renumbered(self, places: Tensor) -> Self:
        """For margins in another order, where margin i stands at `places[i]`."""
        return type(self)([Gate(gate.count, places[gate.items]) for gate in self.gates])
