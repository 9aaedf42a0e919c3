"""From a method's name, or a configured object, to something that can solve a job."""

import inspect
from collections.abc import Callable
from typing import Any

from surrogate_rare.active_learning.recipes import RECIPES
from surrogate_rare.errors import InputError, unknown_name
from surrogate_rare.estimators.base import Estimator
from surrogate_rare.estimators.names import ESTIMATORS
from surrogate_rare.estimators.on_simulator import OnSimulator
from surrogate_rare.job import Method

METHODS: dict[str, Callable[..., Method | Estimator]] = {**RECIPES, **ESTIMATORS}


def build_method(name: str, **options: Any) -> Method | Estimator:
    """The method called `name`, with some of its options changed, to pass to `sr.estimate`."""
    if name not in METHODS:
        raise unknown_name("method", name, METHODS)
    accepted = inspect.signature(METHODS[name]).parameters
    if not any(each.kind is each.VAR_KEYWORD for each in accepted.values()):
        for option in options.keys() - accepted.keys():
            raise unknown_name(f"option of {name}:", option, accepted)
    return METHODS[name](**options)


def resolve_method(method: str | Method | Estimator) -> tuple[Method, str]:
    """The method, and the name that results show for it."""
    chosen = build_method(method) if isinstance(method, str) else method
    if isinstance(chosen, type) or not isinstance(chosen, Method | Estimator):
        raise InputError(f"method must be a name or a configured method, not {method!r}.")
    if isinstance(method, str):
        name = method
    else:
        kind = type(chosen)
        name = next((key for key, value in METHODS.items() if value is kind), kind.__name__)
    return (chosen if isinstance(chosen, Method) else OnSimulator(chosen)), name
