"""From a method's name, or a configured object, to something that can solve a job."""

import inspect
from collections.abc import Callable
from typing import Any

from surrogate_rare.active_learning.method import ActiveLearning
from surrogate_rare.active_learning.published.recipes import PUBLISHED, AsPublished
from surrogate_rare.active_learning.recipes import RECIPES
from surrogate_rare.errors import InputError, unknown_name
from surrogate_rare.estimators import (
    FORM,
    SORM,
    AdaptiveDirectionalSampling,
    ConditionalMonteCarlo,
    DirectionalSampling,
    ImportanceSampling,
    LineSampling,
    MovingParticles,
)
from surrogate_rare.estimators.base import Estimator
from surrogate_rare.estimators.names import ESTIMATORS
from surrogate_rare.estimators.on_simulator import OnSimulator
from surrogate_rare.job import Method
from surrogate_rare.problem import Problem
from surrogate_rare.surrogates.kriging.model import Kriging

METHODS: dict[str, Callable[..., Method | Estimator]] = {**RECIPES, **ESTIMATORS}

# They look for roots, take slopes, or run a chain until it passes its own last output.
_NEED_EXACT_RUNS = (
    FORM,
    SORM,
    LineSampling,
    DirectionalSampling,
    AdaptiveDirectionalSampling,
    ConditionalMonteCarlo,
    MovingParticles,
)


def build_method(name: str, *, as_published: bool = False, **options: Any) -> Method | Estimator:
    """The method called `name`, with some of its options changed, to pass to `sr.estimate`.

    With `as_published`, a surrogate method follows its paper, without this library's improvements.
    """
    if name not in METHODS:
        raise unknown_name("method", name, METHODS)
    if not isinstance(as_published, bool):
        raise InputError(f"as_published must be true or false, not {as_published!r}.")
    if as_published and name not in PUBLISHED:
        raise InputError(f"as_published is for {', '.join(PUBLISHED)}; not for {name!r}.")
    build = PUBLISHED[name] if as_published else METHODS[name]
    accepted = inspect.signature(build).parameters
    if not any(each.kind is each.VAR_KEYWORD for each in accepted.values()):
        for option in options.keys() - accepted.keys():
            raise unknown_name(f"option of {name}:", option, accepted)
    return build(**options)


def resolve_method(method: str | Method | Estimator) -> tuple[Method, str]:
    """The method, and the name that results show for it."""
    chosen = build_method(method) if isinstance(method, str) else method
    if isinstance(chosen, type) or not isinstance(chosen, Method | Estimator):
        raise InputError(f"method must be a name or a configured method, not {method!r}.")
    if isinstance(method, str):
        name = method
    elif isinstance(chosen, AsPublished):
        name = f"{chosen.name} as published"
    else:
        kind = type(chosen)
        name = next((key for key, value in METHODS.items() if value is kind), kind.__name__)
    return (chosen if isinstance(chosen, Method) else OnSimulator(chosen)), name


def refuse_if_blind_to_coarse(solver: Method, name: str, problem: Problem) -> None:
    is_ours = isinstance(solver, ActiveLearning) and not isinstance(solver, AsPublished)
    if problem.coarse and not (is_ours and isinstance(getattr(solver, "surrogate", None), Kriging)):
        raise InputError(
            f"method {name!r} cannot learn from coarse models. Use 'auto', or leave coarse out."
        )


def refuse_if_misled_by_noise(solver: Method, name: str, noise: str | None) -> None:
    """A sampler counts the runs that fail, so it counts the noise, of whichever kind."""
    estimator = solver.estimator if isinstance(solver, OnSimulator) else solver
    is_sampler = isinstance(solver, OnSimulator | ConditionalMonteCarlo)
    if noise == "numerical" and is_sampler:
        raise InputError(
            f"method {name!r} takes each run as it comes, and cannot leave out noise='numerical'. "
            "Use 'auto'; or drop noise=, for the probability with the noise in it."
        )
    seeks_points = isinstance(estimator, ImportanceSampling) and estimator.follows_slope
    if noise and (seeks_points or isinstance(estimator, _NEED_EXACT_RUNS)):
        raise InputError(
            f"method {name!r} needs a point to give the same output each time, which with "
            f"noise={noise!r} it does not. Use 'auto', 'cross-entropy' or 'monte-carlo'."
        )
