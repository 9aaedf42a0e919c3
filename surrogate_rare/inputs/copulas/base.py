"""What every copula can do."""

from abc import ABC, abstractmethod

from torch import Tensor

FARTHEST = 20.0  # standard deviations. Beyond, a heavy tail's powers overflow


class Copula(ABC):
    """Ties the inputs `names`. It works on normal scores, which keep their digits in both tails.

    All points are (n, len(names)).
    """

    names: tuple[str, ...]

    @abstractmethod
    def tied(self, u: Tensor) -> Tensor:
        """Independent scores -> dependent ones, each given those before it (Rosenblatt's map)."""

    @abstractmethod
    def untied(self, z: Tensor) -> Tensor:
        """The inverse of `tied`."""

    @abstractmethod
    def log_density(self, z: Tensor) -> Tensor:
        """Over that of independent scores, and up to a constant."""

    @property
    @abstractmethod
    def tail_dependence(self) -> tuple[float, float]:
        """That one input is extreme if another is, in the limit: in the lower and upper tails.

        For the pair that is tied most closely.
        """

    @property
    def tails(self) -> str:
        """Which tails it ties together, in words."""
        lower, upper = self.tail_dependence
        which = "both tails" if lower and upper else f"the {'lower' if lower else 'upper'} tails"
        return f"ties {which} ({max(lower, upper):.2g})" if lower or upper else "ties neither tail"
