"""A question for the loop, which aims it in turn at the highest and lowest probability of a box."""

from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from torch import Tensor

from surrogate_rare.active_learning.belief.base import shifted
from surrogate_rare.active_learning.interval.sampling import Sampling
from surrogate_rare.active_learning.proposers.base import Proposer, Request
from surrogate_rare.active_learning.questions.probability import Probability
from surrogate_rare.active_learning.step import Step
from surrogate_rare.epistemic.box import Box
from surrogate_rare.epistemic.search import AtPlace, Search
from surrogate_rare.estimators.base import NEGLIGIBLE, Estimate, LimitState
from surrogate_rare.job import RAREST

GROWTH = 1.4  # of the runs between two searches of the box, unless the loop is content sooner
VISITS, NEARBY = 2, 0.1  # runs wanted within this share of each model parameter's interval
SIGNS = (1, -1)  # the highest probability, then the lowest


@dataclass(frozen=True)
class Extreme:
    place: np.ndarray
    estimate: Estimate


class Visits(Proposer):
    """Stands just before the refinement, and notes the place at which its runs are aimed."""

    def __init__(self, box: Box) -> None:
        self._own = list(box.family.constants.values())
        self._places = np.empty((0, box.size))

    def propose(self, step: Step, request: Request) -> Tensor:
        if step.is_fitted:
            self._places = np.vstack([self._places, np.tile(_place_of(step), (request.n, 1))])
        return request.nothing

    def include(self, place: np.ndarray) -> bool:
        near = np.abs(self._places - place)[:, self._own] <= NEARBY
        return bool(near.all(axis=1).sum() >= VISITS)


class Extremes(Probability):
    """One surrogate on the joint space serves every place.

    The box is searched with the benefit of the doubt: for the highest probability, on the surrogate
    moved towards failure by its spread. So a place that is merely little known gets its runs, and
    once the winner's probability is sharp, no other place can beat it by much.
    """

    def __init__(self, box: Box, sampling: Sampling) -> None:
        self._box, self._plain = box, sampling
        self.visits = Visits(box)
        self._aim = np.full(box.size, 0.5)
        self._places = dict.fromkeys(SIGNS, self._aim)
        self._searched_at = 0
        self._tour: list[np.ndarray] | None = None
        super().__init__(self._sampling_at(self._aim))

    def is_settled(self, step: Step, done: bool) -> bool:
        if _place_of(step) is not self._aim:  # a change of aim takes effect with the next fit
            return False
        if done and self._tour is None:
            self._tour = self._box.tour(self._aim)
        if self._tour:
            self._aim_at(self._tour.pop())
            return False
        grown = len(step.runs) >= GROWTH * max(self._searched_at, step.history[0].n_calls)
        if not (grown or (done and self.visits.include(self._aim))):
            return False
        self._searched_at = len(step.runs)
        self._places = {sign: self._search(step, sign, doubt=1.0) for sign in SIGNS}
        # The highest probability comes first, since it is the one that decisions rest on.
        # The result may report the places found with no doubt, so they must be known as well.
        plain = (self._search(step, sign, doubt=0.0) for sign in SIGNS if done)
        for place in chain(self._places.values(), plain):
            if not self._is_known(step, place):
                self._aim_at(place)
                return False
        if not done:  # the loop cannot be content with a place where nothing fails
            self._aim_at(self._places[1])
        return done

    def extremes(self, step: Step) -> list[Extreme]:
        """The highest and the lowest. Each interval covers the most extreme plausible place too."""
        if not step.is_fitted:
            return [Extreme(self._aim, self.estimate(step))] * 2
        found = []
        for sign in SIGNS:
            doubted = self._places[sign]
            if self._searched_at != len(step.runs):
                doubted = self._search(step, sign, doubt=1.0)
            places = np.unique([doubted, self._search(step, sign, doubt=0.0)], axis=0)
            rivals = [Extreme(place, self.estimate(self._at(step, place))) for place in places]
            best = max(rivals, key=lambda each: sign * each.estimate.probability)
            extreme = max if sign > 0 else min
            low, high = map(
                extreme, zip(*(each.estimate.interval or () for each in rivals), strict=True)
            )
            found.append(replace(best, estimate=replace(best.estimate, interval=(low, high))))
        return found

    def _is_known(self, step: Step, place: np.ndarray) -> bool:
        """Whether the probability there is sharp, and runs made for it have borne that out."""
        readings = self._at(step, place).assessor.careful()
        sought = place is self._places[1] and readings.probability > RAREST / 10
        if readings.interval[1] < NEGLIGIBLE and not sought:
            return True
        is_sharp = readings.probability > 0 and readings.width(step.rtol) <= step.rtol
        return is_sharp and self.visits.include(place)

    def _search(self, step: Step, sign: int, *, doubt: float) -> np.ndarray:
        # Crashes of unknown meaning count as failures for the highest, and as safe for the lowest.
        belief, runs = step.assessor.beliefs[0 if sign > 0 else -1], step.runs
        shift = -sign * doubt * step.fit.calibration.spread
        surface = LimitState(
            lambda u: shifted(belief, u, shift),
            runs.space.dimension,
            runs.landmarks,
            modes=step.fit.modes(step.assessor.level),
        )
        search = Search(surface, self._box, sign, runs.random(f"search {sign}"))
        return search.best(self._places[sign])

    def _aim_at(self, place: np.ndarray) -> None:
        self._aim, self.sampling = place, self._sampling_at(place)

    def _sampling_at(self, place: np.ndarray) -> Sampling:
        plain = self._plain
        aimed = AtPlace(self._box, place, plain.estimator, plain.final_samples, plain.rtol)
        return replace(plain, estimator=aimed)

    def _at(self, step: Step, place: np.ndarray) -> Step:
        """What is known now, with the inputs' law of another place."""
        fitted = step.assessor.sampled_by(self._sampling_at(place))
        return replace(step, fitted=fitted, looks_closer=False)


def _place_of(step: Step) -> np.ndarray:
    estimator = step.assessor.sampling.estimator
    assert isinstance(estimator, AtPlace)
    return estimator.place
