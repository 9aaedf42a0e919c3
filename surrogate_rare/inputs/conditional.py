"""Dependence as a chain of conditional laws (the Rosenblatt map)."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from surrogate_rare.errors import InputError
from surrogate_rare.inputs.marginal import Marginal, as_marginal


class Conditional:
    """An input whose law depends on inputs listed before it.

    `law` names those inputs as its arguments, receives arrays, and returns a distribution:

        sr.Conditional(lambda height: sr.LogNormal(mean=4 + height, cov=0.1))
    """

    def __init__(self, law: Callable[..., Any]) -> None:
        if not callable(law):
            raise InputError("Conditional takes a function of earlier inputs that returns a law.")
        self.law = law
        arguments = inspect.signature(law).parameters.values()
        self.parents = tuple(each.name for each in arguments if each.default is each.empty)

    def __repr__(self) -> str:
        return f"Conditional(on {', '.join(self.parents)})"

    def given(self, name: str, columns: Mapping[str, np.ndarray]) -> Marginal:
        try:
            law = self.law(**{parent: columns[parent] for parent in self.parents})
        except InputError as error:
            raise InputError(f"The law of input {name!r}: {error}") from None
        return as_marginal(f"The law returned for input {name!r}", law, batch=True)
