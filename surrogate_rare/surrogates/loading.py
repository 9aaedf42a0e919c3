"""Reading a saved surrogate. The file is plain data: nothing in it is ever run."""

import json
import warnings
from contextlib import suppress
from os import PathLike
from typing import Any

import numpy as np
import torch

from surrogate_rare.errors import InputError
from surrogate_rare.files.text import MEGABYTE, read_bytes
from surrogate_rare.problem import Problem
from surrogate_rare.randomness import Random
from surrogate_rare.surrogates.base import Gap, Predictor, TrainingData
from surrogate_rare.surrogates.fitted import FittedSurrogate, fingerprint
from surrogate_rare.surrogates.kriging.model import Kriging
from surrogate_rare.surrogates.kriging.ordinary import OrdinaryKriging
from surrogate_rare.surrogates.neural import Neural
from surrogate_rare.surrogates.saving import FORMAT, FORMAT_VERSION, check_points
from surrogate_rare.surrogates.svm import SVM, SVR
from surrogate_rare.tensors import one_thread, resolve_device, to_numpy, to_tensor

MAX_BYTES = 200 * MEGABYTE
_KINDS: dict[str, Any] = {
    kind.__name__: kind for kind in (Kriging, OrdinaryKriging, Neural, SVM, SVR)
}
_DAMAGE = (LookupError, TypeError, ValueError, RuntimeError, AttributeError, ArithmeticError)


def load(
    path: str | PathLike[str],
    problem: Problem | None = None,
    *,
    device: str | torch.device = "cpu",
) -> Kriging | FittedSurrogate:
    """What `save` wrote. A study's surrogate needs the `problem`, for its inputs' laws."""
    device, content = resolve_device(device), read_bytes(path, MAX_BYTES)
    try:
        return _from_document(json.loads(content), problem, device)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except _DAMAGE as error:
        raise InputError(f"{path} is damaged, or is not a saved surrogate ({error!r}).") from None


def _from_document(
    saved: dict[str, Any], problem: Problem | None, device: torch.device
) -> Kriging | FittedSurrogate:
    if saved["format"] != FORMAT:
        raise InputError("this is not a saved surrogate.")
    if saved["format_version"] != FORMAT_VERSION:
        raise InputError(f"its format is version {saved['format_version']}. Upgrade to read it.")
    points, values = to_tensor(saved["points"], device), to_tensor(saved["values"], device)
    finite = points.isfinite().all() and values.isfinite().all()
    if points.ndim != 2 or values.shape != points.shape[:1] or not finite:
        raise ValueError("its runs are not a table of numbers")
    if "problem" not in saved:
        if problem is not None:
            raise InputError("this Kriging was fitted on its own, so leave problem out.")
        model = Kriging(device=device)
        centre, scale = to_tensor([saved["centre"], saved["scale"]], device).view(2, len(points.T))
        return model._adopt(_predictor(model, TrainingData(points, values), saved), centre, scale)
    if not isinstance(problem, Problem):
        raise InputError("a study's surrogate needs its problem: load(path, problem).")
    _require_same(saved["problem"], fingerprint(problem))
    if not saved["kind"].endswith("Kriging") and saved["problem"]["threshold"] != problem.threshold:
        raise InputError(f"it learned the threshold {saved['problem']['threshold']}, and no other.")
    space, surrogate = problem.space, _KINDS[saved["kind"]]()
    physical = space.coordinates
    level = saved["level"]
    if saved["problem"]["threshold"] != problem.threshold:
        level = problem.oriented(problem.threshold)
    gap, directions = Gap(*map(float, saved.get("gap", ()))), saved.get("directions")
    directions = None if directions is None else to_tensor(directions, device)
    if (slopes := saved.get("slopes")) is not None:
        unknown = np.full((2, points.shape[1]), np.nan).tolist()
        slopes = to_tensor([run or unknown for run in slopes], device).view(len(points), 2, -1)
    data = TrainingData(points, values, level, physical, gap, directions, slopes=slopes)
    return FittedSurrogate(problem, surrogate, _predictor(surrogate, data, saved), data)


def _require_same(saved: dict[str, Any], given: dict[str, Any]) -> None:
    if saved["inputs"] != given["inputs"]:
        raise InputError(f"it has the inputs {saved['inputs']}, and the problem {given['inputs']}.")
    if saved["side"] != given["side"]:
        raise InputError(f"it was trained for failure {saved['side']} the threshold.")
    landmarks = np.array(saved["landmarks"])
    tolerance = 1e-4 * np.ptp(landmarks, axis=0)
    is_near = (np.abs(landmarks - given["landmarks"]) <= tolerance).all()
    if not is_near or saved.get("signature") != given.get("signature"):
        raise InputError("the problem's input laws are not those that it was trained with.")


def _predictor(surrogate: Any, data: TrainingData, saved: dict[str, Any]) -> Predictor:
    """The runs are what counts: parameters that no longer give the same answers are refitted."""
    with one_thread():
        with suppress(*_DAMAGE):
            predictor = surrogate.restore(data, saved["state"])
            found = to_numpy(predictor.mean(check_points(data)))
            if np.allclose(found, saved["check"], rtol=1e-3, atol=1e-3):
                return predictor
        warnings.warn(
            "The saved parameters do not reproduce the saved predictions, so the surrogate was "
            "fitted afresh to the saved runs.",
            stacklevel=4,
        )
        return surrogate.learn(data, None, Random(0, data.points.device))
