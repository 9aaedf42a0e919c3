"""A problem with a known answer."""

from collections.abc import Callable
from dataclasses import dataclass

from surrogate_rare.problem import Problem


@dataclass(frozen=True, kw_only=True)
class Case:
    """`reference` is the failure probability, and `reference_method` says how it was computed.

    `method` and `budget` are what `surrogate-rare case` uses unless told otherwise.
    """

    name: str
    summary: str
    build: Callable[[], Problem]
    reference: float
    reference_method: str
    citation: str
    method: str = "auto"
    budget: int = 400

    @property
    def problem(self) -> Problem:
        return self.build()
