"""A problem's inputs for any value of some of its parameters."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from torch import Tensor

from surrogate_rare.errors import InputError, unknown_name
from surrogate_rare.inputs.conditional import Conditional
from surrogate_rare.inputs.marginal import Marginal, ScipyMarginal, as_marginal
from surrogate_rare.inputs.named import NamedLaw, Normal
from surrogate_rare.inputs.space import InputSpace
from surrogate_rare.tensors import to_numpy


def parameters_of(law: Any) -> dict[str, Any]:
    """The keywords that a law was given, which are those that can be uncertain."""
    if isinstance(law, NamedLaw):
        return dict(law.parameters)
    if type(law) is not ScipyMarginal:
        return {}
    names = [*(law.law.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    return {"loc": 0.0, "scale": 1.0} | dict(zip(names, law.law.args, strict=False)) | law.law.kwds


class Family:
    """A parameter is a law's keyword, such as "load.mean", or an input that is a constant.

    Correlated inputs keep the copula that the problem gives them.
    """

    def __init__(self, space: InputSpace, names: Iterable[str]) -> None:
        self.space, self.names = space, tuple(names)
        known: dict[str, tuple[str, str | None]] = {
            f"{name}.{key}": (name, key)
            for name, law in space.laws.items()
            for key in parameters_of(law)
        }
        known |= {name: (name, None) for name in space.constants if name not in space.names.texts}
        self.constants: dict[str, int] = {}  # each with its place among the parameters
        self.keywords: dict[str, dict[str, int]] = {}
        for place, parameter in enumerate(self.names):
            if parameter not in known:
                raise unknown_name("parameter", parameter, known)
            name, key = known[parameter]
            if key is None:
                self.constants[name] = place
            else:
                self.keywords.setdefault(name, {})[key] = place
        self._latest: dict[str, tuple[bytes | None, Any]] = {}

    def law(self, name: str, values: Any) -> Marginal:
        """The law of an input. `values` has an entry a parameter: a number, or an array."""
        law: Any = self.space.laws[name]
        given = parameters_of(law) | {key: values[at] for key, at in self.keywords[name].items()}
        try:
            built = type(law)(**given) if isinstance(law, NamedLaw) else law.law.dist(**given)
            return as_marginal("its law", built, batch=True)
        except InputError as error:
            raise InputError(f"The parameters of {name!r} go too far: {error}") from None

    def to_physical(self, u: Tensor, values: np.ndarray) -> np.ndarray:
        """(m, n, dimension), and (m, parameters) -> (m * n, inputs), in that order."""
        space, (count, size, _) = self.space, u.shape
        flat = u.reshape(count * size, -1)
        x = to_numpy(space.to_physical(flat)).reshape(count, size, -1)
        z = to_numpy(space.to_scores(flat)).reshape(count, size, -1)
        for name, place in self.constants.items():
            x[:, :, space.names.index(name)] = values[:, place, None]
        for index, (name, law) in enumerate(space.laws.items()):
            column = space.names.index(name)
            if isinstance(law, Conditional):
                given = law.given(name, space.columns(x.reshape(count * size, -1)))
                x[:, :, column] = given.from_standard(z[:, :, index].ravel()).reshape(count, size)
            elif name in self.keywords:
                x[:, :, column] = self._quantiles(name, z[:, :, index], values)
        return x.reshape(count * size, -1)

    def _quantiles(self, name: str, z: np.ndarray, values: np.ndarray) -> np.ndarray:
        law: Any = self.space.laws[name]
        if isinstance(law, Normal):  # by far the commonest, and SciPy's overhead would dominate
            given = law.parameters | {
                k: values[:, at, None] for k, at in self.keywords[name].items()
            }
            std = given["std"] if "std" in given else given["cov"] * np.abs(given["mean"])
            return given["mean"] + std * z
        known, built = self._latest.get(name, (None, law))
        if known != values.tobytes():  # a sampler asks for the same values many times over
            built = self.law(name, values.T[:, :, None])
            self._latest[name] = values.tobytes(), built
        return built.from_standard(z)


def require_parameters(field: str, given: Any, example: str) -> None:
    if not isinstance(given, Mapping) or not given:
        raise InputError(f'{field} maps parameters to what is known: {{"load.mean": {example}}}.')
