"""A problem with a known answer."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from surrogate_rare.errors import unknown_name


@dataclass(frozen=True, kw_only=True)
class Case:
    """`reference` is the failure probability, and `reference_method` says how it was computed.

    `method` and `budget` are what `surrogate-rare case` uses unless told otherwise.
    `parameters` holds intervals or priors. With intervals, `reference` is the upper bound.
    `units` are labels for a report.
    """

    name: str
    summary: str
    build: Callable[[], Any]
    reference: float
    reference_method: str
    citation: str
    method: str = "auto"
    budget: int = 400
    parameters: Mapping[str, Any] = field(default_factory=dict, hash=False)
    units: Mapping[str, str] = field(default_factory=dict, hash=False)
    lower_reference: float | None = None

    @property
    def problem(self) -> Any:
        """An `sr.Problem`, or a `Process` for a time-variant case."""
        return self.build()


def find_case(name: str, cases: Mapping[str, Case]) -> Case:
    """By its name, in which an underscore will do for a hyphen."""
    if (key := name.replace("_", "-")) not in cases:
        raise unknown_name("case", name, cases)
    return cases[key]
