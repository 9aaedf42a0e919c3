"""Rare failure probabilities from a few dozen runs of a costly simulator."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from surrogate_rare import active_learning as active_learning
    from surrogate_rare import cases as cases
    from surrogate_rare import copulas as copulas
    from surrogate_rare import design as design
    from surrogate_rare import epistemic as epistemic
    from surrogate_rare import estimators as estimators
    from surrogate_rare import report as report
    from surrogate_rare import sensitivity as sensitivity
    from surrogate_rare import surrogates as surrogates
    from surrogate_rare.active_learning.method import ActiveLearning as ActiveLearning
    from surrogate_rare.api import Study as Study
    from surrogate_rare.api import estimate as estimate
    from surrogate_rare.api import quantile as quantile
    from surrogate_rare.comparison import compare as compare
    from surrogate_rare.errors import InputError as InputError
    from surrogate_rare.errors import SimulatorError as SimulatorError
    from surrogate_rare.inputs.conditional import Conditional as Conditional
    from surrogate_rare.inputs.discrete import Choice as Choice
    from surrogate_rare.inputs.field import RandomField as RandomField
    from surrogate_rare.inputs.fitted import Fitted as Fitted
    from surrogate_rare.inputs.kernel_density import KernelDensity as KernelDensity
    from surrogate_rare.inputs.named import Beta as Beta
    from surrogate_rare.inputs.named import Exponential as Exponential
    from surrogate_rare.inputs.named import Gamma as Gamma
    from surrogate_rare.inputs.named import Gumbel as Gumbel
    from surrogate_rare.inputs.named import LogNormal as LogNormal
    from surrogate_rare.inputs.named import Normal as Normal
    from surrogate_rare.inputs.named import Uniform as Uniform
    from surrogate_rare.inputs.named import Weibull as Weibull
    from surrogate_rare.inputs.truncated import Truncated as Truncated
    from surrogate_rare.methods import build_method as build_method
    from surrogate_rare.problem import Problem as Problem
    from surrogate_rare.result import Result as Result
    from surrogate_rare.simulators.command import Command as Command
    from surrogate_rare.simulators.journal import Journal as Journal
    from surrogate_rare.simulators.models import pointwise as pointwise
    from surrogate_rare.simulators.models import with_gradient as with_gradient
    from surrogate_rare.studies.exchange import import_runs as import_runs
    from surrogate_rare.surrogates.kriging.model import Kriging as Kriging

__version__ = "0.1.0"

# Names load on first use: importing torch takes seconds, which `--help` should not pay.
_HOMES = {
    "ActiveLearning": "active_learning.method",
    "Beta": "inputs.named",
    "Choice": "inputs.discrete",
    "Command": "simulators.command",
    "Conditional": "inputs.conditional",
    "Exponential": "inputs.named",
    "Fitted": "inputs.fitted",
    "Gamma": "inputs.named",
    "Gumbel": "inputs.named",
    "InputError": "errors",
    "Journal": "simulators.journal",
    "KernelDensity": "inputs.kernel_density",
    "Kriging": "surrogates.kriging.model",
    "LogNormal": "inputs.named",
    "Normal": "inputs.named",
    "Problem": "problem",
    "RandomField": "inputs.field",
    "Result": "result",
    "SimulatorError": "errors",
    "Study": "api",
    "Truncated": "inputs.truncated",
    "Uniform": "inputs.named",
    "Weibull": "inputs.named",
    "build_method": "methods",
    "compare": "comparison",
    "estimate": "api",
    "import_runs": "studies.exchange",
    "pointwise": "simulators.models",
    "quantile": "api",
    "with_gradient": "simulators.models",
}

_MODULES = (
    "active_learning", "cases", "copulas", "design", "epistemic", "estimators", "report",
    "sensitivity", "surrogates",
)  # fmt: skip

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, *_MODULES]
