"""Built-in problems with known answers: `CASES["four-branch"].problem`."""

from surrogate_rare.cases import aerospace, analytic, structural, uncertain
from surrogate_rare.cases.case import Case

CASES: dict[str, Case] = {
    case.name: case for case in (*analytic.CASES, *structural.CASES, *aerospace.CASES)
}

# These ask other questions, so they are kept apart from those that `sr.estimate` answers.
INTERVAL_CASES = {case.name: case for case in uncertain.INTERVAL_CASES}
PRIOR_CASES = {case.name: case for case in uncertain.PRIOR_CASES}
PROCESS_CASES = {case.name: case for case in aerospace.PROCESS_CASES}

__all__ = ["CASES", "INTERVAL_CASES", "PRIOR_CASES", "PROCESS_CASES", "Case"]
