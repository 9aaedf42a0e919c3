"""Built-in problems with known answers: `CASES["four-branch"].problem`."""

from surrogate_rare.cases import aerospace, analytic, structural
from surrogate_rare.cases.case import Case

CASES: dict[str, Case] = {
    case.name: case for case in (*analytic.CASES, *structural.CASES, *aerospace.CASES)
}

__all__ = ["CASES", "Case"]
