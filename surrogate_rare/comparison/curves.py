"""A study's history, measured finely enough to compare. The study runs the same points."""

import time
from dataclasses import dataclass, field, replace

from torch import Tensor

from surrogate_rare import result
from surrogate_rare.active_learning.belief.dataset import Dataset
from surrogate_rare.active_learning.interval.final import with_modes_of
from surrogate_rare.active_learning.method import ActiveLearning
from surrogate_rare.active_learning.parts import Parts
from surrogate_rare.active_learning.proposers.base import Proposer, Request
from surrogate_rare.active_learning.published.recipes import AsPublished
from surrogate_rare.active_learning.step import Step
from surrogate_rare.estimators.importance.scouted import ScoutedSampling
from surrogate_rare.job import Job

VARIATION = 0.002  # so 0.5 % is two and a half standard errors
SAMPLES = 3_000_000
SPACING = 1.1  # the growth of the runs between two points of a curve


class Tracer(Proposer):
    """Proposes nothing, but samples the surrogate of a step once the next runs have returned."""

    def __init__(self, *, mirrored: bool) -> None:
        self.state = {"version": 1, "points": []}
        self.seconds, self._mirrored = 0.0, mirrored

    def propose(self, step: Step, request: Request) -> Tensor:
        return request.nothing

    def review(self, before: Step, runs: Dataset, new: range) -> None:
        points, size, start = self.state["points"], before.history[-1].n_calls, time.process_time()
        if points and size < SPACING * points[-1][0]:
            return
        assessor, rough = before.assessor, before.readings.assessments[0]
        limit_state = with_modes_of(rough, assessor.limit_state(assessor.beliefs[0]), assessor)
        found = ScoutedSampling(variation=VARIATION).estimate(
            limit_state, budget=SAMPLES, random=before.runs.random("curve")
        )
        points.append([size, 1 - found.probability if self._mirrored else found.probability])
        self.seconds += time.process_time() - start


@dataclass(frozen=True)
class Traced:
    """`method`, with the surrogate's own probability as its history."""

    method: ActiveLearning
    _tracers: list[Tracer] = field(default_factory=list)

    @property
    def default_budget(self) -> int:
        return self.method.default_budget

    @property
    def seconds(self) -> float:
        return sum(each.seconds for each in self._tracers)

    def solve(self, job: Job) -> result.Result:
        found = self.method.solve(job, self._traced(self.method.parts(job)))
        if not found.history:
            return found
        *steps, last = found.history
        fine = dict(point for each in self._tracers for point in each.state["points"])
        steps = [replace(s, probability=fine[s.n_calls]) for s in steps if s.n_calls in fine]
        if isinstance(self.method, AsPublished) and "sample_size" in found.details:
            # The error of the paper's own sample belongs in the table, and would level the curve.
            last = replace(last, probability=found.details["surrogate_probability"])
        return replace(found, history=(*steps, last))

    def _traced(self, parts: Parts) -> Parts:
        self._tracers.append(tracer := Tracer(mirrored=parts.mirrored))
        parts.question.sampling = replace(parts.question.sampling, coarsest=VARIATION)
        other = parts.other_side
        return replace(
            parts,
            proposers=[*parts.proposers, tracer],
            other_side=other and (lambda: self._traced(other())),
        )
