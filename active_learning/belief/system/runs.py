"""The runs of a model with many outputs."""

from dataclasses import dataclass, fields
from functools import cached_property

import torch
from torch import Tensor

from surrogate_rare.active_learning.belief.dataset import Dataset, Slopes
from surrogate_rare.active_learning.belief.logic import Remembered
from surrogate_rare.event import Limits
from surrogate_rare.simulators.runs import Runs
from surrogate_rare.surrogates.base import TrainingData
from surrogate_rare.tensors import to_tensor

FEW = 8  # components, which get a surrogate each from the start


@dataclass(frozen=True, eq=False, kw_only=True)
class SystemRuns(Dataset):
    """`values` is the system's margin, free of units. It ranks the runs, and is never fitted.

    Attributes:
        table: (n, limits), each limit's output, lower where it is worse. NaN where it is missing.
        raw: The runs as the model gave them.
        table_sides: As `sides`, for each entry of the table.
    """

    limits: Limits
    table: Tensor
    raw: Runs
    table_sides: Tensor | None = None

    @property
    def is_exact(self) -> bool:
        return super().is_exact and self.table_sides is None

    def values_of(self, part: int | None) -> Tensor:
        return self.values if part is None else self.table[:, part]

    @cached_property
    def levels(self) -> Tensor | None:
        """Where each limit's failure begins, unless a quantile is being sought."""
        return None if self.threshold is None else to_tensor(self.limits.levels, self.table.device)

    def alone(
        self, values: Tensor, threshold: float | None = None, limit: int | None = None
    ) -> Dataset:
        """The same runs, as if the model gave only these `values`, which may be a `limit`'s."""
        common = {each.name: getattr(self, each.name) for each in fields(Dataset)}
        common.update(values=values, threshold=threshold, rarity=self.rarity or 0.5)
        if self.table_sides is not None and limit is not None:
            common["sides"] = self.table_sides[:, limit]
        if self.slopes is not None:
            common["slopes"] = None if limit is None else Slopes(self.slopes.table[:, limit, None])
        common["physical"] = self.training.physical
        return Dataset(**common)

    @cached_property
    def admitted(self) -> Tensor:
        """The runs that may be learned from, each as far as it has values."""
        admitted = self.kept.clone()
        admitted[list(self.omissions.set_aside)] = False
        return admitted

    @cached_property
    def varies(self) -> Tensor:
        return varying(self.table[self.admitted])

    @cached_property
    def training(self) -> TrainingData:
        physical = self.space.coordinates
        if physical and not self.space.states:
            # Every surrogate maps the same points, which takes longer than its prediction.
            physical = Remembered(physical)
        return TrainingData(
            self.points[self.used], self.values[self.used], self.threshold, physical
        )

    @cached_property
    def pass_fail_limits(self) -> list[int]:
        """Those of the outputs that are short enough for a classifier each."""
        by_output = self.limits.by_output.values()
        short = [int(limit) for each in by_output if len(each) <= FEW for limit in each]
        found = [] if self.threshold is None else [i for i in short if self._distinct(i) == 2]
        return found[:FEW]

    @property
    def is_one_number(self) -> bool:
        return False

    @property
    def is_informative(self) -> bool:
        return len(self.training.values) >= 3 and bool(self.varies.any())

    @cached_property
    def has_plateau(self) -> bool:
        limits = self.varies.nonzero()[:, 0].tolist()
        return all(self._distinct(limit) < 0.8 * len(self.training.values) for limit in limits)

    @property
    def is_pass_fail(self) -> bool:
        return bool(self.pass_fail_limits)

    def _distinct(self, limit: int) -> int:
        values = self.table[self.admitted, limit]
        return len(values[~values.isnan()].unique())


def varying(table: Tensor) -> Tensor:
    """Which columns have at least three values, that differ by more than rounding."""
    if not len(table):
        return table.new_zeros(table.shape[1], dtype=torch.bool)
    low, high = table.nan_to_num(torch.inf).amin(0), table.nan_to_num(-torch.inf).amax(0)
    differ = high - low > 1e-13 * torch.maximum(low.abs(), high.abs())
    return differ & ((~table.isnan()).sum(0) >= 3)
