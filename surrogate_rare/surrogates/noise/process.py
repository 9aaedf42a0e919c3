"""Kriging that weighs each run by the size of its noise."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from surrogate_rare.surrogates.base import Predictor, TrainingData
from surrogate_rare.surrogates.kriging.covariance import NOISE
from surrogate_rare.surrogates.kriging.evidence import Fit
from surrogate_rare.surrogates.kriging.process import Process
from surrogate_rare.surrogates.kriging.search import Choices, Search
from surrogate_rare.surrogates.kriging.selection import Selection
from surrogate_rare.surrogates.noise.law import NoiseLaw
from surrogate_rare.surrogates.noise.size import NoiseSize
from surrogate_rare.tensors import to_numpy, to_tensor

ROUNDS = 2  # of fitting the noise's size to the surrogate, and the surrogate to that
EVEN = 1.5  # variances within this ratio of each other leave the parameters as they are


class NoisyProcess:
    """It predicts a run, noise and all. `smooth` is the process beneath the noise."""

    def __init__(self, even: Process, choices: Choices) -> None:
        """`even` takes the noise to be of one size everywhere."""
        process, self.data = even, even.data
        for _ in range(ROUNDS):
            means, errors, others = _left_out(process)
            size = NoiseSize.of(self.data.points, means, errors, others, process.noise)
            self.size = replace(size, snapped=self.data.snapped)
            variances = self.size.std(self.data.points, means).square()
            process = _weighted(process.fit, self.data, variances, choices)
        self._process, self.smooth = process, process.without_noise()

    def __repr__(self) -> str:
        return f"{repr(self._process)[:-1]}, noise)"

    @cached_property
    def law(self) -> NoiseLaw:
        _, errors, others = _left_out(self._process)
        variances = others + self._process.nugget
        weights = (self._process.nugget / variances).square()
        return NoiseLaw.of(to_numpy(errors / variances.sqrt()), to_numpy(weights), errors.device)

    @cached_property
    def coupling(self) -> float:
        """How the errors of the mean and of the size are correlated, by the noise's skew."""
        _, errors, others = _left_out(self._process)
        residuals = errors / (others + self._process.nugget).sqrt()
        return float(torch.stack([residuals, residuals.square()]).corrcoef()[0, 1].nan_to_num())

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        mean, std = self.smooth.predict(points)
        return mean, torch.hypot(std, self.size.std(points, mean))

    def mean(self, points: Tensor) -> Tensor:
        return self.smooth.mean(points)

    def covariance(self, first: Tensor, second: Tensor) -> Tensor:
        return self.smooth.covariance(first, second)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        return self.smooth.leave_one_out()

    def to_latent(self, values: Any) -> Any:
        return self.smooth.to_latent(values)

    def from_latent(self, latents: Any) -> Any:
        return self.smooth.from_latent(latents)


class NoisySelection(NoisyProcess):
    """The form is chosen as if the noise were even, so a warp that makes it even is favoured."""

    def __init__(self, selection: Selection) -> None:
        super().__init__(selection, selection.choices)
        self.selection = selection

    def rivals(self) -> list[tuple[float, Predictor]]:
        return self._rivals

    @cached_property
    def _rivals(self) -> list[tuple[float, Predictor]]:
        rivals: Any = self.selection.rivals()
        return [(odds, NoisyProcess(each, self.selection.choices)) for odds, each in rivals]

    def state(self) -> dict[str, Any]:
        return self.selection.state() | {"noisy": True}


def _left_out(process: Process) -> tuple[Tensor, Tensor, Tensor]:
    """Each run's prediction from the others, its error, and the variance that is not noise."""
    means, std = process.leave_one_out()
    return means, process.targets - means, (std.square() - process.nugget).clamp_min(0)


def _weighted(fit: Fit, data: TrainingData, variances: Tensor, choices: Choices) -> Process:
    typical, device = variances.log().mean(), variances.device
    data = replace(data, noise=variances / typical.exp())
    if variances.max() > EVEN * variances.min():
        parameters = fit.parameters.copy()
        parameters[NOISE] = float(typical)
        # The variances are in the units of this warp, so it is held as it is.
        warped = replace(data, values=to_tensor(fit.warp.forward(to_numpy(data.values)), device))
        evidence = Search(warped, choices).evidence(replace(fit.form, warp="none"))
        fit = replace(fit, parameters=evidence.minimise(parameters, 12).parameters)
    parameters = fit.parameters.copy()
    parameters[NOISE] = float(typical)
    return Process(replace(fit, parameters=parameters), data)
