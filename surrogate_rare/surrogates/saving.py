"""Writing a fitted surrogate as JSON: its runs, its parameters, and predictions to check it by."""

import json
import os
from os import PathLike
from pathlib import Path
from typing import Any

from torch import Tensor

from surrogate_rare.errors import InputError
from surrogate_rare.surrogates.base import TrainingData

FORMAT, FORMAT_VERSION = "surrogate-rare surrogate", 1
KINDS = ("Kriging", "OrdinaryKriging", "Neural", "SVM", "SVR")


def check_points(data: TrainingData) -> Tensor:
    """Between runs, where an interpolator's parameters matter."""
    return (data.points[:8] + data.points[-8:].flip(0)) / 2


def _listed(slopes: Tensor) -> list[Any]:
    """JSON has no NaN."""
    return [run.tolist() if run.isfinite().all() else None for run in slopes]


def save(path: str | PathLike[str], surrogate: Any, predictor: Any, **context: Any) -> None:
    """`context` says how a user's points map to the predictor's."""
    kind = type(surrogate).__name__
    if kind not in KINDS or not type(surrogate).__module__.startswith(__package__):
        raise InputError(
            f"A {kind} holds your own code, so it cannot be saved as data. Keep the study's "
            "journal: running again rebuilds the surrogate with no new call."
        )
    data = predictor.data
    document = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "kind": kind,
        **context,
        "level": data.level,
        "gap": [data.gap.plateau, data.gap.step],
        "directions": None if data.directions is None else data.directions.tolist(),
        "points": data.points.tolist(),
        "values": data.values.tolist(),
        **({} if data.slopes is None else {"slopes": _listed(data.slopes)}),
        "state": surrogate.state_of(predictor),
        "check": predictor.mean(check_points(data)).tolist(),
    }
    draft = Path(f"{os.fspath(path)}.{os.getpid()}.part")  # an earlier file survives a full disk
    try:
        draft.write_text(json.dumps(document), encoding="utf-8")
        draft.replace(path)
    except OSError as error:
        if draft.exists():
            draft.unlink()
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
