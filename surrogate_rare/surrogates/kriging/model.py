"""`sr.Kriging`: a surrogate for the loop, a regressor on its own, and a BoTorch model."""

import copy
from dataclasses import replace
from functools import cached_property, partial
from os import PathLike
from typing import Any, Self

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import Posterior
from botorch.sampling import MCSampler
from torch import Tensor

from surrogate_rare.errors import InputError, require_count, unknown_name
from surrogate_rare.randomness import Random
from surrogate_rare.surrogates.base import TrainingData, in_output_units
from surrogate_rare.surrogates.diagnostics import LeaveOneOut, leave_one_out
from surrogate_rare.surrogates.kriging.censored import CensoredSelection, with_bounds, with_values
from surrogate_rare.surrogates.kriging.covariance import KERNELS
from surrogate_rare.surrogates.kriging.joint import JointModel, standardised
from surrogate_rare.surrogates.kriging.linked import Linked
from surrogate_rare.surrogates.kriging.process import DESIGN_SPREAD
from surrogate_rare.surrogates.kriging.search import Choices
from surrogate_rare.surrogates.kriging.selection import Selection
from surrogate_rare.surrogates.kriging.slopes.choice import with_or_without_slopes
from surrogate_rare.surrogates.kriging.slopes.completion import completed
from surrogate_rare.surrogates.kriging.slopes.selection import SlopedSelection
from surrogate_rare.surrogates.kriging.warps import WARPS
from surrogate_rare.surrogates.noise.process import NoisySelection
from surrogate_rare.surrogates.pieces.choice import one_or_pieces, pieces_from_state
from surrogate_rare.surrogates.pieces.predictor import Piecewise
from surrogate_rare.surrogates.saving import save
from surrogate_rare.tensors import one_thread, resolve_device, to_numpy, to_tensor

BLOCK_ROWS = 100_000


class Kriging(Model):
    """A Gaussian process with a Bayesian quadratic trend. By default the evidence picks its form.

    Args:
        kernel: "gaussian", "matern52" or "matern32", to fix it.
        warp: "none", "log", "sqrt" or "square", to fix the map of the output. One that the
            outputs' signs do not allow gives way to "none".
        max_rank: The most directions a learned metric may have; 0 for none.
        additive: Whether a sum of one-input terms may be tried.
        pieces: Whether a study may take the output for the least or greatest of smooth pieces.
        device: Where `fit` works. In a study, the study's device holds.

    Under a warp, the mean given is the posterior median, and the spread is linearised about it.
    """

    def __init__(
        self,
        *,
        kernel: str | None = None,
        warp: str | None = None,
        max_rank: int = 3,
        additive: bool = True,
        pieces: bool = True,
        device: str | torch.device = "cpu",
    ) -> None:
        super().__init__()
        for field, value, known in (("kernel", kernel, KERNELS), ("warp", warp, WARPS)):
            if value is not None and value not in known:
                raise unknown_name(field, value, known)
        self._choices = Choices(
            kernels=KERNELS if kernel is None else (kernel,),
            warps=WARPS if warp is None else (warp,),
            largest_rank=require_count("max_rank", max_rank, 0),
            additive=additive,
        )
        self._pieces = pieces
        self._device = resolve_device(device)
        self._selection: Selection | None = None

    def __repr__(self) -> str:
        return repr(self._selection) if self._selection else f"Kriging({self._choices})"

    def learn(self, data: TrainingData, previous: Any, random: Random | None) -> Any:
        if data.slopes is None:
            return self._of_values(data, previous)
        data = _without_repeats(data)
        return with_or_without_slopes(data, self._choices, previous, partial(self._of_values, data))

    def _of_values(self, data: TrainingData, previous: Any) -> Any:
        if data.noise is not None:
            earlier = previous.selection if isinstance(previous, NoisySelection) else None
            return NoisySelection(Selection.of(data, self._choices, earlier))
        if isinstance(previous, CensoredSelection):
            previous = previous.selection
        earlier = previous if isinstance(previous, Selection) else None
        if data.sides is not None:
            exact = _without_repeats(with_values(data))
            if earlier and not exact.points[: len(earlier.x)].equal(earlier.data.points):
                earlier = None  # it took the bounds for values, while there were too few others
            return CensoredSelection(Selection.of(exact, self._choices, earlier), data)
        if self._pieces and not data.gap.step:  # an opened gap is a jump, and no kink
            start = previous if isinstance(previous, Piecewise) else earlier
            return one_or_pieces(_without_repeats(data), self._choices, start)
        return Selection.of(_without_repeats(data), self._choices, earlier)

    def state_of(self, predictor: Any) -> Any:
        return predictor.state()

    def restore(self, data: TrainingData, state: Any) -> Any:
        if "slopes" in state:
            if data.slopes is None:  # the problem has changed, and they can no longer be used
                return self.learn(data, None, None)
            data = _without_repeats(data)
            return completed(SlopedSelection.from_state(state, data, self._choices))
        if "parents" in state:
            return Linked.from_state(state, _without_repeats(data))
        if "bounds" in state:
            data = with_bounds(data, state["bounds"]) if data.sides is None else data
            exact = _without_repeats(with_values(data))
            return CensoredSelection(Selection.from_state(state, exact, self._choices), data)
        if "pieces" in state:
            return pieces_from_state(state, _without_repeats(data))
        if state.get("noisy"):
            data = replace(data, noise=torch.ones_like(data.values))
            return NoisySelection(Selection.from_state(state, data, self._choices))
        return Selection.from_state(state, _without_repeats(data), self._choices)

    def fit(self, x: Any, y: Any) -> Self:
        """Fit to points `x` (n, d) and outputs `y` (n,). Repeated points count once, averaged."""
        points, values = self._points(x), to_tensor(y, self._device)
        if values.shape not in ((len(points),), (len(points), 1)) or not len(points):
            raise InputError(
                f"y has shape {tuple(values.shape)}. Give one output for each of the "
                f"{len(points)} rows of x, and at least one."
            )
        if not values.isfinite().all():
            raise InputError("y holds NaN or infinity. Leave those runs out.")
        spread = points.std(0, correction=0)
        centre, scale = points.mean(0), torch.where(spread > 0, spread, 1.0) / DESIGN_SPREAD
        data = TrainingData((points - centre) / scale, values.reshape(-1))
        with one_thread():
            return self._adopt(
                Selection.of(_without_repeats(data), self._choices, None), centre, scale
            )

    def predict(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation at each row of `x`, in the output's units."""
        fitted = self._fitted()
        rows = x if isinstance(x, Tensor) else np.asarray(x)
        if rows.ndim < 2:
            rows = rows.reshape(-1, 1) if len(self._centre) == 1 else rows.reshape(1, -1)
        mean, std = np.empty(len(rows)), np.empty(len(rows))
        for start in range(0, len(rows), BLOCK_ROWS):
            block = slice(start, start + BLOCK_ROWS)
            latent = fitted.predict(self._standardised(self._points(rows[block]).detach()))
            mean[block], std[block] = in_output_units(fitted, *map(to_numpy, latent))
        return mean, std

    def leave_one_out(self) -> LeaveOneOut:
        """How well each run is predicted from the others."""
        return leave_one_out(self._fitted())

    def save(self, path: str | PathLike[str]) -> None:
        """As JSON, for `sr.surrogates.load`."""
        save(path, self, self._fitted(), centre=self._centre.tolist(), scale=self._scale.tolist())

    def _adopt(self, selection: Any, centre: Tensor, scale: Tensor) -> Self:
        self._selection, self._centre, self._scale = selection, centre, scale
        vars(self).pop("_joint", None)
        return self

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint posterior at `X` (batch, q, d), differentiable with respect to `X`."""
        return self._joint.posterior(X, output_indices, observation_noise, posterior_transform)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **unused: Any
    ) -> Model:
        """A new model that also knows the outputs `Y` (batch, n, 1) at `X` (batch, n, d).

        The fitted parameters are kept. For plain runs it is a `Kriging`; with a batch, `noise`
        variances or gradients it is a BoTorch model only.
        """
        X, Y = (torch.as_tensor(each, dtype=torch.float64, device=self._device) for each in (X, Y))
        if max(X.ndim, Y.ndim) > 2 or X.requires_grad or Y.requires_grad or noise is not None:
            return self._joint.condition_on_observations(X, Y, noise)
        fitted, points = self._fitted(), self._standardised(self._points(X))
        self._joint.latents(points, Y.reshape(len(Y), -1))  # refuses what it cannot take
        data = TrainingData(
            torch.cat([fitted.data.points, points]), torch.cat([fitted.data.values, Y.flatten()])
        )
        selection = self.restore(data, fitted.state())
        return copy.copy(self)._adopt(selection, self._centre, self._scale)

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **unused: Any
    ) -> Model:
        """A batch of models, each of which knows one draw of the outputs at `X`."""
        return self._joint.fantasize(X, sampler, observation_noise)

    @cached_property
    def _joint(self) -> JointModel:
        return JointModel(self._fitted(), self._centre, self._scale)

    def _fitted(self) -> Selection:
        if self._selection is None:
            raise InputError("This Kriging model is not fitted yet. Call fit(x, y) first.")
        return self._selection

    def _points(self, x: Any) -> Tensor:
        points = to_tensor(x, self._device)
        points = points[:, None] if points.ndim == 1 else points
        if points.ndim != 2 or not points.isfinite().all():
            raise InputError("x must be an (n, d) array of finite numbers, with a row a point.")
        return points

    def _standardised(self, points: Tensor) -> Tensor:
        return standardised(points, self._centre, self._scale)


def in_one_piece(kriging: Kriging) -> Kriging:
    whole = copy.copy(kriging)
    whole._pieces = False
    return whole


def _without_repeats(data: TrainingData) -> TrainingData:
    """A repeated point would count as perfect evidence of no noise. The order is kept."""
    _, first, group = np.unique(
        to_numpy(data.points), axis=0, return_index=True, return_inverse=True
    )
    if len(first) == len(group):
        return data
    means = np.bincount(group, to_numpy(data.values)) / np.bincount(group)
    order, device = np.argsort(first), data.points.device
    points = to_tensor(to_numpy(data.points)[first[order]], device)
    slopes = None if data.slopes is None else data.slopes[first[order].tolist()]
    return replace(data, points=points, values=to_tensor(means[order], device), slopes=slopes)
