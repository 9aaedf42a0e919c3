"""Parts that cannot serve a job are refused before any run is paid for."""

from surrogate_rare.errors import InputError
from surrogate_rare.estimators.base import Estimator, LimitState
from surrogate_rare.job import Job
from surrogate_rare.problem import Problem
from surrogate_rare.simulators.models import takes_seed
from surrogate_rare.surrogates.base import Surrogate
from surrogate_rare.surrogates.kriging.model import Kriging


def check_for_noise(problem: Problem, surrogate: Surrogate, *, verifies: bool) -> None:
    noise, space = problem.noise, problem.space
    if not space.states.continuous and (noise or takes_seed(problem.model, space.names, False)):
        raise InputError(
            "With only discrete inputs each point is run once, which says nothing of its "
            "noise. Use a sampling method, such as 'monte-carlo'."
        )
    if not noise:
        return
    if not isinstance(surrogate, Kriging):
        name = type(surrogate).__name__
        raise InputError(f"{name} has no model of noise={noise!r}. Use Kriging, as 'auto' does.")
    if verifies:
        raise InputError(
            f"verify takes each true run for exact, which with noise={noise!r} it is not. "
            "Leave it out, and use 'auto': more runs narrow its interval."
        )


def check_estimator(estimator: Estimator, samples: int, job: Job) -> None:
    """The loop samples the inputs, and then one more for the surrogate's error."""
    dimension = job.problem.space.dimension
    for size in (dimension, dimension + 1):
        if fault := _fault(estimator, samples, job, size):
            raise InputError(
                f"estimator {type(estimator).__name__} cannot sample a surrogate: {fault}"
            )


def _fault(estimator: Estimator, samples: int, job: Job, dimension: int) -> str | None:
    plane = LimitState(lambda u: 1 - u[:, 0], dimension)
    try:
        found = estimator.estimate(plane, budget=samples, random=job.random())
    except InputError as error:
        return f"{error} It is also run with one more input, for the surrogate's error."
    if found.failures is None or found.interval is None:
        return "it gives no failing points, from which the next runs are chosen."
    return None
