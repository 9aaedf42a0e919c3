"""The threshold that has a given probability, found anew on each fit."""

import math
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from surrogate_rare.active_learning.belief.crashes import CRASHED
from surrogate_rare.active_learning.belief.dataset import Dataset
from surrogate_rare.active_learning.belief.fit import Fit
from surrogate_rare.active_learning.belief.noise import readings_of, unseen_inputs
from surrogate_rare.active_learning.interval.final import (
    combined,
    final_readings,
    scaled,
)
from surrogate_rare.active_learning.questions.base import Question, too_little_to_learn
from surrogate_rare.active_learning.step import Step
from surrogate_rare.estimators.base import Z95, Estimate, LimitState, QuantileEstimator
from surrogate_rare.estimators.half_spaces import HalfSpaces
from surrogate_rare.job import RAREST


@dataclass
class Quantile(Question):
    """An output is `sign` times a level."""

    probability: float
    sign: float

    def value(self, level: float) -> float:
        return self.sign * level

    def level(self, runs: Dataset, fit: Fit) -> float:
        level = self._level(runs, fit, None)
        modes = None if unseen_inputs(fit) else fit.modes(level)
        return self._level(runs, fit, modes) if modes else level

    def _level(self, runs: Dataset, fit: Fit, modes: HalfSpaces | None) -> float:
        estimator, budget = self.sampling.for_a_step()
        assert isinstance(estimator, QuantileEstimator)
        whole = replace(_surface(runs, fit, 0.0, worst=True), modes=modes)
        read = readings_of(fit, runs.noise)[0]
        # The second serves if crashes alone are likelier than the quantile.
        for surface in (whole, replace(whole, function=lambda u: read.latent(u, 0.0))):
            found = estimator.quantile(
                surface, self.probability, budget=budget, random=runs.random("level")
            )
            assert found.level is not None
            if abs(found.level) < CRASHED / 10:
                break
        return float(fit.from_latent(np.array([found.level]))[0])

    def estimate(self, step: Step) -> Estimate:
        if step.is_fitted:
            return step.runs.crashes.allow_for(self._from_the_fit(step))
        values = step.runs.training.values
        return Estimate(
            probability=self.probability,
            interval=(0.0, 1.0),
            level=float(values.min()) if len(values) else math.nan,
            level_interval=(-math.inf, math.inf),
            warnings=(too_little_to_learn(step.runs),),
        )

    def _from_the_fit(self, step: Step) -> Estimate:
        wanted, readings = self.probability, final_readings(step)
        rough, fine = self.sampling.for_a_step(), self.sampling.final(readings.width(step.rtol))

        modes, is_measured = step.assessor.modes, readings.focus.is_measured
        factor = readings.assessments[0].correction
        if math.isinf(factor):  # the sample has missed what the surrogate itself calls failure
            factor = readings.probability / wanted

        def search(probability: float, *, final: bool, shift: float, worst: bool) -> Estimate:
            estimator, budget = fine if final else rough
            assert isinstance(estimator, QuantileEstimator)
            found = estimator.quantile(
                replace(_surface(step.runs, step.fit, shift, worst=worst), modes=modes),
                min(max(probability / factor, RAREST / 10), 1 - 1e-3 * (1 - wanted)),
                budget=budget,
                random=step.runs.random("final"),
            )
            return scaled(found, factor)

        sharp = readings.focus.width <= (3 if is_measured else 0.5) and not step.runs.crashed.any()
        sharp &= step.runs.noise != "both"
        cautious = not step.runs.mirrored  # for the user, crashes count as failures
        found = search(wanted, final=readings.focus.width <= 1, shift=0.0, worst=cautious)
        assert found.level is not None and found.failures is not None
        ratio = wanted / readings.probability if readings.probability else 1.0
        doubt = (readings.interval[0] * ratio, readings.interval[1] * ratio)
        low, high = combined(found, wanted if readings.probability else 0.0, doubt)
        if sharp and low > 0:
            highest = search(wanted * wanted / low, final=True, shift=0.0, worst=False).level
            assert highest is not None
            ends = [found.failures.level_at(wanted * wanted / high), highest]
        else:
            reach = Z95 * step.fit.calibration.spread
            lower = search(wanted, final=False, shift=-reach, worst=True).level_interval
            upper = search(wanted, final=False, shift=reach, worst=False).level_interval
            assert lower and upper
            ends = [lower[0], upper[1]]
        latents = np.array([min(ends[0], found.level), found.level, max(ends[1], found.level)])
        levels = np.where(
            np.abs(latents) < CRASHED / 10, step.fit.from_latent(latents), latents * np.inf
        )
        return replace(
            found,
            interval=(low, high),
            level=float(levels[1]),
            level_interval=(float(levels[0]), float(levels[2])),
        )


def _surface(runs: Dataset, fit: Fit, shift: float, *, worst: bool) -> LimitState:
    """Moved by `shift` standard deviations, with the `worst` or the best reading of the crashes.

    Noise that is read both ways counts, but for the surface that is moved towards safety.
    """
    read = readings_of(fit, runs.noise)[-1 if shift > 0 else 0]

    def latent(u: Tensor) -> Tensor:
        return runs.crashes.overlay(read.latent(u, shift), u, shift, worst=worst)

    landmarks = pad(runs.landmarks, (0, unseen_inputs(fit)))
    return LimitState(latent, landmarks.shape[1], landmarks)
