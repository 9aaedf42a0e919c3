"""The surrogates inside a fit, whether it is of one output or of many."""

from typing import Any

from surrogate_rare.active_learning.belief.mirror import MirroredFit
from surrogate_rare.active_learning.belief.output import OutputFit
from surrogate_rare.active_learning.belief.system.array import Shared
from surrogate_rare.active_learning.belief.system.fit import SystemFit
from surrogate_rare.active_learning.belief.system.groups import Own
from surrogate_rare.active_learning.belief.system.response import Response
from surrogate_rare.surrogates.pieces.predictor import Piecewise


def outputs_of(fit: Any) -> dict[str, OutputFit | Shared]:
    """The fits of single outputs and of arrays, by label. A lone output has none."""
    fit = fit.fit if isinstance(fit, MirroredFit) else fit
    if not isinstance(fit, SystemFit):
        return {"": fit} if isinstance(fit, OutputFit) else {}
    groups, outputs = fit.groups, []
    if isinstance(first := groups[0], Response):
        groups, outputs = list(first.outputs.groups.values()), fit.runs.raw.layout.labels()

    def label(column: int) -> str:
        return outputs[column] if outputs else fit.runs.limits.label(column)

    return {
        label(int(each.columns[0])): each.fit if isinstance(each, Own) else each
        for each in groups
        if isinstance(each, Own | Shared) and each.matters
    }


def model_of(output: OutputFit | Shared) -> Any:
    return output.predictor if isinstance(output, OutputFit) else output.kriging.selection


def piecewise_models(fit: Any) -> list[Piecewise]:
    models = map(model_of, outputs_of(fit).values())
    return [each for each in models if isinstance(each, Piecewise)]


def kind_of(fit: Any) -> int:
    """How many outputs are in pieces; and negative if one has a cliff, which has no trials."""
    models = piecewise_models(fit)
    return -len(models) if any(each.frame.is_cliff for each in models) else len(models)


def has_mixed_units(fit: Any) -> bool:
    """Then a piece shows only where it fails, and no larger one does."""
    return any(each.has_mixed_units for each in piecewise_models(fit))
