"""The bounds of Balesdent, Morio and Brevault (2016), as stages of a published method.

Cross-entropy reaches the threshold at one place of the box, refining a Kriging on its way. That one
sample is then reweighted to every other place, and CMA-ES finds the most extreme. There
cross-entropy starts again from its last density, until the search returns to a place that it knows.
"""

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from surrogate_rare.active_learning.belief.base import Belief
from surrogate_rare.active_learning.interval.assessment import Region
from surrogate_rare.active_learning.parts import Parts
from surrogate_rare.active_learning.published.course import Course, beside_ours, surface_of
from surrogate_rare.active_learning.published.recipes import AsPublished
from surrogate_rare.active_learning.published.samples import Adaptive
from surrogate_rare.active_learning.published.stage import Shifted, Stage, Surface, View
from surrogate_rare.active_learning.questions.probability import Probability
from surrogate_rare.active_learning.step import Step
from surrogate_rare.epistemic.box import Box
from surrogate_rare.epistemic.extremes import SIGNS, Extreme
from surrogate_rare.epistemic.search import AtPlace, evolution_from, scanned
from surrogate_rare.errors import InputError
from surrogate_rare.job import Job
from surrogate_rare.tensors import to_numpy, to_tensor

SAME_PLACE = 0.05  # of each interval
MOST_MOVES = 5  # towards each bound


@dataclass(frozen=True, eq=False)
class _Lifted:
    """A belief on the joint space, as one on the standard normal space of a place."""

    belief: Belief
    box: Box
    place: np.ndarray

    is_joint = False  # samplers need no covariance

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self.belief.predict(self.box.to_joint(points, self.place[None]))

    def mean(self, points: Tensor) -> Tensor:
        return self.belief.mean(self.box.to_joint(points, self.place[None]))

    def covariance(self, first: Tensor, second: Tensor) -> Tensor:
        raise TypeError("Criteria work on the joint space.")


@dataclass(frozen=True, eq=False)
class _SurfaceAt(Surface):
    box: Box
    place: np.ndarray

    def at(self, level: float, known: Shifted | None = None) -> Belief:
        return _Lifted(super().at(level), self.box, self.place)

    def on(self, sample: Tensor) -> Shifted:
        return Shifted(_Lifted(self.margin, self.box, self.place), 0.0, sample)


@dataclass(frozen=True, kw_only=True, eq=False)
class OverBox(Stage):
    """`sampler` works at `place`. `visits` are the places that are done, with their estimates."""

    box: Box
    sampler: Adaptive
    place: np.ndarray
    sign: int = 1
    moves: int = 0
    visits: tuple[tuple[np.ndarray, View], ...] = ()

    def view(self, surface: Surface) -> View:
        view = self.sampler.view(self._here(surface))
        points = self.box.to_joint(view.sample.points, self.place[None])
        belief = surface.at(view.level, surface.on(points))
        return replace(view, belief=belief, sample=Region(points, view.sample.weights))

    def following(self, surface: Surface, view: View) -> "OverBox | None":
        here, onward = self._here(surface), replace(self, depth=self.depth + 1)
        if isinstance(sampler := self.sampler.following(here, self.sampler.view(here)), Adaptive):
            return replace(onward, sampler=sampler)
        visits = (*self.visits, (self.place, view))
        warm = replace(self.sampler, size=self.size, has_arrived=False, depth=0)
        warm = replace(warm, streams=self.random("sampler"))
        for sign in SIGNS[SIGNS.index(self.sign) :]:
            moves = self.moves * (sign == self.sign)
            place = self._most_extreme(surface, sign)
            is_new = all(np.abs(place - known).max() > SAME_PLACE for known, _ in visits)
            if is_new and moves < MOST_MOVES:
                return replace(
                    onward, sampler=warm, place=place, sign=sign, moves=moves + 1, visits=visits
                )
        return None

    def reweighted(self, surface: Surface, place: np.ndarray) -> float:
        """The probability at `place`, from the sample that was drawn here."""
        box, family, sample = self.box, self.box.family, self.sampler.region
        own = list(family.constants.values())
        moved = self.place.copy()
        moved[own] = place[own]  # a model's parameter moves the boundary, and not the points
        failing = surface.at(0.0).mean(box.to_joint(sample.points, moved[None])) < 0
        if not failing.any():
            return 0.0
        x = family.to_physical(sample.points[failing][None], box.values(self.place[None]))
        logs = np.zeros(len(x))
        for name in family.keywords:
            there, here = (family.law(name, box.values(at).tolist()) for at in (place, self.place))
            column = x[:, family.space.names.index(name)]
            logs += there.logpdf(column) - here.logpdf(column)
        ratios = to_tensor(np.exp(np.nan_to_num(logs, nan=-np.inf).clip(max=300)), failing.device)
        return float(to_numpy(sample.weights[failing] @ ratios))

    def _most_extreme(self, surface: Surface, sign: int) -> np.ndarray:
        def losses(places: np.ndarray) -> np.ndarray:
            return -sign * np.log([self.reweighted(surface, each) + 1e-300 for each in places])

        size, random = self.box.size, self.random(f"search {sign}")
        places = np.vstack([self.place, scanned(size, random)])
        found = losses(places)
        strategy = evolution_from(places[found.argmin()], random)
        for _ in range(4 + 3 * size):
            asked = strategy.ask()
            places = np.vstack([places, np.array(asked)[:, :size].clip(0, 1)])
            found = np.r_[found, losses(places[len(found) :])]
            strategy.tell(asked, found[-len(asked) :].tolist())
        return places[found.argmin()]

    def _here(self, surface: Surface) -> Surface:
        return _SurfaceAt(surface.runs, surface.margin, self.box, self.place)


@dataclass
class PapersExtremes(Probability):
    box: Box
    course: Course

    def extremes(self, step: Step) -> list[Extreme]:
        stage = self.course.stage
        assert isinstance(stage, OverBox)
        if not step.is_fitted:
            return [Extreme(stage.place, self.estimate(step))] * 2
        surface = surface_of(step.assessor)
        while following := stage.following(surface, view := stage.view(surface)):
            stage = following
        visits = sorted([*stage.visits, (stage.place, view)], key=lambda each: each[1].probability)
        found = []
        for place, view in (visits[-1], visits[0]):
            aimed = replace(self.sampling.estimator, place=place)  # type: ignore[type-var]
            there = step.assessor.sampled_by(replace(self.sampling, estimator=aimed))
            found.append(Extreme(place, beside_ours(replace(step, fitted=there), view)))
        return found


def published_parts(method: AsPublished, job: Job, box: Box) -> tuple[Parts, PapersExtremes]:
    sampler, centre = method.first_stage(job, box.dimension), np.full(box.size, 0.5)
    if not isinstance(sampler, Adaptive):
        raise InputError(
            f"{method.name} as published has no bounds. Use 'kriging-cross-entropy' or "
            "'kriging-nais' as published, or leave as_published out."
        )
    space = box.problem.space
    if box.family.keywords and (space.correlation or space.dependence.copulas):
        raise InputError("as_published reweights independent inputs only. Leave it out.")
    first = OverBox(
        size=sampler.size, most=sampler.most, streams=job.random("box"),
        box=box, sampler=sampler, place=centre,
    )  # fmt: skip
    parts = method.staged(job, first, box)
    assert isinstance(parts.refinement, Course)
    plain = parts.question.sampling
    aimed = replace(plain, estimator=AtPlace(box, centre, None, plain.final_samples, plain.rtol))
    question = PapersExtremes(aimed, box, parts.refinement)
    return replace(parts, question=question), question
