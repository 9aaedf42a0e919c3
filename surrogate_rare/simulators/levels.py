"""The levels of a model: 0 is the model itself, and k is the k-th of its coarse models."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from surrogate_rare.errors import InputError, require_number
from surrogate_rare.event import Event
from surrogate_rare.simulators.gradients import gives_gradient
from surrogate_rare.simulators.layout import Layout
from surrogate_rare.simulators.models import PointModel
from surrogate_rare.simulators.runs import Runs

MOST_COARSE_MODELS = 4  # each is tried as a guide to every costlier one

ONE_NUMBER = (
    "coarse needs one threshold on models that return one number, with no name or response. Let "
    "each model return the number that decides, or leave coarse out."
)
NO_GRADIENTS = (
    "coarse cannot go with gradients, since the surrogate learns from either, and not from both. "
    "Leave one out. Gradients usually save more."
)
_FORM = "coarse must be a list of pairs of a model and its cost, such as [(coarse_model, 0.05)]"


class CoarseModel(NamedTuple):
    """`cost` is that of one run, in runs of the full model."""

    model: Any
    cost: float


def checked_coarse(given: Any, full: Any, names: Sequence[str]) -> tuple[CoarseModel, ...]:
    if given is None:
        return ()
    is_list = isinstance(given, list | tuple)
    if not (is_list and all(isinstance(each, list | tuple) and len(each) == 2 for each in given)):
        raise InputError(f"{_FORM}, not {given!r:.120}.")
    if len(given) > MOST_COARSE_MODELS:
        raise InputError(f"coarse has {len(given)} models. The limit is {MOST_COARSE_MODELS}.")
    for level, (model, cost) in enumerate(given, 1):
        if not (model is None or callable(model) or isinstance(model, PointModel)):
            raise InputError(f"{_FORM}, and {model!r:.80} is no function or command.")
        if model is None and full is not None:
            raise InputError(
                f"coarse model {level} is None, which is for a study made by hand. Give a "
                "function or a command."
            )
        if not 0 < require_number(f"The cost of coarse model {level}", cost) < 1:
            raise InputError(
                f"The cost of coarse model {level} is {cost!r}. It must lie between 0 and 1: the "
                "time of one of its runs, over that of one run of the full model."
            )
        try:
            if isinstance(model, PointModel):
                model.check(names)
        except InputError as error:
            raise InputError(f"coarse model {level}: {error}") from None
    return tuple(CoarseModel(model, float(cost)) for model, cost in given)


def checked_levels(given: Any, n_runs: int, n_coarse: int) -> np.ndarray:
    """One for each run, from one for all or a list."""
    levels = np.asarray(given)
    is_level = levels.dtype.kind in "iuf" and np.isin(levels, range(n_coarse + 1)).all()
    if not is_level or levels.shape not in ((), (n_runs,)):
        coarse = f"or 1 to {n_coarse} for a coarse one" if n_coarse else "as there is no coarse one"
        raise InputError(
            f"level must be 0 for the full model, {coarse}; once, or for each of the {n_runs} "
            f"runs. It is {given!r:.80}."
        )
    return np.broadcast_to(levels, n_runs).astype(int)


def require_one_number(runs: Runs, level: int) -> None:
    if not (runs.layout.is_one_number or runs.lost.all()):
        raise InputError(
            f"coarse model {level} gave {', '.join(runs.layout.labels()[:4])}, and {ONE_NUMBER}"
        )


def require_one_exact_number(event: Event, noise: str | None, models: Sequence[Any]) -> None:
    """As far as that is known before any run."""
    lengths = (getattr(model, "output_lengths", None) or {} for model in models)
    if not event.is_plain(Layout()) or any(name for each in lengths for name in each):
        raise InputError(f"This problem has named or many outputs, and {ONE_NUMBER}")
    if any(map(gives_gradient, models)):
        raise InputError(NO_GRADIENTS)
    if noise:
        raise InputError(
            f"coarse cannot go with noise={noise!r}, which hides how the models differ. Leave "
            "coarse out."
        )
