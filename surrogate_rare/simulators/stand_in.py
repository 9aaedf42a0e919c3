"""Running an analysis on a fitted surrogate in place of the simulator."""

from typing import Any

from surrogate_rare.errors import InputError
from surrogate_rare.problem import Problem
from surrogate_rare.simulators.evaluator import Evaluator

SURROGATE_WARNING = (
    "These figures are the surrogate's, and leave out its error. It is accurate only near the "
    "runs that it was fitted to."
)


def open_evaluator(problem: Problem, surrogate: Any, **options: Any) -> Evaluator:
    """On the simulator, or on `surrogate` if there is one. The options are `Evaluator`'s."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be an sr.Problem, not {problem!r}.")
    if surrogate is None:
        return Evaluator(problem, **options)
    if not hasattr(surrogate, "predict"):
        raise InputError(
            f"surrogate must be a result's surrogate or a fitted sr.Kriging, not {surrogate!r}."
        )
    if options.get("journal") is not None:
        raise InputError("journal keeps simulator runs, and a surrogate makes none. Leave it out.")
    known = getattr(surrogate, "problem", problem).space.names
    if known != problem.space.names:
        raise InputError(
            f"surrogate has the inputs {', '.join(known)}, which are not the problem's."
        )
    stand_in = varied(problem, model=lambda x: surrogate.predict(x)[0], noise=None, coarse=None)
    return Evaluator(stand_in, **options)


def varied(problem: Problem, **changes: Any) -> Problem:
    """A copy of `problem` with some of its arguments changed."""
    names = ("model", "inputs", "fails_above", "fails_below", "system", "response", "crash_means")
    arguments = {name: getattr(problem, name) for name in names}
    arguments["correlation"] = problem.space.correlation or None
    arguments["copula"] = problem.space.dependence.copulas
    arguments["noise"], arguments["coarse"] = problem.noise, problem.coarse
    return Problem(**arguments | changes)
