"""All the inputs together: the map between standard normal space and physical units."""

from collections.abc import Callable, Mapping
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from surrogate_rare.errors import InputError, require_number, unknown_name
from surrogate_rare.inputs.columns import Columns, code_of, require_text, term_names
from surrogate_rare.inputs.conditional import Conditional
from surrogate_rare.inputs.dependence import Dependence
from surrogate_rare.inputs.discrete import Discrete, as_discrete
from surrogate_rare.inputs.field import Amplitude, RandomField
from surrogate_rare.inputs.given import as_points
from surrogate_rare.inputs.marginal import Marginal, as_marginal
from surrogate_rare.inputs.states import States
from surrogate_rare.inputs.table import StackedTables
from surrogate_rare.tensors import CPU, to_numpy, to_tensor


class InputSpace:
    """Physical points `x` have a column for every input, in the order given.

    Standard normal points `u` have a column for every random input: constants have none.
    In `x` and in `constants` a text stands as its code, which `names` can read. A field stands
    as its terms, each an input with a standard normal law.
    """

    def __init__(
        self,
        inputs: Mapping[str, Any],
        correlation: Mapping[tuple[str, str], float] | None = None,
        copula: Any = None,
    ) -> None:
        if not isinstance(inputs, Mapping):
            raise InputError('inputs maps names to laws: {"load": sr.Normal(mean=0, std=1)}.')
        fields = {name: law for name, law in inputs.items() if isinstance(law, RandomField)}
        inputs = _with_terms(inputs)
        self.names = Columns(inputs, fields=fields)
        self.constants: dict[str, float] = {}
        self.laws: dict[str, Marginal | Conditional] = {}
        for name, law in inputs.items():
            self._add(name, law)
        if not self.laws:
            raise InputError("inputs has nothing uncertain. Give at least one distribution.")
        self.dimension = len(self.laws)
        self.random_columns = [self.names.index(name) for name in self.laws]
        self.dependence = Dependence(self.laws, correlation, copula)
        self.correlation = dict(correlation or {})
        self._conditionals = {
            name: law for name, law in self.laws.items() if isinstance(law, Conditional)
        }
        self.states = States(self)
        self._on_device: dict[torch.device, _MarginalMap] = {}
        self._limits = np.full(self.dimension, np.inf)
        if self._conditionals:
            self._try_conditionals()

    def _try_conditionals(self) -> None:
        """A faulty law should show now, not in the middle of a study.

        A parent is held within the reach tried. That is 9 standard deviations, or a little less
        where it would round to its own bound.
        """
        self.to_physical(to_tensor(np.zeros((2, self.dimension)), CPU))
        parents = [
            any(name in law.parents for law in self._conditionals.values()) for name in self.laws
        ]
        signs = np.random.default_rng(0).integers(-1, 2, (512, self.dimension)) * parents
        for reach in (9, 8, 7):
            self._limits = np.where(parents, reach, np.inf)
            try:
                with np.errstate(all="ignore"):
                    self._physical(to_tensor(reach * signs, CPU))
            except InputError as error:
                fault = error
            else:
                return
        raise InputError(
            f"{fault} That happens far in a tail, where a study will look. Bound the inputs "
            "that the law depends on, with sr.Truncated or sr.LogNormal, or clip its parameters."
        )

    def _add(self, name: str, law: Any) -> None:
        if not isinstance(name, str) or not name:
            raise InputError(f"inputs: a name must be text, not {name!r}.")
        if isinstance(law, Real):
            self.constants[name] = require_number(f"Input {name!r}", law)
        elif isinstance(law, str):
            self.names.texts[name] = (require_text(f"Input {name!r}", law),)
            self.constants[name] = code_of(law)
        elif discrete := as_discrete(f"Input {name!r}", law):
            self.laws[name] = discrete
            if discrete.texts:
                self.names.texts[name] = discrete.texts
        elif isinstance(law, Conditional):
            earlier = self.names[: self.names.index(name)]
            for parent in law.parents:
                if parent not in earlier:
                    raise unknown_name(f"input listed before {name!r}:", parent, earlier)
            self.laws[name] = law
        else:
            self.laws[name] = as_marginal(f"Input {name!r}", law)

    @property
    def is_independent(self) -> bool:
        return not self._conditionals and not self.dependence.names

    @cached_property
    def is_standard(self) -> bool:
        """Whether physical units only shift and scale each axis of standard normal space."""
        normal = (isinstance(law, Marginal) and law.normal_moments() for law in self.laws.values())
        return self.is_independent and all(normal)

    @property
    def coordinates(self) -> Callable[[Tensor], Tensor] | None:
        """The map to a surrogate's physical coordinates, unless they are those of `u`."""
        return self.states or (None if self.is_standard else self.standardised)

    def require_continuous(self, purpose: str, remedy: str) -> None:
        if discrete := [name for name, law in self.laws.items() if isinstance(law, Discrete)]:
            raise InputError(f"{purpose}, and the input {discrete[0]!r} is discrete. {remedy}")

    def to_scores(self, u: Tensor) -> Tensor:
        """Each input on the standard normal scale of its own law. These may be dependent."""
        return self.dependence.tied(u)

    def from_scores(self, z: Tensor) -> Tensor:
        return self.dependence.untied(z)

    def to_physical(self, u: Tensor) -> Tensor:
        """(n, dimension) -> (n, len(names))."""
        return self._physical(self.to_scores(u))

    def _physical(self, z: Tensor) -> Tensor:
        if self._conditionals:
            limits = to_tensor(self._limits, z.device)
            z = z.clamp(-limits, limits)
        x = self._mapping(z.device)(z)
        for name, conditional in self._conditionals.items():
            law = conditional.given(name, self.columns(to_numpy(x)))
            values = law.from_standard(to_numpy(z[:, list(self.laws).index(name)]))
            if np.isnan(values).any():
                raise InputError(f"The law returned for input {name!r} has invalid parameters.")
            x[:, self.names.index(name)] = to_tensor(values, z.device)
        return x

    def to_standard(self, x: np.ndarray) -> np.ndarray:
        """(n, len(names)) -> (n, dimension). Refuses values that an input cannot take."""
        z, factor = self.scores_of(x), self.dependence.factor
        if self.dependence.copulas:
            return to_numpy(self.from_scores(to_tensor(z, CPU)))
        # By NumPy, on whose last bits the points of a resumed study depend.
        return z if factor is None else np.linalg.solve(factor, z.T).T

    def scores_of(self, x: np.ndarray) -> np.ndarray:
        columns = self.columns(x)
        z = np.empty((len(x), self.dimension))
        for index, (name, law) in enumerate(self.laws.items()):
            marginal = law.given(name, columns) if isinstance(law, Conditional) else law
            moments = None if isinstance(law, Conditional) else law.normal_moments()
            values = columns[name]
            z[:, index] = (
                (values - moments[0]) / moments[1] if moments else marginal.to_standard(values)
            )
            _refuse(name, values, ~np.isfinite(z[:, index]), f"outside the range of {law!r}")
        for name, value in self.constants.items():
            wrong = ~np.isclose(x[:, self.names.index(name)], value, rtol=1e-6, atol=0)
            _refuse(name, columns[name], wrong, f"but it is the constant {self.constant(name)}")
        return z

    def standardised(self, u: Tensor) -> Tensor:
        """The random inputs in physical units, each centred and scaled to a spread near 1."""
        return self.standardised_at(self.to_scores(u))

    def standardised_at(self, z: Tensor) -> Tensor:
        x = self._physical(z)
        centre, spread = to_tensor(self._centre_and_spread, z.device)
        scaled = ((x[:, self.random_columns] if self.constants else x) - centre) / spread
        return scaled.clamp(-1e30, 1e30)  # the heaviest tails would overflow a surrogate's trend

    @property
    def spreads(self) -> np.ndarray:
        """The unit of each random input, in `standardised`."""
        return self._centre_and_spread[1]

    def columns(self, x: np.ndarray) -> dict[str, np.ndarray]:
        return self.names.named(x)

    def constant(self, name: str) -> float | str:
        return self.names.texts[name][0] if name in self.names.texts else self.constants[name]

    def as_points(self, x: Any) -> np.ndarray:
        """A user's points (rows, one row, or columns by input name) as an (n, inputs) array."""
        return as_points(x, self.names, self.constants)

    @cached_property
    def _centre_and_spread(self) -> np.ndarray:
        # Quantiles of a fixed sample, since moments may not exist and conditionals have no table.
        u = special.ndtri(stats.qmc.Sobol(self.dimension, rng=0).random(1024))
        x = to_numpy(self.to_physical(to_tensor(u, CPU)))[:, self.random_columns]
        low, centre, high = np.quantile(x, [0.16, 0.5, 0.84], axis=0)
        return np.array([centre, np.where(high > low, (high - low) / 2, 1.0)])

    def _mapping(self, device: torch.device) -> "_MarginalMap":
        if device not in self._on_device:
            self._on_device[device] = _MarginalMap(self, device)
        return self._on_device[device]


class _MarginalMap:
    """Normal scores to physical units on one device; conditional columns are left to fill."""

    def __init__(self, space: InputSpace, device: torch.device) -> None:
        moments = dict.fromkeys(space.names, (0.0, 1.0))
        moments |= {name: (value, 0.0) for name, value in space.constants.items()}
        tabled = {}
        self._stairs = {}
        for name, law in space.laws.items():
            if isinstance(law, Discrete):
                stairs = to_tensor(law.edges, device), to_tensor(law.values, device)
                self._stairs[space.names.index(name)] = stairs
            elif isinstance(law, Marginal):
                if normal := law.normal_moments():
                    moments[name] = normal
                else:
                    tabled[space.names.index(name)] = law.table
        self._shift, self._scale = to_tensor(list(moments.values()), device).T.contiguous()
        source = np.zeros(len(space.names), dtype=np.int64)
        source[space.random_columns] = np.arange(space.dimension)
        self._source = torch.as_tensor(source, device=device) if space.constants else None
        self._tabled = torch.as_tensor(list(tabled), dtype=torch.int64, device=device)
        self._tables = StackedTables(list(tabled.values()), device) if tabled else None

    def __call__(self, z: Tensor) -> Tensor:
        if self._source is not None:
            z = z[:, self._source]
        if self._tables and len(self._tabled) == z.shape[1]:
            return self._tables(z)
        x = torch.addcmul(self._shift, z, self._scale)
        if self._tables:
            x[:, self._tabled] = self._tables(z[:, self._tabled])
        for column, (edges, values) in self._stairs.items():
            x[:, column] = values[torch.bucketize(z[:, column].contiguous(), edges)]
        return x


def _with_terms(inputs: Mapping[str, Any]) -> dict[str, Any]:
    found, amplitude = {}, Amplitude()
    for name, law in inputs.items():
        if not (isinstance(law, RandomField) and isinstance(name, str) and name):
            found[name] = law
            continue
        for term in term_names(name, law.terms):
            if term in inputs:
                raise InputError(f"Input {term!r} has the name of a term of {name!r}. Rename it.")
            found[term] = amplitude
    return found


def _refuse(name: str, values: np.ndarray, wrong: np.ndarray, reason: str) -> None:
    if wrong.any():
        row = int(wrong.argmax())
        raise InputError(f"Point {row + 1} has {name} = {values[row]}, {reason}.")
