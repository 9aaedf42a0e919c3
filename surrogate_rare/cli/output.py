"""How every command prints a result, and the exit status that goes with it."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from surrogate_rare.result import Result

DONE, FAILED, BAD_INPUT, NOT_CONVERGED, MISSED = 0, 1, 2, 3, 4


def print_result(result: "Result", *, as_json: bool) -> int:
    print(result.to_json() if as_json else result)
    if result.target is not None:
        return {True: DONE, False: MISSED, None: NOT_CONVERGED}[result.meets_target]
    return DONE if result.converged else NOT_CONVERGED
