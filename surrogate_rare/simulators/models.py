"""The kinds of model, and how one call of each becomes outputs or a recorded crash."""

import inspect
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from surrogate_rare.errors import InputError, SimulatorError
from surrogate_rare.inputs.columns import Columns
from surrogate_rare.simulators.bounds import reworded
from surrogate_rare.simulators.gradients import (
    Differentiated,
    WithGradient,
    gives_gradient,
    with_slopes,
)
from surrogate_rare.simulators.identity import Fingerprint, digest, fingerprint_of_callable
from surrogate_rare.simulators.runs import Runs
from surrogate_rare.simulators.seeds import SEED, has_seed_argument


class SetupError(InputError):
    """The model is set up wrongly. This stops the study, where a crash is only recorded."""


class BatchError(SimulatorError):
    """A call for several points raised. The calls beside it may still succeed."""


class CrashError(RuntimeError):
    """A run lacks an output. The message is the whole reason; `outputs` has those it did give."""

    def __init__(self, reason: str, outputs: Any = np.nan) -> None:
        super().__init__(reason)
        self.outputs = outputs


class PointModel(ABC):
    """A model that runs one point at a time, and takes its inputs by name."""

    starts_own_process = False  # if so, a thread is enough to run it beside others

    @abstractmethod
    def check(self, names: Sequence[str]) -> None:
        """Raise `InputError` unless the model can run with these inputs."""

    @abstractmethod
    def run(self, point: Mapping[str, float]) -> Any:
        """A number, a 1-D array or a dict of those. An exception is recorded as a crash."""

    def fingerprint(self) -> Fingerprint:
        return fingerprint_of_callable(self.run)

    def takes_seed(self, names: Sequence[str], is_noisy: bool) -> bool:
        """Whether `run` wants a whole number under "seed", beside the inputs."""
        return False


@dataclass(frozen=True)
class _PointwiseFunction(PointModel):
    function: Callable[..., Any]

    @property
    def gives_gradient(self) -> bool:
        return gives_gradient(self.function)

    def check(self, names: Sequence[str]) -> None:
        try:
            seed = [SEED] * self.takes_seed(names, is_noisy=False)
            inspect.signature(self.function).bind(**dict.fromkeys([*names, *seed]))
        except TypeError as error:
            raise InputError(
                f"model cannot be called with the inputs {', '.join(names)}: {error}. "
                "Name its arguments as the inputs are named."
            ) from None
        except ValueError:
            pass  # compiled functions have no signature to check

    def run(self, point: Mapping[str, float]) -> Any:
        return self.function(**point)

    def takes_seed(self, names: Sequence[str], is_noisy: bool) -> bool:
        return has_seed_argument(self.function, names, is_noisy)

    def fingerprint(self) -> Fingerprint:
        return _fingerprint_of_function(self.function)


def fingerprint(model: Any, names: Sequence[str] = ()) -> Fingerprint:
    """Empty for runs made by hand, which go with any model."""
    if isinstance(model, PointModel):
        return Fingerprint.of(model.fingerprint())
    if model is None:
        return Fingerprint()
    # A function of arrays knows its inputs by their places alone.
    order = {"the order of the inputs": digest(repr(list(names)))} if names else {}
    return _fingerprint_of_function(model).with_parts(order)


def _fingerprint_of_function(function: Callable[..., Any]) -> Fingerprint:
    if isinstance(function, WithGradient):
        return function.fingerprint()
    return fingerprint_of_callable(function)


def pointwise(function: Callable[..., Any]) -> PointModel:
    """A model that calls `function(load=..., span=...)` one point at a time."""
    if not callable(function):
        raise InputError(f"pointwise takes a function, not {function!r}.")
    return _PointwiseFunction(function)


def with_gradient(model: Any) -> Any:
    """A model that returns two things: its outputs, and their gradient in physical units.

    For n points of d inputs the gradient is (n, d), or (n, m, d) for m outputs, or a dict of those
    if the outputs are named. `model` may also be an `sr.pointwise(f)`.
    """
    if gives_gradient(model):
        return model
    if isinstance(model, _PointwiseFunction):
        return _PointwiseFunction(WithGradient(model.function))
    if not callable(model):
        raise InputError(
            f"with_gradient takes a function or an sr.pointwise(f), not {model!r}. For an "
            "sr.Command, give the output's rule a gradient."
        )
    return WithGradient(model)


def takes_seed(model: Any, names: Sequence[str], is_noisy: bool) -> bool:
    if isinstance(model, PointModel):
        return model.takes_seed(names, is_noisy)
    return model is not None and has_seed_argument(model, (), is_noisy, after=1)


def run_model(model: Any, names: Sequence[str], x: np.ndarray, seed: int | None = None) -> Runs:
    """One call of the model: one row of `x` for a `PointModel`, any number for a function."""
    started = time.perf_counter()
    runs = _call(model, names, x, {} if seed is None else {SEED: seed})
    seconds = np.full(len(x), (time.perf_counter() - started) / len(x))
    seeds = None if seed is None else np.full(len(x), seed)
    return Runs.from_flat(x, runs.flat, runs.layout, runs.crashes, seconds, seeds, runs.gradients)


def _call(model: Any, names: Sequence[str], x: np.ndarray, seed: dict[str, int]) -> Runs:
    try:
        if isinstance(model, PointModel):
            point = Columns.of(names).arguments(x[0])
            point.update(seed)  # in place, since a deck asks the point for its fields
            output = model.run(point)
        else:
            # A model that writes to its argument must not alter ours.
            output = model(Columns.of(names).shown(x.copy()), **seed)
    except SetupError:
        raise
    except Exception as error:
        reason = str(error) if isinstance(error, CrashError) else f"{type(error).__name__}: {error}"
        if len(x) > 1:
            raise BatchError(
                f"The model raised {reason}, for {len(x)} points at once, so the one at fault is "
                "unknown. Return NaN for a point that cannot be run, or use sr.pointwise(f)."
            ) from error
        output = error.outputs if isinstance(error, CrashError) else np.nan
        given = _read(Runs.of_one, x, output, names)
        return replace(given, crashes={0: reworded(given.crashes.get(0), reason)})
    return _read(Runs.of_one if isinstance(model, PointModel) else Runs.of, x, output, names)


def _read(reader: Callable[..., Runs], x: np.ndarray, output: Any, names: Sequence[str]) -> Runs:
    if isinstance(output, Differentiated):
        return with_slopes(reader(x, output.outputs), output.gradient, names)
    return reader(x, output)
