"""Quantile functions as cubic tables, so the input map is cheap and stays on the device."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from surrogate_rare.tensors import to_numpy, to_tensor

REACH = 12.0
CELLS = 3072
STEP = 2 * REACH / CELLS
NODES = np.linspace(-REACH, REACH, CELLS + 1)

ArrayMap = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class QuantileTable:
    """x(z) as one cubic a cell. A cell that a cubic cannot follow holds NaN, and uses `exact`."""

    values: np.ndarray  # at NODES
    coefficients: np.ndarray  # (CELLS, 4), constant term first
    exact: ArrayMap

    @classmethod
    def build(cls, exact: ArrayMap, logpdf: ArrayMap) -> "QuantileTable":
        fine = exact(np.linspace(-REACH, REACH, 2 * CELLS + 1))
        x, middle = fine[::2], fine[1::2]
        with np.errstate(all="ignore"):
            rise = np.diff(x)
            slope = STEP * np.exp(stats.norm.logpdf(NODES) - logpdf(x))
            # Slopes within three times the rise keep each cubic monotone.
            left, right = (np.fmin(ends, 3 * rise) for ends in (slope[:-1], slope[1:]))
            cubics = np.stack(
                [x[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise], axis=1
            )
            error = np.abs(cubics @ 0.5 ** np.arange(4) - middle)
            allowed = 1e-8 * rise / STEP + 4 * np.spacing(np.abs(middle))  # 1e-8 in z
        cubics[~(error <= allowed)] = np.nan
        return cls(x, cubics, exact)


class StackedTables:
    """Several inputs' tables on one device, looked up together."""

    def __init__(self, tables: Sequence[QuantileTable], device: torch.device) -> None:
        self._tables = tables
        outside = np.full((1, 4), np.nan)
        rows = [part for table in tables for part in (outside, table.coefficients, outside)]
        self._coefficients = to_tensor(np.concatenate(rows), device)
        self._first_cell = torch.arange(len(tables), device=device) * (CELLS + 2) + 1

    def __call__(self, z: Tensor) -> Tensor:
        position = z / STEP
        cell = position.floor()
        t = position - cell
        index = (cell + CELLS // 2).clamp_(-1, CELLS).long() + self._first_cell
        a, b, c, d = torch.embedding(self._coefficients, index).unbind(-1)
        x = torch.addcmul(a, t, torch.addcmul(b, t, torch.addcmul(c, t, d)))
        missing = x.isnan()
        if missing.any():
            for column in missing.any(0).nonzero()[:, 0].tolist():
                rows = missing[:, column]
                exact = self._tables[column].exact(to_numpy(z[rows, column]))
                x[rows, column] = to_tensor(exact, z.device)
        return x
