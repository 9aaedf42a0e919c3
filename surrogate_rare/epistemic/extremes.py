"""The active-learning loop, aimed in turn at the highest and the lowest probability of a box."""

from dataclasses import asdict, dataclass, replace
from itertools import chain

import numpy as np
from torch import Tensor

from surrogate_rare.active_learning.checks import NEGLIGIBLE, Checks
from surrogate_rare.active_learning.conclusion import conclude
from surrogate_rare.active_learning.knowledge import Knowledge
from surrogate_rare.active_learning.loop import Loop
from surrogate_rare.active_learning.method import ActiveLearning
from surrogate_rare.active_learning.points import not_among
from surrogate_rare.epistemic.box import Box
from surrogate_rare.epistemic.search import AtPlace, Search
from surrogate_rare.estimators.base import Estimate, LimitState
from surrogate_rare.job import Job

GROWTH = 1.4  # of the runs between two searches of the box, unless the loop is content sooner
VISITS, NEARBY = 2, 0.1  # runs wanted within this share of each model parameter's interval
SIGNS = (1, -1)  # the highest probability, then the lowest


@dataclass(frozen=True)
class Extreme:
    place: np.ndarray
    estimate: Estimate


class _ChecksInside(Checks):
    """Checks whose points keep to the model parameters' intervals."""

    box: Box

    def _probe(self, knowledge: Knowledge, known: Tensor, n: int) -> Tensor:
        points = self.box.clamped(super()._probe(knowledge, known, n))
        self.probes = self.box.clamped(self._probes(knowledge)).tolist()
        return not_among(points, known, knowledge.space)

    def _chase(self, knowledge: Knowledge, known: Tensor) -> Tensor:
        points = self.box.clamped(super()._chase(knowledge, known))
        return not_among(points, known, knowledge.space)

    def _witnesses(self, knowledge: Knowledge, known: Tensor) -> Tensor:
        points = self.box.clamped(super()._witnesses(knowledge, known))
        return not_among(points, known, knowledge.space)


class ExtremesLoop(Loop):
    """One surrogate on the joint space serves every place.

    The box is searched with the benefit of the doubt: for the highest probability, on the surrogate
    moved towards failure by its spread. So a place that is merely little known gets its runs, and
    once the winner's probability is sharp, no other place can beat it by much.
    """

    def __init__(self, method: ActiveLearning, job: Job, box: Box) -> None:
        self._box = box
        middle = np.full(box.size, 0.5)
        self._aim = AtPlace(box, middle, method.estimator, method.final_samples, job.settings.rtol)
        self._places = dict.fromkeys(SIGNS, middle)
        self._searched_at = 0
        self._tour: list[np.ndarray] | None = None
        self._aimed_at, self._visits = middle, np.empty((0, box.size))
        super().__init__(replace(method, estimator=self._aim), job)
        self._design = box.squeezed(self._design)
        self._checks = checks = _ChecksInside(**asdict(self._checks))
        checks.box = box

    def ask(self, n: int) -> np.ndarray:
        count = len(super().ask(n))
        if not count:
            return np.empty((0, len(self._space.names)))
        self._pending = self._within_bounds(self._pending)
        return self._box.inside(self._pending[-count:])

    def _within_bounds(self, points: Tensor) -> Tensor:
        return self._box.clamped(points)

    def _record_step(self, knowledge: Knowledge) -> None:
        self._aimed_at = self._aim.place  # a change of aim takes effect with the next fit
        super()._record_step(knowledge)

    def _refinements(self, n: int) -> Tensor:
        if self._is_ready:
            self._visits = np.vstack([self._visits, np.tile(self._aimed_at, (n, 1))])
        return super()._refinements(n)

    def _should_stop(self) -> bool:
        content, size = super()._should_stop(), self.knowledge.size
        if self._aimed_at is not self._aim.place:
            return False
        if content and self._tour is None:
            self._tour = self._box.tour(self._aim.place)
        if self._tour:
            self._aim.place = self._tour.pop()
            return False
        grown = size >= GROWTH * max(self._searched_at, len(self._design))
        if not (grown or (content and self._is_visited(self._aim.place))):
            return False
        self._searched_at = size
        self._places = {sign: self._search(sign, doubt=1.0) for sign in SIGNS}
        # The highest probability comes first, since it is the one that decisions rest on.
        # The result may report the places found with no doubt, so they must be known as well.
        plain = (self._search(sign, doubt=0.0) for sign in SIGNS if content)
        for place in chain(self._places.values(), plain):
            if not self._is_known(place):
                self._aim.place = place
                return False
        if not content:  # the loop cannot be content with a place where nothing fails
            self._aim.place = self._places[1]
        return content

    def _is_known(self, place: np.ndarray) -> bool:
        """Whether the probability there is sharp, and runs made for it have borne that out."""
        outlook, rtol = self._at(place).careful_outlook, self.job.settings.rtol
        if outlook.interval[1] < NEGLIGIBLE:
            return True
        return self._is_visited(place) and outlook.probability > 0 and outlook.width(rtol) <= rtol

    def _is_visited(self, place: np.ndarray) -> bool:
        own = list(self._box.family.constants.values())
        return (np.abs(self._visits - place)[:, own] <= NEARBY).all(axis=1).sum() >= VISITS

    def extremes(self) -> list[Extreme]:
        """The highest and the lowest. Each interval covers the most extreme plausible place too."""
        knowledge = self.knowledge
        if not knowledge.is_informative:
            return [Extreme(self._aim.place, conclude(knowledge))] * 2
        if not self._is_ready:
            knowledge.learn(None)
        found = []
        for sign in SIGNS:
            doubted = self._places[sign]
            if self._searched_at != knowledge.size:
                doubted = self._search(sign, doubt=1.0)
            places = np.unique([doubted, self._search(sign, doubt=0.0)], axis=0)
            rivals = [
                Extreme(place, conclude(self._at(place), trusted=self._stopped)) for place in places
            ]
            best = max(rivals, key=lambda each: sign * each.estimate.probability)
            extreme = max if sign > 0 else min
            low, high = map(
                extreme, zip(*(each.estimate.interval or () for each in rivals), strict=True)
            )
            found.append(replace(best, estimate=replace(best.estimate, interval=(low, high))))
        return found

    @property
    def settled(self) -> bool:
        return self._stopped

    def _search(self, sign: int, *, doubt: float) -> np.ndarray:
        knowledge = self.knowledge
        # Crashes of unknown meaning count as failures for the highest, and as safe for the lowest.
        belief = knowledge.readings(knowledge.predictor, knowledge.level)[0 if sign > 0 else -1]
        shift = -sign * doubt * knowledge.spread

        def surface(points: Tensor) -> Tensor:
            if not shift:
                return belief.mean(points)
            mean, std = belief.predict(points)
            return mean + shift * std

        limit_state = LimitState(surface, self._space.dimension, knowledge.landmarks)
        search = Search(limit_state, self._box, sign, knowledge.random(f"search {sign}"))
        return search.best(self._places[sign])

    def _at(self, place: np.ndarray) -> Knowledge:
        """What is known now, with the inputs' law of another place."""
        known = self.knowledge
        method = replace(self.method, estimator=replace(self._aim, place=place))
        view = Knowledge(method, self.job, known.size)
        view.predictor, view.crash_region = known.predictor, known.crash_region
        view.errors, view.set_aside = known.errors, known.set_aside
        return view
