"""Finding a run that all the others speak against, as after a slipped decimal."""

import math

import numpy as np
import torch
from torch import Tensor

from surrogate_rare.inputs.columns import as_words
from surrogate_rare.inputs.space import InputSpace
from surrogate_rare.problem import Problem
from surrogate_rare.simulators.runs import Runs
from surrogate_rare.surrogates.base import TrainingData
from surrogate_rare.surrogates.kriging.model import Kriging
from surrogate_rare.tensors import CPU, one_thread, to_numpy, to_tensor

MOST_RUNS, MOST_COLUMNS = 500, 5000
NEIGHBOURS = 40  # runs beyond two an input, from which a suspect is predicted
LENGTHS = (0.7, 2.0, 6.0, 20.0)  # of the screening kernels, in typical gaps between two runs
SUSPECTS = (4.0, 6.0)  # errors of the others, past which the first two get a fit without them
REFUTED = 15.0  # standard deviations of that fit
GROSS = 8.0  # times the error that nine in ten of the others keep within


def contradictions(problem: Problem, runs: Runs) -> list[str]:
    """A warning that names the worst such run, or none."""
    space = problem.space
    if problem.noise == "physical":  # a spike is then part of the answer
        return []
    if not space.dimension + 5 <= len(runs) <= MOST_RUNS or space.dimension > 50:
        return []
    if (found := problem.event.table(runs.y)) is None:
        return []
    limits, table = found
    rows = np.flatnonzero(~np.isnan(table).any(axis=1))
    if len(rows) < space.dimension + 5:
        return []
    columns = np.arange(len(limits))[:: 1 + len(limits) // MOST_COLUMNS]
    points, values = to_tensor(space.to_standard(runs.x[rows]), CPU), table[rows][:, columns]
    with one_thread():
        scores = _screened(points, to_tensor(values, CPU))
        best, where = scores.max(1)
        for suspect, least in zip(best.argsort(descending=True).tolist(), SUSPECTS, strict=False):
            column = int(where[suspect])
            own = to_tensor(values[:, column], CPU)
            expected = _refuted(space, points, own, suspect) if best[suspect] > least else None
            if expected is not None:
                row, limit = int(rows[suspect]), int(columns[column])
                sign = limits.signs[limit]
                return [
                    f"Run {row + 1} contradicts the others: {limits.label(limit)} is "
                    f"{sign * table[row, limit]:.6g}, where they imply about {sign * expected:.4g}"
                    f". Its inputs are {_described(space, runs.x[row])}. If it is a mistake, mend "
                    "it with `tell --replace`, or `forget` it. If it is right, keep it: it may "
                    "show another mode of failure."
                ]
    return []


def _described(space: InputSpace, x: np.ndarray) -> str:
    point = space.names.point(x)
    words = [f"{name} = {as_words(point[name])}" for name in list(space.laws)[:12]]
    return ", ".join(words) + ", ..." * (space.dimension > len(words))


def _screened(points: Tensor, values: Tensor) -> Tensor:
    """Each value's error when left out, over the others' scale, by the likeliest of a few kernels.

    A fit to all the runs bends towards a wrong one, so its own errors would hide it.
    """
    size = len(points)
    values = values - values.mean(0)
    values = values / values.std(0).clamp_min(1e-300)
    squares = torch.cdist(points, points).square()
    squares = squares / squares.mean().clamp_min(1e-12)
    trend = 100 * (1 + points @ points.T)
    best, scores = torch.full_like(values, -math.inf), torch.zeros_like(values)
    for length in LENGTHS:
        kernel = trend + torch.exp(-squares / length**2) * length**4
        kernel.diagonal().add_(1e-8 * float(kernel.diagonal().mean()))
        factor = torch.linalg.cholesky(kernel)
        inverse = torch.cholesky_inverse(factor)
        weights, own = inverse @ values, inverse.diagonal()[:, None]
        explained = weights.square() / own
        rest = ((values * weights).sum(0) - explained).clamp_min(1e-14) / (size - 1)
        evidence = -(size - 1) / 2 * rest.log() - factor.diagonal().log().sum() - own.log() / 2
        scores = torch.where(evidence > best, (explained / rest).sqrt(), scores)
        best = best.maximum(evidence)
    return scores


def _refuted(space: InputSpace, points: Tensor, values: Tensor, suspect: int) -> float | None:
    """What the other runs imply there, if the suspect's value is out of all keeping with it."""
    order = (points - points[suspect]).norm(dim=1).argsort()
    others = order[order != suspect][: NEIGHBOURS + 2 * points.shape[1]]
    if len(values[others].unique()) < 0.8 * len(others):  # on a plateau, a step is no mistake
        return None
    fit = Kriging(max_rank=1, additive=False).learn(
        TrainingData(points[others], values[others], None, space.coordinates), None, None
    )
    mean, std = map(to_numpy, fit.predict(points[suspect, None]))
    value, expected = float(values[suspect]), float(fit.from_latent(mean)[0])
    errors = fit.from_latent(to_numpy(fit.leave_one_out()[0])) - to_numpy(fit.data.values)
    ends = fit.from_latent(mean + REFUTED * std * np.array([-1, 1]))
    spread = float(np.ptp(np.quantile(to_numpy(values[others]), [0.25, 0.75])))
    is_gross = abs(value - expected) > max(GROSS * np.nanquantile(abs(errors), 0.9), spread / 5)
    return expected if is_gross and not ends[0] <= value <= ends[1] else None
