"""The copulas of the normal law and of Student's."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from surrogate_rare.errors import InputError, require_number, unknown_name
from surrogate_rare.inputs.copulas.base import FARTHEST, Copula
from surrogate_rare.inputs.marginal import ScipyMarginal
from surrogate_rare.inputs.nataf import factor_of, stated_pairs
from surrogate_rare.inputs.table import StackedTables
from surrogate_rare.tensors import to_numpy, to_tensor

Pairs = Mapping[tuple[str, str], float]

_FROM_RANK = {
    "kendall": lambda tau: np.sin(np.pi / 2 * tau),
    "spearman": lambda rho: 2 * np.sin(np.pi / 6 * rho),
}


class _Elliptical(Copula):
    def __init__(self, correlation: Pairs, rank: str | None, ranks: list[str]) -> None:
        kind = type(self).__name__
        if rank is not None and rank not in ranks:
            raise unknown_name(f"rank of {kind}:", rank, ranks)
        self.correlation, self.rank = stated_pairs(f"{kind}: correlation", correlation), rank
        if not self.correlation:
            raise InputError(f'{kind}: correlation needs a pair, as {{("load", "span"): 0.4}}.')
        self.names = tuple(dict.fromkeys(name for pair in self.correlation for name in pair))
        self._matrix = np.eye(len(self.names))
        for pair, value in self.correlation.items():
            if not -1 < value < 1:
                raise InputError(
                    f"{kind}: correlation of {pair} must lie strictly between -1 and 1, "
                    f"not {value}."
                )
            i, j = map(self.names.index, pair)
            self._matrix[i, j] = self._matrix[j, i] = _FROM_RANK[rank](value) if rank else value
        self._factor = factor_of(f"{kind}: correlation", self._matrix, self.names)

    def _arguments(self) -> str:
        return repr(self.correlation) + (f", rank={self.rank!r}" if self.rank else "")

    def _mixed(self, y: Tensor) -> Tensor:
        return y @ to_tensor(self._factor.T, y.device)

    def _unmixed(self, y: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(to_tensor(self._factor, y.device), y.T, upper=False).T


class Gaussian(_Elliptical):
    """It ties neither tail: far enough out, the inputs are extreme one at a time.

    Args:
        correlation: Of the inputs' normal scores, by pair. Pairs left out have 0.
        rank: "spearman" or "kendall", if those are rank correlations of the inputs instead.
    """

    def __init__(self, correlation: Pairs, *, rank: str | None = None) -> None:
        super().__init__(correlation, rank, list(_FROM_RANK))

    def __repr__(self) -> str:
        return f"Gaussian({self._arguments()}), which {self.tails}"

    def tied(self, u: Tensor) -> Tensor:
        return self._mixed(u)

    def untied(self, z: Tensor) -> Tensor:
        return self._unmixed(z)

    def log_density(self, z: Tensor) -> Tensor:
        return (z.square() - self._unmixed(z).square()).sum(1) / 2

    @property
    def tail_dependence(self) -> tuple[float, float]:
        return 0.0, 0.0


class Student(_Elliptical):
    """It ties both tails, even of a pair whose correlation is 0.

    Args:
        correlation: The copula's own, by pair. Pairs left out have 0.
        df: The degrees of freedom, from 1. The fewer, the more closely the tails are tied.
        rank: "kendall", if those are rank correlations of the inputs instead.
    """

    def __init__(self, correlation: Pairs, *, df: float, rank: str | None = None) -> None:
        super().__init__(correlation, rank, ["kendall"])
        self.df = require_number("Student: df", df)
        if self.df < 1:
            raise InputError(f"Student: df must be at least 1, not {df}.")
        # Given k of them, the next has k more degrees of freedom.
        self._dfs = tuple(self.df + k for k in range(len(self.names)))

    def __repr__(self) -> str:
        return f"Student({self._arguments()}, df={self.df:g}), which {self.tails}"

    def tied(self, u: Tensor) -> Tensor:
        steps = _quantiles(self._dfs, u) / to_tensor(self._dfs, u.device).sqrt()
        growth = steps.square().log1p()
        radii = (self.df * (growth.cumsum(1) - growth).clamp_max(600).exp()).sqrt()
        return _scores(self.df, self._mixed(steps * radii))

    def untied(self, z: Tensor) -> Tensor:
        y = self._unmixed(self._values(z))
        before = torch.cat([torch.zeros_like(y[:, :1]), y[:, :-1].square().cumsum(1)], dim=1)
        return _scores(self._dfs, y * (to_tensor(self._dfs, z.device) / (self.df + before)).sqrt())

    def log_density(self, z: Tensor) -> Tensor:
        t = self._values(z)
        joint = (self._unmixed(t).square().sum(1) / self.df).log1p() * (self.df + len(self.names))
        return ((t.square() / self.df).log1p().sum(1) * (self.df + 1) - joint) / 2

    @property
    def tail_dependence(self) -> tuple[float, float]:
        rho = self._matrix[np.triu_indices(len(self.names), 1)].max()
        both = 2 * stats.t.sf(np.sqrt((self.df + 1) * (1 - rho) / (1 + rho)), self.df + 1)
        return float(both), float(both)

    def _values(self, z: Tensor) -> Tensor:
        return _quantiles((self.df,), z.reshape(-1, 1)).view(z.shape)


def _quantiles(dfs: tuple[float, ...], z: Tensor) -> Tensor:
    return _tables(dfs, z.device)(z.clamp(-FARTHEST, FARTHEST))


@lru_cache(maxsize=16)
def _tables(dfs: tuple[float, ...], device: torch.device) -> StackedTables:
    return StackedTables([ScipyMarginal(stats.t(df)).table for df in dfs], device)


def _scores(df: float | tuple[float, ...], t: Tensor) -> Tensor:
    """From the nearer tail. Torch has no Student's law."""
    tail = special.stdtr(df, -np.abs(to_numpy(t)))
    return to_tensor(special.ndtri(tail), t.device).clamp_min(-FARTHEST).copysign(t)
