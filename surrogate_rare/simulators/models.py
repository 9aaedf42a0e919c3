"""The kinds of model, and how one call of each becomes outputs or a recorded crash."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from surrogate_rare.errors import InputError, SimulatorError
from surrogate_rare.simulators.identity import Fingerprint, digest, fingerprint_of_callable


class SetupError(InputError):
    """The model is set up wrongly. This stops the study, where a crash is only recorded."""


class BatchError(SimulatorError):
    """A call for several points raised. The calls beside it may still succeed."""


class CrashError(RuntimeError):
    """A run gave no output. The message is the whole reason."""


class PointModel(ABC):
    """A model that runs one point at a time, and takes its inputs by name."""

    starts_own_process = False  # if so, a thread is enough to run it beside others

    @abstractmethod
    def check(self, names: Sequence[str]) -> None:
        """Raise `InputError` unless the model can run with these inputs."""

    @abstractmethod
    def run(self, point: Mapping[str, float]) -> Any:
        """The output at one point. An exception is recorded as a crash."""

    def fingerprint(self) -> Fingerprint:
        return fingerprint_of_callable(self.run)


@dataclass(frozen=True)
class _PointwiseFunction(PointModel):
    function: Callable[..., float]

    def check(self, names: Sequence[str]) -> None:
        try:
            inspect.signature(self.function).bind(**dict.fromkeys(names))
        except TypeError as error:
            raise InputError(
                f"model cannot be called with the inputs {', '.join(names)}: {error}. "
                "Name its arguments as the inputs are named."
            ) from None
        except ValueError:
            pass  # compiled functions have no signature to check

    def run(self, point: Mapping[str, float]) -> Any:
        return self.function(**point)

    def fingerprint(self) -> Fingerprint:
        return fingerprint_of_callable(self.function)


def fingerprint(model: Any, names: Sequence[str] = ()) -> Fingerprint:
    """Empty for runs made by hand, which go with any model."""
    if isinstance(model, PointModel):
        return model.fingerprint()
    if model is None:
        return {}
    # A function of arrays knows its inputs by their places alone.
    order = {"the order of the inputs": digest(repr(list(names)))} if names else {}
    return fingerprint_of_callable(model) | order


def pointwise(function: Callable[..., float]) -> PointModel:
    """A model that calls `function(load=..., span=...)` one point at a time."""
    if not callable(function):
        raise InputError(f"pointwise takes a function, not {function!r}.")
    return _PointwiseFunction(function)


@dataclass(frozen=True)
class Runs:
    """Finished runs in physical units. A crash has NaN for its output, and a reason by row."""

    x: np.ndarray
    y: np.ndarray
    crashes: Mapping[int, str] = field(default_factory=dict)

    @classmethod
    def of(cls, x: np.ndarray, output: Any, source: str = "model") -> "Runs":
        """Check that `output` holds one number a row of `x`."""
        try:
            if output is None or np.iscomplexobj(output):
                raise TypeError(f"got {output!r}")
            y = np.array(output, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{source} must give real numbers ({error}).") from None
        if y.shape not in ((len(x),), (len(x), 1)) and not (y.shape == () and len(x) == 1):
            raise InputError(
                f"{source} gave shape {y.shape} for {len(x)} points; it must give one number a "
                f"point, shape ({len(x)},). For a function of one point, use sr.pointwise(f)."
            )
        y = y.reshape(-1)
        crashed = np.flatnonzero(~np.isfinite(y))
        crashes = {int(row): f"the output was {y[row]}" for row in crashed}
        y[crashed] = np.nan
        return cls(x, y, crashes)

    @classmethod
    def joined(cls, parts: Sequence["Runs"], n_inputs: int) -> "Runs":
        starts = np.cumsum([0, *(len(part.y) for part in parts)]).tolist()
        return cls(
            np.concatenate([np.empty((0, n_inputs)), *(part.x for part in parts)]),
            np.concatenate([np.empty(0), *(part.y for part in parts)]),
            {
                start + row: reason
                for start, part in zip(starts, parts, strict=False)
                for row, reason in part.crashes.items()
            },
        )

    def take(self, rows: np.ndarray) -> "Runs":
        """A copy of some runs, chosen by index or by mask."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        y = self.y[rows]
        crashed = np.flatnonzero(np.isnan(y)).tolist()
        return Runs(self.x[rows], y, {row: self.crashes[int(rows[row])] for row in crashed})


def run_model(model: Any, names: Sequence[str], x: np.ndarray) -> Runs:
    """One call of the model: one row of `x` for a `PointModel`, any number for a function."""
    try:
        if isinstance(model, PointModel):
            output = model.run(dict(zip(names, x[0].tolist(), strict=True)))
        else:
            output = model(x.copy())  # a model that writes to its argument must not alter ours
    except SetupError:
        raise
    except Exception as error:
        reason = str(error) if isinstance(error, CrashError) else f"{type(error).__name__}: {error}"
        if len(x) > 1:
            raise BatchError(
                f"The model raised {reason}, for {len(x)} points at once, so the one at fault is "
                "unknown. Return NaN for a point that cannot be run, or use sr.pointwise(f)."
            ) from error
        return Runs(x, np.full(1, np.nan), {0: reason})
    return Runs.of(x, output)
