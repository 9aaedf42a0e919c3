"""Columns that rest on a floor right at their threshold, as a plastic strain that may not pass 0.

A smooth surrogate wavers about such a floor, and would call half of it failed. So a gap is opened
at the threshold, which leaves every run on the side where it was.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

FLOOR_SHARE = 0.2  # of the runs; fewer may tie because they share the inputs that matter
NEAR = 0.1  # of the distance from the floor to a typical other value


@dataclass(frozen=True, eq=False)
class Floors:
    """Safe values, those from `levels` up, are raised by `gaps`. Most columns have none."""

    levels: Tensor
    gaps: Tensor

    @classmethod
    def of(cls, table: Tensor, rows: Tensor, levels: Tensor | None) -> "Floors":
        gaps = table.new_zeros(table.shape[1])
        if levels is None:
            return cls(gaps, gaps)
        values = table[rows]
        ends = values.nan_to_num(torch.inf).amin(0), values.nan_to_num(-torch.inf).amax(0)
        for floor in ends:
            near = ((floor - levels).abs() < NEAR * (ends[1] - ends[0])).nonzero()[:, 0]
            heights = (values[:, near] - floor[near]).abs()
            steps = heights.where(heights > 0, torch.nan).nanmedian(0).values
            rests = (heights == 0).sum(0) >= max(3, FLOOR_SHARE * len(values))
            rests &= (floor - levels)[near].abs() < NEAR * steps
            gaps[near[rests]] = steps[rests]
        return cls(levels, gaps)

    def __getitem__(self, columns: Tensor) -> "Floors":
        return Floors(self.levels[columns], self.gaps[columns])

    def open(self, values: Tensor) -> Tensor:
        return values + self.gaps * (values >= self.levels) if self.gaps.any() else values

    def close(self, values: Tensor) -> Tensor:
        if not self.gaps.any():
            return values
        return values - (values - self.levels).clamp_min(0).minimum(self.gaps)

    def moved(self, levels: Tensor) -> Tensor:
        """To the middle of each gap."""
        return levels + self.gaps / 2
