"""What every sensitivity analysis returns, and how each runs its design."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import Any, TypedDict

import numpy as np
from scipy import special

from surrogate_rare.errors import InputError, SimulatorError, unknown_name
from surrogate_rare.estimators.on_simulator import FIRST_PIECE, PIECE_VALUES
from surrogate_rare.inputs.columns import as_words
from surrogate_rare.inputs.discrete import REMOTE
from surrogate_rare.inputs.space import InputSpace
from surrogate_rare.job import Settings
from surrogate_rare.problem import Problem
from surrogate_rare.randomness import Random
from surrogate_rare.result import Interval, plain
from surrogate_rare.sensitivity.choice import Choice, Output
from surrogate_rare.simulators.layout import Layout
from surrogate_rare.simulators.stand_in import SURROGATE_WARNING, open_evaluator
from surrogate_rare.tensors import CPU, to_numpy, to_tensor

FORMAT_VERSION = 1


@dataclass(frozen=True, kw_only=True, repr=False)
class Indices:
    """Measures by name and then by input: `indices["total"]["load"]`.

    Attributes:
        pairs: The share of the variance from each pair of inputs together, where it is given.
        intervals: 95 % intervals, laid out as `measures`, where the method has them.
    """

    method: str
    measures: Mapping[str, Mapping[str, float]]
    pairs: Mapping[tuple[str, str], float] = field(default_factory=dict)
    intervals: Mapping[str, Mapping[str, Interval]] = field(default_factory=dict)
    details: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    n_calls: int = 0
    seed: int | None = None

    def __getitem__(self, measure: str) -> Mapping[str, float]:
        return self.measures[measure]

    def to_json(self) -> str:
        pairs = [{"inputs": pair, "share": share} for pair, share in self.pairs.items()]
        return json.dumps(plain({"format_version": FORMAT_VERSION, **vars(self), "pairs": pairs}))

    def __repr__(self) -> str:
        names = list(next(iter(self.measures.values())))
        width = max(map(len, [*names, self.method])) + 2
        lines = [f"{self.method:<{width}}" + "".join(f"{key:>14}" for key in self.measures)]
        for name in names:
            cells = (f"{column[name]:>14.4g}" for column in self.measures.values())
            lines.append(f"{name:<{width}}" + "".join(cells))
        largest = sorted(self.pairs.items(), key=lambda item: -item[1])[:5]
        lines += [f"{a} with {b}: {share:.3f}" for (a, b), share in largest]
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])


def by_input(names: Sequence[str], **columns: Any) -> dict[str, dict[str, Any]]:
    return {
        key: dict(zip(names, np.asarray(column).tolist(), strict=True))
        for key, column in columns.items()
    }


def _untried_states(space: InputSpace, x: np.ndarray) -> Iterator[str]:
    """A design that follows the inputs' law passes a rare state by, whatever its effect."""
    for axis, law in space.states.categorical.items():
        name, tried = list(space.laws)[axis], x[:, space.random_columns[axis]]
        if len(missed := np.setdiff1d(law.values[law.chances > REMOTE], tried)):
            values = " or ".join(map(as_words, space.names.read(name, missed[:5])))
            yield f"No run had {name} = {values}, so these figures leave out what happens then."


class Options(TypedDict, total=False):
    """As for `sr.estimate`. With a fitted `surrogate`, it runs in place of the model.

    `output` picks one of many: a name, a component such as "stress[3]" or 3, or a function.
    """

    budget: int | None
    seed: int | None
    executor: Executor | None
    workers: int | None
    journal: str | PathLike[str] | None
    surrogate: Any
    output: Output


class Experiment:
    """One design on one problem. Creating it checks everything that needs no run."""

    def __init__(
        self, method: str, problem: Problem, options: Options, *, dependent_ok: bool = False
    ) -> None:
        for option in options.keys() - Options.__annotations__.keys():
            raise unknown_name(f"option of {method}:", option, Options.__annotations__)
        if not isinstance(problem, Problem):
            raise InputError(f"problem must be an sr.Problem, not {problem!r}.")
        if not (dependent_ok or problem.space.is_independent):
            raise InputError(
                f"{method} assumes independent inputs, and these depend on each other. "
                "Use sensitivity.correlation, or sensitivity.failure_drivers on a result."
            )
        settings = Settings.checked(budget=options.get("budget"), seed=options.get("seed", 0))
        self.method, self.problem, self._options = method, problem, options
        self.budget, self.seed = settings.budget, settings.seed
        self.names = list(problem.space.laws)
        self.random = Random(self.seed, CPU).stream(method).numpy
        self.n_calls = 0
        self._untried: tuple[str, ...] = ()
        self._choice = Choice(problem.event, options.get("output"))

    def repeats(self, runs_each: int, fewest: int, default: int) -> int:
        """How many times a part of the design that takes `runs_each` runs fits in the budget."""
        if self.budget is None:
            return max(default, fewest)
        if self.budget < fewest * runs_each:
            raise InputError(
                f"budget {self.budget} is too small for {self.method} with {len(self.names)} "
                f"inputs. Give {fewest * runs_each} or more, or a surrogate."
            )
        return self.budget // runs_each

    @property
    def unit_cube(self) -> dict[str, Any]:
        """The inputs' probabilities, as SALib describes a problem."""
        size = len(self.names)
        return {"num_vars": size, "names": list(map(str, range(size))), "bounds": [[0, 1]] * size}

    def run(self, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The random inputs and the outputs, at points given by the probability below them."""
        u = special.ndtri(probabilities.clip(1e-12, 1 - 1e-12))
        x = to_numpy(self.problem.space.to_physical(to_tensor(u, CPU)))
        distinct, first, rows = np.unique(x, axis=0, return_index=True, return_inverse=True)
        order, y = first.argsort(), np.empty(len(distinct))  # a repeated point is paid for once
        passed = {key: self._options.get(key) for key in ("executor", "workers", "journal")}
        surrogate = self._options.get("surrogate")
        with open_evaluator(self.problem, surrogate, budget=self.budget, **passed) as evaluator:
            # A choice that the outputs do not allow shows at the first run, not after them all.
            is_plain = self._choice.output is None and self.problem.event.single is not None
            size = FIRST_PIECE if is_plain else evaluator.n_workers
            while len(order):
                outputs = evaluator.evaluate(distinct[order[:size]])
                y[order[:size]], order = self._choice(outputs), order[size:]
                size = max(PIECE_VALUES // Layout.of(outputs).size, 1)
            if n_crashes := int(np.isnan(y).sum()):
                reason = next(iter(evaluator.runs.crashes.values()), "reason not kept")
                raise SimulatorError(
                    f"{n_crashes} of {len(y)} runs crashed ({reason}), and {self.method} "
                    "needs them all. Mend the model, or analyse a surrogate of it."
                )
        self.n_calls = len(y)
        self._untried = tuple(_untried_states(self.problem.space, distinct))
        return x[:, self.problem.space.random_columns], y[rows]

    def indices(
        self, y: np.ndarray, keys: Sequence[str], analyse: Callable[[], Indices]
    ) -> Indices:
        """The analysis, unless the outputs `y` are all equal, when the measures `keys` are 0."""
        if np.ptp(y) > 0:
            found = analyse()
        else:
            zeros = by_input(self.names, **dict.fromkeys(keys, np.zeros(len(self.names))))
            warning = "Every run gave the same output. Check that the model uses its inputs."
            found = Indices(method=self.method, measures=zeros, warnings=(warning,))
        found = replace(found, warnings=(*found.warnings, *self._untried))
        if self._options.get("surrogate") is not None:
            return replace(found, seed=self.seed, warnings=(*found.warnings, SURROGATE_WARNING))
        return replace(found, seed=self.seed, n_calls=self.n_calls)
